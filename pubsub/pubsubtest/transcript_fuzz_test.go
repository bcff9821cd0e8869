package pubsubtest

import (
	"testing"

	"github.com/stretchr/testify/require"
)

func FuzzTranscript(f *testing.F) {
	f.Add("case XEP-0060 7 a title\nalice creates $node a=b\nlet n 1\nwait 1s\nbob/phone gets nothing\n")
	f.Add("define asks what\nself get\n  <q xmlns='$what'/>\nend\ncase X 1 t\nneeds !a\nbob asks ${node+1}\nerror * <a b='?c'/>\n")
	f.Fuzz(func(t *testing.T, text string) {
		if _, err := load("suite.txt", text); err != nil {
			require.Contains(t, err.Error(), ".txt:", "an error says where")
		}
	})
}
