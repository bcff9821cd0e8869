package ledger_test

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue/internal/ledger"
)

func (r *rig) review() { r.do(func(_ *pubsub.Tx, l *ledger.Ledger) { l.Review() }) }

func TestAJobSetAsideKeepsItsPlace(t *testing.T) {
	rigged(t, func(r *rig) {
		r.join("plain1", "gold1")
		r.publish("gold:1", "gold:2", "tin:1", "x", "y")
		assert.Equal(r.t, "gold1+gold:1 plain1+x", r.news())
		assert.Equal(r.t, "3 0 2 0 gold:2", r.counts())
		r.finish("gold:1")
		r.finish("gold:2")
		assert.Equal(r.t, "gold1+gold:2 gold1+y", r.news())
		r.join("tin1")
		assert.Equal(r.t, "tin1+tin:1", r.news())
	})
}

func TestJobsSetAsideCostNothingAfterwards(t *testing.T) {
	cost := func(backlog []string, newcomer bool) (asked int) {
		rigged(t, func(r *rig) {
			r.join("plain1")
			for chunk := range slices.Chunk(backlog, 100) {
				r.publish(chunk...)
			}
			r.asked = 0
			r.publish("x")
			r.finish("x")
			if newcomer {
				r.join("other1")
				r.review()
			}
			assert.Equal(r.t, "plain1+x", r.news())
			asked = r.asked
		})
		return asked
	}
	assert.Equal(t, cost(numbered("gold:#", 2), true), cost(numbered("gold:#", 600), true))
	assert.Equal(t, cost(numbered("t#:", 2), false), cost(numbered("t#:", 600), false), "with a label for each job")
}

func TestAnUnannouncedChangeIsNoticed(t *testing.T) {
	rigged(t, func(r *rig) {
		r.unsteady = true
		r.join("a1", "b1")
		r.publish("x")
		for _, step := range []struct {
			barred map[string]bool
			want   string
		}{{map[string]bool{"a1": true, "b1": true}, "a1+x a1-x"}, {map[string]bool{"a1": true}, "b1+x"}} {
			r.barred = step.barred
			time.Sleep(10 * time.Second)
			r.wake()
			assert.Equal(r.t, step.want, r.news())
		}
	})
}

// The rules hide jobs by label, by id and wholly, and keep changing.
func TestNoJobWaitsForAWorkerThatCouldTakeIt(t *testing.T) {
	for seed := range uint64(20) {
		rigged(t, func(r *rig) {
			rng, hidden := rand.New(rand.NewPCG(seed, 0)), map[string]bool{}
			oneOf := func(all []string) string { return all[rng.IntN(len(all))] }
			workers, labels, ids := []string{"a1", "b1", "c2", "d3"}, []string{"", "p", "q", "r"}, numbered("#", 6)
			r.sees = func(worker string, it pubsub.Item) bool {
				return (it.Label == "" || !hidden[worker+it.Label]) && !hidden[worker+it.ID[len(it.ID)-1:]]
			}
			for range 20 {
				hidden[oneOf(workers)+oneOf(slices.Concat(labels, labels, ids))] = true
			}
			joined, jobs := map[string]bool{}, map[string]bool{}
			for step := range 200 {
				id := oneOf(labels) + ":" + oneOf(ids)
				var j ledger.Job
				r.do(func(_ *pubsub.Tx, l *ledger.Ledger) { j, _ = l.Job(id) })
				switch op, w := rng.IntN(20), oneOf(workers); {
				case op < 6 && j.State != ledger.Locked:
					jobs[id] = true
					r.publish(id)
				case op < 12 && jobs[id]:
					delete(jobs, id)
					r.finish(id)
				case op < 16 && j.State == ledger.Locked:
					r.move(id, ledger.Delayed, time.Second)
				case op == 16:
					time.Sleep(time.Second)
					r.wake()
				case op == 17 && !joined[w]:
					joined[w] = true
					r.join(w)
				case op == 18:
					rule := w + oneOf(slices.Concat(labels, ids))
					hidden[rule], r.barred[w] = !hidden[rule], rng.IntN(8) == 0
					r.do(func(_ *pubsub.Tx, l *ledger.Ledger) { l.ReviewEntity(jid(w)) })
				}
				require.Empty(r.t, r.faults(slices.Collect(maps.Keys(joined))), "seed %d, step %d", seed, step)
			}
		})
	}
}

// faults compares the ledger with what follows from the rules.
func (r *rig) faults(workers []string) (faults []string) {
	require.NoError(r.t, r.update(func(tx *pubsub.Tx) error {
		l, waiting := ledger.Open(tx, &r.rules), []string(nil)
		for it := range tx.Items(pubsub.ItemQuery{}) {
			j, _ := l.Job(it.ID)
			if j.State == ledger.Waiting {
				waiting = append(waiting, it.ID)
			}
			for _, w := range workers {
				may, room := !r.barred[w] && r.sees(w, it), len(slices.Collect(l.Held(jid(w)))) < int(w[1]-'0')
				if j.State == ledger.Waiting && may && room {
					faults = append(faults, w+" could take "+it.ID)
				}
				if j.State == ledger.Locked && !may && slices.Equal(j.Holders, []wire.JID{jid(w)}) {
					faults = append(faults, w+" may not hold "+it.ID)
				}
			}
		}
		if oldest, _ := l.Oldest(); l.Count(ledger.Waiting) != len(waiting) || (len(waiting) > 0 && oldest.ID != waiting[0]) {
			faults = append(faults, fmt.Sprint(l.Count(ledger.Waiting), " from ", oldest.ID, " are counted for ", strings.Join(waiting, " ")))
		}
		if l.Damaged() {
			faults = append(faults, "the records are damaged")
		}
		return nil
	}))
	return faults
}
