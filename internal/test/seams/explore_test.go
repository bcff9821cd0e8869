package seams

import (
	"flag"
	"fmt"
	"runtime"
	"runtime/debug"
	"strings"
	"testing"
	"testing/cryptotest"
	"testing/synctest"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
)

var (
	times   = flag.Int("seams.times", 1, "play this many times the usual number of histories")
	only    = flag.Int("seams.seed", 0, "play only the history with this seed, and print its stanzas if it fails")
	persist = flag.Bool("seams.persist", false, "go on after a failure")
)

// sqliteShare is how many histories are played in memory for each on SQLite.
const sqliteShare = 25

// property is something that holds of every history.
type property struct {
	histories int
	watchful  bool // the observer is given more to do
	check     func(t *testing.T, store string, played *world) *violation
}

// inBubble runs a new service, with the same clock and the same random ids each time.
func inBubble(t *testing.T, store string, run func(*rig)) {
	cryptotest.SetGlobalRandom(t, 1)
	synctest.Test(t, func(t *testing.T) { run(newRig(t, store)) })
}

// explore checks a property on each store, and reports the first failure as a short history.
func explore(t *testing.T, p property) {
	// With one thread, the stanzas of one write are queued before the service takes any.
	defer runtime.GOMAXPROCS(runtime.GOMAXPROCS(1))
	defer debug.SetGCPercent(debug.SetGCPercent(800)) // the heap is tiny, and all garbage
	for _, store := range teststore.Kinds() {
		t.Run(store, func(t *testing.T) {
			first, last := 1, p.histories**times
			if store == "sqlite" {
				first, last = last+1, last+last/sqliteShare
			}
			if *only != 0 {
				first, last = *only, *only
			}
			steps := 0
			for seed := first; seed <= last && (*persist || !t.Failed()); seed++ {
				var h history
				w, v := p.try(t, store, func(w *world) { h = generate(w, uint64(seed), p.watchful) })
				if steps += len(h); v != nil {
					t.Errorf("with -seams.seed %d, %s", seed, p.explain(t, store, h, w, v))
				}
			}
			t.Logf("%d histories, %d steps", last-first+1, steps)
		})
	}
}

func (p property) try(t *testing.T, store string, play func(*world)) (w *world, _ *violation) {
	inBubble(t, store, func(r *rig) {
		w = newWorld(r)
		play(w)
	})
	return w, p.check(t, store, w)
}

// explain shrinks a history that breaks a rule, and describes it.
func (p property) explain(t *testing.T, store string, h history, w *world, v *violation) string {
	h = h.shrink(func(shorter history) bool {
		other, broken := p.try(t, store, func(w *world) { w.play(shorter) })
		if broken == nil || broken.rule != v.rule {
			return false
		}
		w, v = other, broken
		return true
	})
	var b strings.Builder
	fmt.Fprintf(&b, "this does not hold: %s\n", v.rule)
	for _, s := range h {
		fmt.Fprintln(&b, "   ", s)
	}
	if *only != 0 {
		for _, e := range w.played {
			for _, st := range e.stanzas {
				fmt.Fprintln(&b, ">", st)
			}
			for _, out := range e.outputs {
				fmt.Fprintln(&b, "<", out.Stanza)
			}
		}
	}
	return b.String() + v.detail
}
