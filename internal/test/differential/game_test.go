package differential

import (
	"context"
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// tally counts steps.
type tally struct {
	played   int
	compared int // the peers agreed on the outcome
	accepted int // of those, with a result
	flawed   int // of those compared, the malformed
	facts    int // on which the peers agreed
	undone   int // they left the three in different states
}

func (n tally) String() string {
	return fmt.Sprintf("%d steps played, %d compared (%d accepted, %d malformed) in %d facts, %d undone",
		n.played, n.compared, n.accepted, n.flawed, n.facts, n.undone)
}

// play plays a history from a fresh start, and returns the differences.
//
// Every step meets the same state on all three. A write stands only if all accept it and then
// hold the same. After any other, those that took some of it start afresh with the writes that
// stood, and the history goes on.
func (tr trio) play(t *testing.T, steps []step, n *tally) (found []finding) {
	tr.each(t, func(ctx context.Context, _ int, s *service) error { return s.restart(ctx, nil) })
	var stood []step
	state := map[string]*fact{}
	for _, node := range nodes {
		state[node] = &fact{value: nodeMissing}
	}
	for _, st := range steps {
		var shown [len(tr)]*fact
		tr.each(t, func(ctx context.Context, i int, s *service) (err error) {
			shown[i], err = s.play(ctx, st)
			return err
		})
		differences, agreed := compare("reply", shown[0], shown[1], shown[2])
		for _, d := range differences {
			found = append(found, finding{d, stood, state, st, shown})
		}
		n.count(st, shown[0], agreed)

		var touched [len(tr)]bool
		// No list shows a pending subscription, so nothing would show that Prosody has none.
		stands := len(st.writes()) > 0 && !strings.Contains(st.payload.String(), "'pending'")
		for i, f := range shown {
			touched[i] = f.value != refused && st.kind == wire.TypeSet
			stands = stands && f.value == accepted
			for _, node := range st.writes() {
				touched[i] = touched[i] || !f.at(node).equal(state[node])
				stands = stands && f.at(node).equal(shown[0].at(node)) && f.at(node).value != nodeClosed
			}
		}
		switch {
		case stands:
			stood, state = append(slices.Clip(stood), st), after(state, st, shown[0])
		case slices.Contains(touched[:], true):
			n.undone++
			tr.rewind(t, touched, stood, state)
		}
	}
	return found
}

func after(state map[string]*fact, st step, shown *fact) map[string]*fact {
	next := map[string]*fact{}
	for node, f := range state {
		if next[node] = f; slices.Contains(st.writes(), node) {
			next[node] = shown.at(node)
		}
	}
	return next
}

func (tr trio) rewind(t *testing.T, which [3]bool, stood []step, state map[string]*fact) {
	var again [len(tr)]*fact
	tr.each(t, func(ctx context.Context, i int, s *service) (err error) {
		if again[i] = state[news]; !which[i] {
			return nil
		}
		if err := s.restart(ctx, stood); err != nil {
			return err
		}
		again[i], err = s.read(ctx, news)
		return err
	})
	for i, f := range again {
		require.True(t, f.equal(state[news]), "%s came to another state by the same steps: %v", tr[i].name, stood)
	}
}

func (n *tally) count(st step, shown *fact, agreed int) {
	n.played++
	if n.facts += agreed; agreed == 0 {
		return
	}
	n.compared++
	if shown.value == accepted {
		n.accepted++
	}
	if st.flaw != "" {
		n.flawed++
	}
}

// shrink leaves out every step without which the difference still shows.
func (tr trio) shrink(t *testing.T, f finding) finding {
	for i := len(f.before) - 1; i >= 0; i-- {
		if i >= len(f.before) {
			continue
		}
		steps := append(slices.Delete(slices.Clone(f.before), i, i+1), f.step)
		for _, g := range tr.play(t, steps, new(tally)) {
			if g.step == f.step && g.difference == f.difference && excuse(g) == nil {
				f = g
			}
		}
	}
	return f
}
