package wire_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The integration tests hold these sizes to the servers themselves.
func TestRelayedSize(t *testing.T) {
	for _, c := range []struct{ sent, relayed string }{
		{`<a xmlns='x'>plain é</a>`, `<a xmlns='x'>plain é</a>`},
		{`<a xmlns='x'>{"a='b'">&lt;&amp;}</a>`, `<a xmlns='x'>{&quot;a=&apos;b&apos;&quot;&gt;&lt;&amp;}</a>`},
		{`<a xmlns='x' b="'>'&quot;" xml:lang='en'><c/></a>`, `<a xmlns='x' b='&apos;&gt;&apos;&quot;' xml:lang='en'><c/></a>`},
		{`<a xmlns='x'>xmlns:p<b xmlns='y'><c/></b><d/></a>`, `<a xmlns='x'>xmlns:p<b xmlns='y'><c/></b><d/></a>`},
		{
			`<a xmlns='x' xmlns:p='urn:"'><p:b><c/><p:d/></p:b><p:b xmlns:p='z'/><p:b/></a>`,
			`<a xmlns='x' xmlns:p='urn:&quot;'><p:b xmlns='urn:&quot;'><c xmlns='x'/><p:d/></p:b><p:b xmlns:p='z' xmlns='z'/><p:b xmlns='urn:&quot;'/></a>`,
		},
		{`<a xmlns='x' xmlns:p='y' p:b='=' p:c=''/>`, `<a xmlns='x' xmlns:p='y' xmlns:ns1='y' ns1p:b='=' xmlns:ns2='y' ns2p:c=''/>`},
	} {
		e := wire.MustParse(c.sent)
		assert.Equal(t, len(c.relayed), e.RelayedSize(), c.sent)
		assert.Equal(t, len(c.relayed), e.Raw().RelayedSize(), c.sent)
	}
	assert.Zero(t, (*wire.Element)(nil).RelayedSize())
}

func FuzzRelayedSize(f *testing.F) {
	for _, s := range []string{"<", "<>", "</>xmlns:", "<a b='", "<a xmlns:p= c>", "<a xmlns:p='x'><p:b p:c='>'/></a></a>"} {
		f.Add(s)
	}
	f.Fuzz(func(t *testing.T, s string) { assert.GreaterOrEqual(t, wire.Raw(s).RelayedSize(), len(s)) })
}
