package seams

import (
	"cmp"
	"fmt"
	"slices"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// TestNonInterference plays a history, finds what the observer was never entitled to learn,
// and plays it again with all of that changed. The observer sends the same bytes in both
// worlds, so it asks about ids and rules that only the first has. It must get the same bytes.
func TestNonInterference(t *testing.T) {
	explore(t, property{histories: 200, watchful: true, check: func(t *testing.T, store string, w *world) *violation {
		if w.broken != nil {
			return w.broken // the model can no longer say what is secret
		}
		disguise := w.secrets.disguise()
		var v *violation
		inBubble(t, store, func(second *rig) {
			for _, first := range w.played {
				want, got := observed(first.outputs), observed(second.feed(disguised(t, first.input, disguise)))
				if !slices.Equal(want, got) {
					v = &violation{"the observer gets the same in both worlds", fmt.Sprintf("first:  %s\nsecond: %s\n", want, got)}
					return
				}
			}
		})
		return v
	}})
}

// observed returns what each of the observer's addresses gets. Links take their turns in no order.
func observed(outputs []output) (stanzas []string) {
	byAddress := func(a, b output) int { return cmp.Compare(a.To.Resource(), b.To.Resource()) }
	for _, out := range slices.SortedStableFunc(slices.Values(outputs), byAddress) {
		if out.To.Bare() == observer {
			stanzas = append(stanzas, out.String())
		}
	}
	return stanzas
}

// disguised returns an input as it is in the second world.
func disguised(t *testing.T, in input, disguise func(string) string) input {
	text := func(s string) string { return mapWords(s, disguise) }
	jid := func(j wire.JID) wire.JID { return wire.MustParseJID(text(j.String())) }
	out := input{pause: in.pause}
	for _, st := range in.stanzas {
		if st.From.Bare() != observer {
			var err error
			st, err = wire.ParseStanza(text(st.String()))
			require.NoError(t, err)
		}
		out.stanzas = append(out.stanzas, st)
	}
	if in.restart != nil {
		out.restart = new(*in.restart)
		out.restart.Admins = nil
		for _, admin := range in.restart.Admins {
			out.restart.Admins = append(out.restart.Admins, jid(admin))
		}
	}
	if in.rosters != nil {
		out.rosters = rosters{}
		for account, contacts := range in.rosters {
			for _, c := range contacts {
				out.rosters[jid(account)] = append(out.rosters[jid(account)], pubsub.Contact{JID: jid(c.JID), Groups: c.Groups})
			}
		}
	}
	return out
}
