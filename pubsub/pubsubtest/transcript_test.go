package pubsubtest

import (
	"errors"
	"io/fs"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestPatterns(t *testing.T) {
	doc, err := parseInStream(`<a n='5' e='' s='*|x'> hi <b k='1'/><b k='2'/><c/></a>`)
	require.NoError(t, err)
	vars := variables{"four": "4", "odd": "*|x"}
	for _, c := range []struct{ fits, misses string }{
		{`<a/>`, `<b/>`},
		{`<t:any n='5'/>`, `<a xmlns='other'/>`},
		{`<a e=''/>`, `<a z=''/>`},
		{`<a n='*'/>`, `<a e='*'/>`},
		{`<a n='4|5'/>`, `<a n='4|6'/>`},
		{`<a n='!4|6'/>`, `<a n='!4|5'/>`},
		{`<a n='!4'/>`, `<a z='!4'/>`},
		{`<a n='>$four'/>`, `<a n='>5'/>`},
		{`<a n='>=5'/>`, `<a s='>=0'/>`},
		{`<a n='${four+1}'/>`, `<a n='${four-1}'/>`},
		{`<a s='$odd'/>`, `<a n='$odd'/>`},
		{`<a n='=5'/>`, `<a n='=*'/>`},
		{`<a n='?v >4'/>`, `<a n='?v >5'/>`},
		{`<a><b k='?v'/><b k='!$v'/></a>`, `<a><b k='?v'/><b k='$v'/></a>`},
		{`<a>hi</a>`, `<a>ho</a>`},
		{`<a t:without='z'/>`, `<a t:without='z e'/>`},
		{`<a><b/><b k='1'/></a>`, `<a><b/><b/><b/></a>`},
		{`<a t:match='only'><b/><b/></a>`, `<a t:match='only'><b/></a>`},
		{`<a t:match='ordered'><b/><c/></a>`, `<a t:match='ordered'><c/><b/></a>`},
		{`<a><c t:match='last'/></a>`, `<a><b t:match='last'/></a>`},
		{`<a><b k='1' t:match='same'/></a>`, `<a><b t:match='same'/></a>`},
		{`<a><t:not><b k='3'/><d/></t:not></a>`, `<a><t:not><d/><b k='2'/></t:not></a>`},
		{`<a><t:either><d/><c/></t:either></a>`, `<a><t:either><d/><c k='1'/></t:either></a>`},
	} {
		for text, want := range map[string]bool{c.fits: true, c.misses: false} {
			pattern, err := parseInStream(text)
			require.NoError(t, err)
			_, err = vars.match(pattern, doc)
			assert.Equal(t, want, err == nil, "%s: %v", text, err)
		}
	}
	assert.Len(t, vars, 2, "matching changed its variables")
}

func TestSlipsAreFoundAtLoading(t *testing.T) {
	const start = "case X 1 title\nalice creates $node\n"
	for text, want := range map[string]string{
		"":                             "no case",
		"case X 1\n":                   "a.txt:1: case takes",
		"case X 1 title\n":             "no steps",
		start + start:                  "two cases",
		start + "mallory gets nothing": "a.txt:3: \"mallory\" is neither",
		start + "bob jumps":            "neither a verb",
		start + "bob gets <a>":         "malformed XML",
		start + "bob gets <a/><b/>":    "one element",
		start + "bob gets nothing <a b='$typo'/>": "$typo is not set",
		start + "bob gets nothing <t:nay/>":       "means nothing",
		start + "bob gets <a t:only=''/>":         "means nothing",
		start + "bob gets <a t:match='exact'/>":   "means nothing",
		start + "result\nresult":                  "must directly follow",
		start + "error":                           "takes a condition",
		start + "wait long":                       "duration",
		start + "define a\n":                      "no end",
		start + "define a\nself a\nend\nbob a":    "defined by itself",
	} {
		_, err := loadSuites([]fs.FS{fstest.MapFS{"a.txt": {Data: []byte(text)}}})
		assert.ErrorContains(t, err, want, text)
	}
}

func TestSteps(t *testing.T) {
	const (
		start = "case X 1 title\nalice creates $node\nbob subscribes $node\nalice publishes $node a\nalice publishes $node b\n"
		a     = " <message><event xmlns='$event'><items><item id='a'/></items></event></message>\n"
		b     = " <message><event xmlns='$event'><items><item id='b'/></items></event></message>\n"
	)
	for steps, want := range map[string]string{
		"bob gets" + b + "bob gets" + a + "bob gets nothing": "",
		"bob gets next" + a + "bob gets later" + b:           "",
		"bob gets" + a + "bob gets" + a:                      "got no such stanza",
		"carol gets" + a:                                     "nothing came",
		"bob gets next" + b:                                  `id is "a", want "b"`,
		"bob gets later" + a:                                 "before the reply",
		"bob gets nothing" + b:                               "should not have got",
		"needs urn:example:invented":                         "the target lacks",
		"needs pubsub#access_model=invented":                 "the target lacks",
		"needs !publish":                                     "for a service without",
		"let v <'&$$\nalice publishes $node c $v\nbob gets <message><event xmlns='$event'><items><item><note xmlns='$test'>&lt;'&amp;$$</note></item></items></event></message>": "",
	} {
		cases, err := load("a.txt", start+steps)
		require.NoError(t, err)
		if err := ServiceTarget(nil).play(t, cases[0]); want == "" {
			require.NoError(t, err, steps)
		} else {
			require.ErrorContains(t, err, want, steps)
		}
	}
}

func TestLongWaitsNeedVirtualTime(t *testing.T) {
	cases, err := load("a.txt", "case X 1 title\nwait 1h")
	require.NoError(t, err)
	target := ServiceTarget(nil)
	require.NoError(t, target.play(t, cases[0]))
	target.VirtualTime = false
	require.ErrorIs(t, target.play(t, cases[0]), errLacking)
}

func TestASilentServiceFailsRatherThanSkips(t *testing.T) {
	cases, err := load("a.txt", "case X 1 title\nalice creates $node")
	require.NoError(t, err)
	target := Target{VirtualTime: true, Open: func(*testing.T, func(wire.Stanza)) func(wire.Stanza) error {
		return func(wire.Stanza) error { return nil }
	}}
	_, err = target.judge("", target.play(t, cases[0]))
	require.ErrorContains(t, err, "no reply")
}

func TestJudge(t *testing.T) {
	listed := Target{Deviations: map[string]string{"title": "reason"}}
	outcomes := []error{nil, errors.New("wrong"), errLacking, errInapplicable}
	verdicts := func(target Target) (all []string) {
		for _, outcome := range outcomes {
			switch skip, err := target.judge("title", outcome); {
			case err != nil:
				all = append(all, "fail")
			case skip != "":
				all = append(all, "skip")
			default:
				all = append(all, "pass")
			}
		}
		return all
	}
	assert.Equal(t, []string{"pass", "fail", "skip", "skip"}, verdicts(Target{}))
	assert.Equal(t, []string{"pass", "fail", "fail", "skip"}, verdicts(Target{Strict: true}))
	assert.Equal(t, []string{"fail", "skip", "fail", "fail"}, verdicts(listed))
}
