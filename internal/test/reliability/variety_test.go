//go:build unix

package reliability

import (
	"flag"
	"fmt"
	"io"
	"io/fs"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

var spellings = flag.Int("spellings", 2, "how many ways TestVariety spells each case")

// speller writes a stanza in one of the many ways that mean the same.
type speller struct {
	*rand.Rand
	strings.Builder
	prefixes int
}

func newSpeller(t *testing.T) *speller {
	return &speller{Rand: rand.New(rand.NewChaCha8(digest(t.Name())))}
}

func (s *speller) sometimes() bool { return s.IntN(3) == 0 }

func (s *speller) oneOf(choices ...string) string { return pick(s.Rand, choices) }

func (s *speller) spell(st wire.Stanza) string {
	s.Reset()
	s.WriteString(s.oneOf("", " ", "\r\n"))
	stanza := wire.MustParse(st.String())
	s.loosen(stanza)
	s.element(stanza, "")
	return s.String()
}

// loosen changes what the protocol lets a sender choose. Payloads are the user's own.
func (s *speller) loosen(e *wire.Element) {
	if e.Is(wire.NSPubSub, "item") || e.Is(gap.NS, "publish") {
		if len(e.Children) == 1 && e.Text() == "" {
			e.Children = []wire.Content{wire.Text(s.oneOf("", "\n  ")), e.Children[0], wire.Text(s.oneOf("", "\n"))}
		}
		return
	}
	for i := range e.Attrs {
		switch a := &e.Attrs[i]; a.Name {
		case "from", "to", "jid":
			a.Value = s.address(a.Value)
		case "notify":
			a.Value = s.boolean(a.Value)
		}
	}
	if e.Is(wire.NSData, "field") {
		s.field(e)
	}
	if e.Text() != "" {
		return
	}
	var children []wire.Content
	for child := range e.Elements() {
		s.loosen(child)
		children = append(children, wire.Text(s.oneOf("", "\n  ", "\t")), child)
	}
	// An IQ has one child, a value has none, and an empty <pubsub/> has an error of its own.
	closed := e.Name == "iq" || e.Name == "value" || (e.Name == "pubsub" && children == nil) || (e.Space == wire.NSRSM && e.Name != "set")
	if !closed && s.sometimes() {
		unknown := wire.New("urn:example:unknown", s.oneOf("hint", "item", "x", "publish"), "node", "other")
		children = slices.Insert(children, s.IntN(len(children)+1), wire.Content(unknown))
	}
	e.Children = children
}

var (
	booleanFields = []string{
		"#deliver", "#deliver_payloads", "#deliver_notifications", "#persist_items", "#notify_config", "#notify_delete",
		"#notify_retract", "#notify_sub", "#subscribe", "#allow", "#tempsub", "}queue", "always-notify", "allowed-for-suggestions",
	}
	addressFields = []string{"#subscriber_jid"}
)

func (s *speller) field(e *wire.Element) {
	among := func(names []string) bool {
		return slices.ContainsFunc(names, func(name string) bool { return strings.HasSuffix(e.Attr("var"), name) })
	}
	if s.sometimes() {
		e.Attrs = slices.DeleteFunc(e.Attrs, func(a wire.Attr) bool { return a.Name == "type" })
	} else if among(booleanFields) && s.sometimes() {
		e.Set("type", string(wire.FieldBoolean))
	}
	for value := range e.All(wire.NSData, "value") {
		if among(booleanFields) {
			value.Children = []wire.Content{wire.Text(s.boolean(value.Text()))}
		} else if among(addressFields) {
			value.Children = []wire.Content{wire.Text(s.address(value.Text()))}
		}
	}
}

func (s *speller) boolean(text string) string {
	switch text {
	case "1", "true":
		return s.oneOf("1", "true")
	case "0", "false":
		return s.oneOf("0", "false")
	}
	return text
}

// address changes the case of all but a resource.
func (s *speller) address(text string) string {
	bare, _, _ := strings.Cut(text, "/")
	return s.oneOf(bare, strings.ToUpper(bare)) + text[len(bare):]
}

func (s *speller) prefix() string {
	s.prefixes++
	return fmt.Sprint(s.oneOf("p", "ns", "é"), s.prefixes)
}

func (s *speller) element(e *wire.Element, ambient string) {
	name, attrs := e.Name, []string(nil)
	switch {
	case e.Space != "" && s.sometimes():
		prefix := s.prefix()
		name, attrs = prefix+":"+name, append(attrs, s.attr("xmlns:"+prefix, e.Space))
	case e.Space != ambient || (ambient != "" && s.sometimes()):
		ambient, attrs = e.Space, append(attrs, s.attr("xmlns", e.Space))
	}
	for _, a := range e.Attrs {
		switch a.Space {
		case "":
		case "http://www.w3.org/XML/1998/namespace":
			a.Name = "xml:" + a.Name
		default:
			prefix := s.prefix()
			a.Name, attrs = prefix+":"+a.Name, append(attrs, s.attr("xmlns:"+prefix, a.Space))
		}
		attrs = append(attrs, s.attr(a.Name, a.Value))
	}
	s.Shuffle(len(attrs), func(i, j int) { attrs[i], attrs[j] = attrs[j], attrs[i] })
	s.WriteString("<" + name + strings.Join(attrs, "") + s.oneOf("", " ", "\n"))
	if len(e.Children) == 0 && !s.sometimes() {
		s.WriteString("/>")
		return
	}
	s.WriteString(">")
	for _, child := range e.Children {
		switch child := child.(type) {
		case *wire.Element:
			s.element(child, ambient)
		case wire.Text:
			s.text(string(child))
		}
	}
	s.WriteString("</" + name + s.oneOf("", " ") + ">")
}

func (s *speller) attr(name, value string) string {
	quote := s.oneOf("'", `"`)
	return s.oneOf(" ", "\n\t") + name + s.oneOf("=", " = ") + quote + s.escape(value, "<&\t\r\n"+quote) + quote
}

// text may put a part in a CDATA section.
func (s *speller) text(text string) {
	runes := []rune(text)
	head := string(runes[:s.IntN(len(runes)+1)])
	if s.sometimes() && !strings.ContainsAny(head, "]\r") {
		s.WriteString("<![CDATA[" + head + "]]>")
		text = text[len(head):]
	}
	s.WriteString(s.escape(text, "<>&\r"))
}

func (s *speller) escape(text, special string) string {
	var b strings.Builder
	for _, r := range text {
		if strings.ContainsRune(special, r) || s.IntN(12) == 0 {
			fmt.Fprintf(&b, s.oneOf("&#%d;", "&#x%X;", "&#x0%x;"), r)
		} else {
			b.WriteRune(r)
		}
	}
	return b.String()
}

// trickle gives a few bytes at each read.
type trickle struct {
	io.Reader
	dice *rand.Rand
}

func (r trickle) Read(p []byte) (int, error) { return r.Reader.Read(p[:min(len(p), 1+r.dice.IntN(8))]) }

// However the conformance cases are spelt, they pass.
func TestVariety(t *testing.T) {
	t.Parallel()
	target := pubsubtest.ServiceTarget(nil, allExtensions(t)...)
	open := target.Open
	target.Open = func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
		send, s := open(t, deliver), newSpeller(t)
		return func(st wire.Stanza) error {
			text := s.spell(st)
			t.Cleanup(func() {
				if t.Failed() {
					t.Logf("sent: %s", text)
				}
			})
			e, err := wire.NewReader(trickle{strings.NewReader(text), s.Rand}, wire.Limits{}).Next()
			if err == nil {
				st, err = wire.DecodeStanza(e)
			}
			if err != nil {
				return err
			}
			return send(st)
		}
	}
	for i := range *spellings {
		for name, suite := range allSuites() {
			t.Run(fmt.Sprint(name, i), func(t *testing.T) { pubsubtest.Run(t, target, suite) })
		}
	}
}

func TestVarietyThroughPubsubd(t *testing.T) {
	t.Parallel()
	eachSuite(t, func(t *testing.T, name string, suite fs.FS) {
		if name == "queue" || name == "gap" {
			t.Skip("its cases wait, and the socket is the same for all")
		}
		board := startSwitchboard(t)
		startPubsubd(t, board, "memory:")
		open := func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
			s := newSpeller(t)
			board.locked(func() { board.tap, board.split = deliver, true })
			return func(st wire.Stanza) error {
				if !board.toService(s.spell(st)) {
					return io.ErrClosedPipe
				}
				return nil
			}
		}
		pubsubtest.Run(t, pubsubtest.Target{Open: open, Service: serviceJID, Domain: wire.MustParseJID(userDomain), Timeout: patience / 4}, suite)
	})
}
