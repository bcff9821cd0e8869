package ledger_test

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue/internal/ledger"
)

const lockTime = time.Minute

// rig is a ledger on a plain node, under the simplest rules. A worker's name ends in
// its credit, and holds the labels that it sees.
type rig struct {
	t        *testing.T
	h        *pubsubtest.Harness
	rules    ledger.Rules
	barred   map[string]bool
	unsteady bool
	sees     func(worker string, it pubsub.Item) bool
	asked    int      // calls of sees
	pending  []string // what the running transaction has told workers
	told     []string // as "worker+job" for a delivery and "worker-job" for a lock's end
}

func jid(name string) wire.JID { return wire.MustParseJID(name + "@example.org") }

func rigged(t *testing.T, test func(*rig)) {
	synctest.Test(t, func(t *testing.T) {
		labels := pubsub.Extension{Name: "labels", Labels: true, Visible: func(*pubsub.Tx, wire.JID, pubsub.Item) bool { return true }}
		r := &rig{t: t, h: pubsubtest.New(t, nil, labels), barred: map[string]bool{}}
		r.sees = func(worker string, it pubsub.Item) bool { return strings.Contains(worker, it.Label) }
		tell := func(j ledger.Job, sign string) {
			r.pending = append(r.pending, j.Holders[len(j.Holders)-1].Local()+sign+j.ID)
		}
		r.rules = ledger.Rules{
			Credit: func(sub pubsub.Subscription) int {
				name := sub.JID.Local()
				return int(name[len(name)-1] - '0')
			},
			Admits:   func(_ *pubsub.Tx, worker wire.JID, _ bool) bool { return !r.barred[worker.Local()] },
			Unsteady: func(*pubsub.Tx) bool { return r.unsteady },
			Sees: func(_ *pubsub.Tx, worker wire.JID, it pubsub.Item) bool {
				r.asked++
				return r.sees(worker.Local(), it)
			},
			Grant: func(tx *pubsub.Tx, l ledger.Lock, worker wire.JID) ledger.Lock {
				return ledger.Lock{State: ledger.Locked, Until: tx.Now().Add(lockTime), Attempt: l.Attempt + 1, Holders: []wire.JID{worker}}
			},
			Lapse:     func(_ *pubsub.Tx, l ledger.Lock) ledger.Lock { return waiting(l) },
			Delivered: func(_ *pubsub.Tx, j ledger.Job, _ pubsub.Item) { tell(j, "+") },
			Revoked:   func(_ *pubsub.Tx, j ledger.Job) { tell(j, "-") },
		}
		r.unseen(&pubsub.Change{Kind: pubsub.Create, Options: pubsub.Values{"pubsub#max_items": {"max"}}})
		test(r)
	})
}

func waiting(l ledger.Lock) ledger.Lock { return ledger.Lock{Attempt: l.Attempt, Holders: l.Holders} }

func (r *rig) update(fn func(*pubsub.Tx) error) error {
	err := r.h.Service().Update(r.t.Context(), pubsub.NodeKey{Service: r.h.Address, Node: "jobs"}, func(tx *pubsub.Tx) error {
		r.pending = nil
		return fn(tx)
	})
	r.told = append(r.told, r.pending...)
	return err
}

// unseen makes a change of which the ledger is not told.
func (r *rig) unseen(c *pubsub.Change) {
	r.t.Helper()
	require.NoError(r.t, r.update(func(tx *pubsub.Tx) error { return tx.Change(c) }))
}

// do is one hook: it syncs, calls fn and settles.
func (r *rig) do(fn func(*pubsub.Tx, *ledger.Ledger)) {
	r.t.Helper()
	require.NoError(r.t, r.update(func(tx *pubsub.Tx) error {
		l := ledger.Open(tx, &r.rules).Sync()
		fn(tx, l)
		return l.Settle()
	}))
}

func (r *rig) wake() { r.do(func(_ *pubsub.Tx, l *ledger.Ledger) { l.Advance() }) }

// news returns what workers were told since the last call.
func (r *rig) news() string {
	defer func() { r.told = nil }()
	return strings.Join(r.told, " ")
}

// The errors of the changes below fail their transactions, or else the tests' assertions.

func (r *rig) join(names ...string) {
	for _, name := range names {
		r.do(func(tx *pubsub.Tx, l *ledger.Ledger) {
			c := &pubsub.Change{Kind: pubsub.Subscribe, Subscription: pubsub.Subscription{JID: jid(name)}}
			_ = tx.Change(c)
			l.Enrol(c.Subscription)
		})
	}
}

// publish adds jobs. What an id has before a colon is its label.
func (r *rig) publish(ids ...string) {
	r.do(func(tx *pubsub.Tx, l *ledger.Ledger) {
		for _, id := range ids {
			c := &pubsub.Change{Kind: pubsub.Publish, Items: []pubsub.Item{{ID: id}}}
			if label, _, ok := strings.Cut(id, ":"); ok {
				c.Items[0].Label = label
			}
			_ = tx.Change(c)
			old, _ := l.Job(id)
			l.Admit(old, c.Items[0], waiting(old.Lock))
		}
	})
}

func (r *rig) finish(id string) {
	r.do(func(tx *pubsub.Tx, l *ledger.Ledger) {
		_ = tx.Change(&pubsub.Change{Kind: pubsub.Retract, Items: []pubsub.Item{{ID: id}}})
		j, _ := l.Job(id)
		l.Forget(j)
	})
}

func (r *rig) move(id string, state ledger.State, lasts time.Duration) {
	r.do(func(tx *pubsub.Tx, l *ledger.Ledger) {
		j, _ := l.Job(id)
		to := waiting(j.Lock)
		if to.State = state; lasts > 0 {
			to.Until = tx.Now().Add(lasts)
		}
		l.Move(j, to)
	})
}

// counts returns the number of jobs in each state, and the oldest that waits.
func (r *rig) counts() (text string) {
	r.do(func(_ *pubsub.Tx, l *ledger.Ledger) {
		oldest, _ := l.Oldest()
		text = strings.TrimSpace(fmt.Sprint(l.Count(ledger.Waiting), l.Count(ledger.Delayed), l.Count(ledger.Locked), l.Count(ledger.Parked), " ", oldest.ID))
	})
	return text
}

func numbered(format string, n int) (names []string) {
	for i := range n {
		names = append(names, strings.ReplaceAll(format, "#", strconv.Itoa(i)))
	}
	return names
}

func TestWorkersTakeTurnsWithinTheirCredit(t *testing.T) {
	rigged(t, func(r *rig) {
		r.join("a2", "b1", "c0")
		r.publish("v", "w", "x", "y", "z")
		assert.Equal(r.t, "a2+v b1+w a2+x", r.news())
		assert.Equal(r.t, "2 0 3 0 y", r.counts())
		r.finish("w")
		assert.Equal(r.t, "b1+y", r.news())
	})
}

func TestAJobThatComesBackGoesFirstAndToAnother(t *testing.T) {
	rigged(t, func(r *rig) {
		r.join("a1")
		r.publish("x", "y")
		r.move("x", ledger.Waiting, 0)
		assert.Equal(r.t, "a1+x a1-x a1+x", r.news())
		r.join("b2")
		r.move("y", ledger.Waiting, 0)
		r.move("x", ledger.Waiting, 0)
		assert.Equal(r.t, "b2+y b2-y b2+y a1-x b2+x", r.news())
	})
}

func TestLocksAndDelaysLapse(t *testing.T) {
	rigged(t, func(r *rig) {
		r.join("a3")
		r.publish("x", "y", "z")
		r.move("y", ledger.Delayed, lockTime/2)
		r.move("z", ledger.Parked, 0)
		assert.Equal(r.t, "0 1 1 1", r.counts())
		r.news()
		for _, want := range []string{"a3+y", "a3-x a3+x", "a3-y a3+y"} {
			time.Sleep(lockTime/2 - time.Second)
			r.wake()
			assert.Empty(r.t, r.news())
			time.Sleep(time.Second)
			r.wake()
			assert.Equal(r.t, want, r.news())
		}
		r.do(func(_ *pubsub.Tx, l *ledger.Ledger) {
			parked := slices.Collect(l.Parked(0))
			if assert.Len(r.t, parked, 1) {
				assert.Empty(r.t, slices.Collect(l.Parked(parked[0].Revision)))
			}
		})
	})
}

func TestOneTransactionDoesBoundedWork(t *testing.T) {
	rigged(t, func(r *rig) {
		r.join(numbered("w#x9", 40)...)
		r.publish(numbered("#", 300)...)
		assert.Len(r.t, r.told, 256)
		r.wake()
		assert.Len(r.t, r.told, 300)
	})
}

func TestSyncCatchesUp(t *testing.T) {
	rigged(t, func(r *rig) {
		r.join("a1")
		r.publish("x", "y")
		r.unseen(&pubsub.Change{Kind: pubsub.Retract, Items: []pubsub.Item{{ID: "x"}}})
		r.unseen(&pubsub.Change{Kind: pubsub.Unsubscribe, Subscription: pubsub.Subscription{JID: jid("a1")}})
		r.unseen(&pubsub.Change{Kind: pubsub.Subscribe, Subscription: pubsub.Subscription{JID: jid("b2")}})
		r.wake()
		assert.Equal(r.t, "a1+x a1-x b2+y", r.news())
	})
}

func TestDropLeavesNoRecord(t *testing.T) {
	rigged(t, func(r *rig) {
		r.join("a1")
		r.publish("x", "y")
		require.NoError(r.t, r.update(func(tx *pubsub.Tx) error { return ledger.Open(tx, &r.rules).Drop() }))
		assert.Equal(r.t, "a1+x a1-x", r.news())
		require.NoError(r.t, r.update(func(tx *pubsub.Tx) error {
			for _, space := range []string{"queue", "queue.worker", "queue.job", "queue.index"} {
				for key := range tx.Space(space).Scan(pubsub.RecordQuery{}) {
					r.t.Errorf("%s still has %q", space, key)
				}
			}
			return nil
		}))
	})
}

func TestADamagedRecordIsMadeAnew(t *testing.T) {
	rigged(t, func(r *rig) {
		require.NoError(r.t, r.update(func(tx *pubsub.Tx) error {
			tx.Buffer("queue").Put("head", "short")
			l := ledger.Open(tx, &r.rules)
			assert.True(r.t, l.Damaged())
			err := l.Settle()
			l = ledger.Open(tx, &r.rules)
			l.Verify()
			assert.False(r.t, l.Damaged())
			return err
		}))
	})
}

func TestRewindBringsLocksForward(t *testing.T) {
	rigged(t, func(r *rig) {
		r.join("a1")
		r.publish("x")
		r.do(func(tx *pubsub.Tx, l *ledger.Ledger) {
			l.Rewind(func(ledger.Lock) time.Time { return tx.Now().Add(time.Second) })
		})
		time.Sleep(time.Second)
		r.wake()
		assert.Equal(r.t, "a1+x a1-x a1+x", r.news())
	})
}
