package wire_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func stanza(t testing.TB, s string) wire.Stanza {
	t.Helper()
	st, err := wire.ParseStanza(s)
	require.NoError(t, err)
	return st
}

func TestStanzaIsTheSameOnEveryStream(t *testing.T) {
	const inner = `<body>hi</body><x xmlns='u'><message xmlns='jabber:client'/><y xmlns='jabber:server'/></x><z xmlns=''/>` +
		`<p:x xmlns='jabber:client' xmlns:p='u'><body/></p:x>`
	for _, xmlns := range []string{"", " xmlns='jabber:client'", " xmlns='jabber:server'", " xmlns='jabber:component:accept'"} {
		e := wire.MustParse("<message" + xmlns + " to='A@B.example/C' xml:lang='fi' id='1'>\n" + inner + "</message>")
		before := e.Raw()
		s, err := wire.DecodeStanza(e)
		require.NoError(t, err)
		assert.Equal(t, "hi", s.Child(wire.NSClient, "body").Text())
		assert.Equal(t, `<message id='1' to='a@b.example/C' xml:lang='fi'>`+inner+`</message>`, s.String())
		assert.Len(t, s.String(), s.Size())
		assert.Equal(t, before, e.Raw(), "decoding changed its argument")
	}
}

func TestRejectedReply(t *testing.T) {
	reply := func(s string) *wire.Element {
		_, err := wire.ParseStanza(s)
		rejected, ok := errors.AsType[*wire.Rejected](err)
		require.True(t, ok, s)
		return rejected.Reply()
	}
	assert.Regexp(t, `^<iq type='error' id='1' from='@' to='A@b'><error type='modify'><jid-malformed `, reply(`<iq type='get' id='1' from='A@b' to='@'/>`).String())
	require.ErrorIs(t, stanza(t, reply(`<iq type='put' id='1'/>`).String()).Err(), wire.BadRequest)
	for _, s := range []string{
		`<iq type='error' id='1' to='@'/>`, `<iq type='result' id='1' to='@'/>`, `<iq type='get' to='@'/>`, `<other id='1'/>`,
		`<iq xmlns='u' type='get' id='1'/>`, `<iq type='get' id='1' to='` + strings.Repeat("a", 20_000) + `'/>`,
	} {
		assert.Nil(t, reply(s))
	}
	assert.Nil(t, (&wire.Rejected{}).Reply())
}

func TestErrorSurvivesTheWire(t *testing.T) {
	sent := wire.NewError(wire.Modify, wire.Gone, "moved <away>", wire.New("u", "a"), wire.New("u", "b", "k", "v"))
	sent.URI, sent.Echo = "xmpp:elsewhere.example", wire.New("u", "echo")
	reply := stanza(t, publishIQ).Refuse(sent)
	assert.NotContains(t, reply.String(), "publish")

	got := stanza(t, reply.String()).Err()
	require.ErrorIs(t, got, wire.Gone)
	require.EqualError(t, got, "gone (a) (b): moved <away>")
	assert.Equal(t, sent.Element().Raw(), got.Element().Raw())
	assert.Equal(t, "v", got.Child("u", "b").Attr("k"))
	assert.True(t, got.Echo.Is("u", "echo"))
	assert.Nil(t, stanza(t, publishIQ).Err().Child("u", "a"))
}

func TestABareConditionIsAStanzaError(t *testing.T) {
	for c, want := range map[wire.Condition]wire.ErrorType{
		wire.Forbidden: wire.Auth, wire.BadRequest: wire.Modify, wire.ResourceConstraint: wire.Wait, wire.ItemNotFound: wire.Cancel,
	} {
		e, _ := errors.AsType[*wire.Error](fmt.Errorf("wrapped: %w", c))
		assert.Equal(t, wire.NewError(want, c, ""), e)
	}
	whole := wire.NewError(wire.Wait, wire.Forbidden, "not yet")
	e, _ := errors.AsType[*wire.Error](whole)
	assert.Same(t, whole, e)
	_, ok := errors.AsType[*wire.Error](wire.Condition("made up"))
	assert.False(t, ok)
	_, ok = errors.AsType[*wire.Rejected](wire.Forbidden)
	assert.False(t, ok)
}

func TestSparseErrors(t *testing.T) {
	assert.Equal(t, wire.NewError(wire.Auth, wire.Forbidden, "No"), stanza(t, `<iq type='error'><error code='403'>No</error></iq>`).Err())
	assert.Equal(t, wire.NewError(wire.Cancel, wire.UndefinedCondition, ""), stanza(t, `<iq type='error'/>`).Err())
}

func TestWritingDoesNotAllocate(t *testing.T) {
	s, b := notification(t), make([]byte, 0, 4096)
	e := wire.MustParse(`<o xmlns:p='u'><a p:b='&amp;'>p:c</a></o>`).Child("", "a")
	assert.Zero(t, testing.AllocsPerRun(10, func() { b = s.Append(b[:0]) }))
	assert.Zero(t, testing.AllocsPerRun(10, func() { _ = s.Size() + e.Size() }))
}

func FuzzStanza(f *testing.F) {
	f.Add(publishIQ)
	f.Add(`<iq type='get' id='1' to='@'/>`)
	f.Add(`<c:message xmlns:c='jabber:server' type='error'><c:error code='404'><gone xmlns='` + wire.NSStanzas + `'>u</gone><c:a/></c:error></c:message>`)
	f.Fuzz(func(t *testing.T, text string) {
		s, err := wire.ParseStanza(text)
		if rejected, ok := errors.AsType[*wire.Rejected](err); ok && rejected.Reply() != nil {
			require.Equal(t, wire.TypeError, wire.MustParse(rejected.Reply().String()).Attr("type"))
		}
		if err != nil {
			return
		}
		require.Len(t, s.String(), s.Size())
		requireEstimate(t, s)
		again := stanza(t, s.String())
		require.Len(t, again.Payload, len(s.Payload))
		require.True(t, wire.Equal(s.First(), again.First()))
		if cause := s.Err(); cause != nil {
			require.ErrorIs(t, stanza(t, s.Refuse(cause).String()).Err(), cause.Condition)
		}
	})
}
