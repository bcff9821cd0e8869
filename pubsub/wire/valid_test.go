package wire

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

const validSample = `<a xmlns='urn:a' xmlns:p="urn:p" xml:lang='en'>é &amp; &#13;<p:b p:c='&lt;' c='' xmlns:q='urn:q' q:c=''/>` +
	`<d><![CDATA[<&]]>]</d ><p:e xmlns:r='urn:r'><r:f/></p:e></a>`

func TestValidAgreesWithParse(t *testing.T) {
	require.True(t, Raw(validSample).Valid())
	for i := range len(validSample) {
		for _, b := range []string{"", "\x00", "\xff", "<", ">", "&", "'", "/", ":", " ", "p", "r", "]]>", "<!---->", "<?x?>", "<b/>"} {
			for _, s := range []string{validSample[:i] + b + validSample[i+1:], validSample[:i] + b + validSample[i:], validSample[:i] + b} {
				e, err := Parse(s)
				aside := len(b) > 4 && (err != nil || !strings.Contains(e.Child("urn:a", "d").Text(), b))
				require.Equal(t, err == nil && !aside, Raw(s).Valid(), "%q", s)
			}
		}
	}
}

func TestValidAllocatesNothing(t *testing.T) {
	const entry = `<entry xmlns='urn:a' xmlns:p='urn:p'><title type='text'>Grüße &amp; more</title><p:b p:c='d'/></entry>`
	assert.Zero(t, testing.AllocsPerRun(10, func() { Raw(entry).Valid() }))
}

func BenchmarkValid(b *testing.B) {
	entry := Raw(`<entry xmlns='urn:a'><title type='text'>A title</title><content>` + strings.Repeat("word ", 50) + `</content></entry>`)
	b.SetBytes(int64(len(entry)))
	for b.Loop() {
		entry.Valid()
	}
}
