package wire_test

import (
	"errors"
	"io"
	"runtime"
	"strings"
	"testing"
	"testing/iotest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pubsubx/pubsubx/internal/test/xmlgen"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const header = `<?xml version='1.0'?><s:stream xmlns='jabber:component:accept' xmlns:s='http://etherx.jabber.org/streams' id='a>b'>`

// drain describes everything that r yields, ending with its last error.
func drain(r *wire.Reader) (all []string) {
	for {
		e, err := r.Next()
		if rejected, ok := errors.AsType[*wire.Rejected](err); ok {
			all = append(all, string(rejected.Err.Condition)+" "+rejected.Head.Attr("id"))
		} else if err != nil {
			return append(all, err.Error())
		} else {
			all = append(all, e.String())
		}
	}
}

func TestReaderSplitAtEveryByte(t *testing.T) {
	stream := header + ` <iq id='/>' b="'>"><![CDATA[</iq>]]]><!--> </iq> ---><?p </iq> ?>é</iq >` + "\n<!-- <a> -->" +
		`<iq id='big'>` + strings.Repeat("<a b='>'/>", 20) + `</iq><iq id='bad'><p:a/></iq><s:error/></s:stream><late/>`
	want := []string{
		`<iq xmlns='jabber:component:accept' id='/>' b="'>">&lt;/iq>]é</iq>`,
		"policy-violation big",
		"bad-request bad",
		`<s:error xmlns='jabber:component:accept' xmlns:s='http://etherx.jabber.org/streams'/>`,
		"EOF",
	}
	for i := range len(stream) {
		r := wire.NewReader(io.MultiReader(strings.NewReader(stream[:i]), strings.NewReader(stream[i:])), wire.Limits{Size: 150})
		h, err := r.Header()
		require.NoError(t, err)
		require.Equal(t, "a>b", h.Attr("id"))
		require.Equal(t, want, drain(r), "split at %d", i)
	}
}

func TestReaderFramesAnyPayload(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := xmlgen.Payloads().Draw(t, "payload")
		r := wire.NewReader(iotest.OneByteReader(strings.NewReader("<stream"+p.Outer+">"+p.XML+p.XML)), wire.Limits{})
		_, err := r.Header()
		require.NoError(t, err)
		got := drain(r)
		require.Equal(t, []string{got[0], got[0], "EOF"}, got)
		require.Equal(t, p.Infoset, infoset(t, got[0]))
	})
}

func TestReaderLimitsAreExact(t *testing.T) {
	const s = `<a id='1'><b/></a>`
	read := func(l wire.Limits) string { return drain(wire.NewReader(strings.NewReader("  "+s), l))[0] }
	assert.Equal(t, s, read(wire.Limits{Size: len(s), Depth: 2}))
	assert.Equal(t, "policy-violation 1", read(wire.Limits{Size: len(s) - 1}))
	assert.Equal(t, "policy-violation 1", read(wire.Limits{Depth: 1}))
	assert.Equal(t, "policy-violation ", read(wire.Limits{Size: 5}))
}

// endless repeats a string for ever.
type endless struct {
	s  string
	at int
}

func (e *endless) Read(b []byte) (int, error) {
	n := copy(b, e.s[e.at:])
	e.at = (e.at + n) % len(e.s)
	return n, nil
}

func TestReaderSkipsInBoundedMemory(t *testing.T) {
	fill := func(s string) io.Reader {
		return io.LimitReader(&endless{s: strings.Repeat(s, 1024)}, int64(len(s))<<21)
	}
	src := io.MultiReader(fill("    "), strings.NewReader("<iq id='1'>"), fill("<a>"), fill("text"), fill("</a>"), strings.NewReader("</iq><ok/>"))
	var before, after runtime.MemStats
	runtime.ReadMemStats(&before)
	got := drain(wire.NewReader(src, wire.Limits{Size: 64 << 10}))
	runtime.ReadMemStats(&after)
	assert.Equal(t, []string{"policy-violation 1", "<ok/>", "EOF"}, got)
	assert.Less(t, after.TotalAlloc-before.TotalAlloc, uint64(1<<20))
}

func TestARequestWithFaultyNamespacesCanBeAnswered(t *testing.T) {
	for _, attrs := range []string{
		" xmlns:ns1='http://www.w3.org/XML/1998/namespace' ns1:foo=''", " p:id='other'", repeat(300, " xmlns:p%d='u'"),
	} {
		_, err := wire.NewReader(strings.NewReader("<iq type='get' id='1' from='a' to='b'"+attrs+"/>"), wire.Limits{}).Next()
		var rejected *wire.Rejected
		require.ErrorAs(t, err, &rejected)
		require.Contains(t, rejected.Reply().String(), "<iq type='error' id='1' from='b' to='a'>")
	}
}

func TestReaderEndings(t *testing.T) {
	for stream, want := range map[string]error{"": io.EOF, " ": io.EOF, "</stream:stream>": io.EOF, "<": io.ErrUnexpectedEOF, "<a>": io.ErrUnexpectedEOF} {
		_, err := wire.NewReader(strings.NewReader(stream), wire.Limits{}).Next()
		assert.ErrorIs(t, err, want, stream)
	}
}

func TestReaderGoesOnAfterATimeout(t *testing.T) {
	r := wire.NewReader(iotest.TimeoutReader(io.MultiReader(strings.NewReader("<a>1"), strings.NewReader("2</a>"))), wire.Limits{})
	assert.Equal(t, []string{"timeout"}, drain(r))
	assert.Equal(t, []string{"<a>12</a>", "EOF"}, drain(r))
}

func TestReaderRestart(t *testing.T) {
	r := wire.NewReader(strings.NewReader(header+"<a/><?xml version='1.0'?><stream xmlns='jabber:client'><a/>"), wire.Limits{})
	for _, space := range []string{"jabber:component:accept", wire.NSClient} {
		_, err := r.Header()
		require.NoError(t, err)
		e, err := r.Next()
		require.NoError(t, err)
		assert.Equal(t, space, e.Space)
	}
}

func FuzzReader(f *testing.F) {
	f.Add(publishIQ + publishIQ)
	for _, s := range malformed {
		f.Add(s + "<ok/>")
	}
	f.Fuzz(func(t *testing.T, s string) {
		limits := wire.Limits{Size: 600, Depth: 8}
		whole := drain(wire.NewReader(strings.NewReader(s), limits))
		require.Equal(t, whole, drain(wire.NewReader(iotest.OneByteReader(strings.NewReader(s)), limits)))
		if e, err := wire.Parse(s); err == nil && len(s) <= limits.Size && e.Depth() <= limits.Depth && !strings.Contains(s, "stream:") {
			require.Equal(t, []string{e.String(), "EOF"}, whole)
		}
	})
}
