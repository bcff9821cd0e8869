package fairness

import (
	"cmp"
	"encoding/xml"
	"maps"
	"os"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// usualTurns allows for work that is checked only now and then, and for rows that are read
	// and then deleted.
	usualTurns = 3
	maxRead    = 9 << 20
	maxSent    = 2 << 20
)

// faults returns the bounds that a case breaks.
func faults(t *testing.T, c Case, more ...pubsub.Option) (broken []string, claims map[claim]bool) {
	small, large := play(t, c, c.Small, more...), play(t, c, 2*c.Small, more...)
	t.Logf("steps in a write: %d and %d %+v; bytes in a read: %d; in a send: %d", small.write.steps(), large.write.steps(), large.write, large.read, large.sent)
	for bound, holds := range map[string]bool{
		"a write takes a few turns at most":    large.write.steps() <= cmp.Or(c.Turns, usualTurns)*turn+c.Each*2*c.Small,
		"a write does not grow with the size":  large.write.steps() <= max(small.write.steps(), turn)+turn/4+c.Each*c.Small,
		"the store is read in parts":           max(small.read, large.read) <= maxRead,
		"output leaves in parts":               max(small.sent, large.sent) <= maxSent,
		"a long read holds up no other sender": !small.blocked && !large.blocked,
	} {
		if !holds {
			broken = append(broken, bound)
		}
	}
	return broken, large.claims
}

func TestEveryHandlerKeepsToItsTurn(t *testing.T) {
	covered, ran := map[claim]bool{}, 0
	for _, c := range Cases() {
		t.Run(c.Name, func(t *testing.T) {
			broken, claims := faults(t, c)
			assert.Empty(t, broken)
			maps.Copy(covered, claims)
			ran++
		})
	}
	if ran < len(Cases()) {
		return
	}
	for _, c := range handlers(t) {
		assert.True(t, covered[c], "no case is greedy with %v: add one", c)
	}
}

// handlers returns what the service and the extensions answer.
func handlers(t *testing.T) (claims []claim) {
	for _, o := range extensions(t) {
		e := o.(pubsub.Extension)
		if e.PerService != nil {
			e = e.PerService()
		}
		for _, h := range e.Handlers {
			claims = append(claims, claim{h.Payload, h.Child})
		}
	}
	// The service does not export its own table.
	source, err := os.ReadFile("../../../pubsub/dispatch.go")
	require.NoError(t, err)
	spaces := map[string]string{
		"wire.NSPubSub": wire.NSPubSub, "wire.NSOwner": wire.NSOwner, "wire.NSDiscoInfo": wire.NSDiscoInfo, "wire.NSDiscoItems": wire.NSDiscoItems,
		"nsCommands": "http://jabber.org/protocol/commands", "nsPing": "urn:xmpp:ping",
	}
	verbs := regexp.MustCompile(`(in|whole)\(([\w.]+), "([\w-]+)"\):`).FindAllStringSubmatch(string(source), -1)
	require.GreaterOrEqual(t, len(verbs), 20, "the table of verbs has moved")
	for _, v := range verbs {
		name := xml.Name{Space: cmp.Or(spaces[v[2]], v[2]), Local: v[3]}
		if v[1] == "in" {
			claims = append(claims, claim{xml.Name{Space: name.Space, Local: "pubsub"}, name})
		} else {
			claims = append(claims, claim{payload: name})
		}
	}
	return claims
}

func TestAHandlerWithoutABoundIsCaught(t *testing.T) {
	careless := pubsub.Extension{Name: "careless", Handlers: []pubsub.Handler{{
		Payload: xml.Name{Space: "urn:example", Local: "copy"},
		Handle: func(tx *pubsub.Tx, _ pubsub.Request) (*wire.Element, error) {
			for it := range tx.Items(pubsub.ItemQuery{}) {
				tx.Space("careless").Put(it.ID, "")
			}
			return nil, nil
		},
	}}}
	broken, _ := faults(t, Case{Small: 3000, Play: func(s *Script, n int) {
		s.create("n")
		s.fill("n", n)
		s.Begin()
		s.set(owner, "<copy xmlns='urn:example' node='n'/>")
	}}, careless)
	assert.ElementsMatch(t, []string{"a write takes a few turns at most", "a write does not grow with the size"}, broken)
}
