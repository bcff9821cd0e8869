package sched_test

import (
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
)

// run serves the next lease as a worker would, with jobs of a cost, and names those that ran.
func run(q *queue, cost int) string {
	l := q.Next()
	n := min(len(l.Jobs), (l.Budget+cost-1)/cost)
	for _, j := range l.Jobs[:n] {
		j.ticket.Cost = cost
	}
	ran := names(&lease{Jobs: l.Jobs[:n]})
	q.Finish(l, l.Jobs[n:])
	return ran
}

func flood(t *testing.T, q *queue, account string, n int, key string) {
	t.Helper()
	for i := range n {
		submit(t, q, newJob(fmt.Sprint(account, i), key))
	}
}

func TestCostlyAccountsTakeTurnsAndLetOthersPass(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := sched.New[string, *job](10)
		flood(t, q, "a", 3, "x")
		flood(t, q, "b", 3, "x")
		assert.Equal(t, "a0", run(q, sched.Turn))
		assert.Equal(t, "b0", run(q, sched.Turn))
		submit(t, q, newJob("c0", "x"))
		assert.Equal(t, "c0", run(q, 1))
		assert.Equal(t, []string{"a1", "b1", "a2", "b2"}, []string{run(q, sched.Turn), run(q, sched.Turn), run(q, sched.Turn), run(q, sched.Turn)})
	})
}

func TestCheapFloodIsOvertakenOnlyOnOtherKeys(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := sched.New[string, *job](100)
		submit(t, q, newJob("c", "y"))
		run(q, 1)
		flood(t, q, "a", 101, "x")
		run(q, 50)
		flood(t, q, "a", 199, "x")
		run(q, 50)
		submit(t, q, newJob("b0", "x"), newJob("c0", "y"))
		assert.Equal(t, "c0", run(q, 1))
		assert.NotContains(t, run(q, 50), "b0")
		assert.Equal(t, "b0", run(q, 1))
	})
}

func TestHeavyAccountsRestWhileALightOneKeepsAsking(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := sched.New[string, *job](10)
		flood(t, q, "a", 20, "x")
		served := make(chan struct{})
		go func() {
			for l := q.Next(); l != nil; l = q.Next() {
				j := l.Jobs[0]
				if j.name == "b" {
					q.Finish(l, l.Jobs[1:])
					served <- struct{}{}
					continue
				}
				time.Sleep(50 * time.Millisecond)
				j.ticket.Cost = sched.Turn
				q.Finish(l, l.Jobs[1:])
			}
		}()
		requests := 0
		for began := time.Now(); time.Since(began) < time.Second; requests++ {
			submit(t, q, newJob("b", "y"))
			<-served
			time.Sleep(time.Millisecond)
		}
		assert.InDelta(t, 500, requests, 60, "half of what it would get alone")
		jobs, _ := q.Backlog()
		assert.InDelta(t, 10, jobs, 2, "and so does the heavy account")

		began := time.Now()
		require.NoError(t, q.Drain(t.Context()))
		assert.LessOrEqual(t, time.Since(began), time.Duration(jobs)*50*time.Millisecond+2*time.Millisecond, "alone it does not rest")
		q.Stop()
	})
}

func TestSlowAccountLeavesRoomAndIsRefusedAtLast(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q := sched.New[string, *job](10)
		submit(t, q, newJob("b0", "y"))
		flood(t, q, "a", 1000, "x")
		run(q, sched.Turn)
		run(q, sched.Turn)
		accepted := 0
		for ; ; accepted++ {
			j := newJob("a", "x")
			j.ticket.Refusable = true
			if err := q.Submit(t.Context(), j, 0); err != nil {
				require.ErrorIs(t, err, sched.ErrBusy)
				break
			}
		}
		assert.Greater(t, accepted, 5000)
		flood(t, q, "c", 1024, "z") // all of the common room is free
	})
}

func TestOutputHoldsBackOnlyItsAccountsWrites(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, first, second := sched.New[string, *job](10), &job{name: "first"}, &job{name: "second"}
		submit(t, q, newJob("a0", "x"))
		l := q.Next()
		q.Owe(first, "x", l.Jobs[0])
		q.Finish(l, nil)

		submit(t, q, newJob("a1", "x", "root"), newJob("b0", "x", "root"))
		l = q.Next()
		require.Equal(t, "first", names(l))
		q.Finish(l, l.Jobs)

		l = q.Next()
		require.Equal(t, "b0", names(l))
		assert.Equal(t, []*job{first}, q.Owed("x"))
		q.Owe(second, "x", l.Jobs[0])
		q.Finish(l, nil)

		assert.Equal(t, "first", run(q, 1))
		assert.ElementsMatch(t, []string{"a1", "second"}, []string{run(q, 1), run(q, 1)})
		assert.Empty(t, q.Owed("x"))
		require.NoError(t, q.Drain(t.Context()))
	})
}

func TestLongReadHoldsOnlyItsSender(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, long := sched.New[string, *job](10), newJob("a0", "x")
		long.ticket.Mode, long.ticket.Write = sched.Aside, false
		submit(t, q, long, newJob("a1", "x"), newJob("b0", "x"))
		aside := q.Next()
		require.Equal(t, "a0", names(aside))
		assert.Equal(t, "b0", run(q, 1))
		q.Finish(aside, nil)
		assert.Equal(t, "a1", run(q, 1))
	})
}

// TestEverySendersJobsRunInOrder mixes all lanes and modes, with two leases out at a time.
func TestEverySendersJobsRunInOrder(t *testing.T) {
	for seed := range uint64(12) {
		synctest.Test(t, func(t *testing.T) {
			q, rng := sched.New[string, *job](16), rand.New(rand.NewPCG(seed, 0))
			costs := map[byte]int{'a': 5, 'b': 100, 'c': 200, 'd': 3000}
			sent, ran := map[byte][]string{}, map[byte][]string{}
			leases := make(chan *lease, 2)
			go func() {
				for l := q.Next(); l != nil; l = q.Next() {
					leases <- l
				}
			}()
			defer q.Stop()
			serve := func(l *lease) {
				n := 1 + rng.IntN(len(l.Jobs))
				for i, j := range l.Jobs[:n] {
					j.ticket.Long = false
					switch {
					case i == n-1 && rng.IntN(10) == 0:
						j.ticket.Long, n = l.Mode != sched.Output, n-1
						if j.ticket.Long && rng.IntN(2) == 0 {
							j.ticket.Mode = sched.Aside
						}
						continue
					case l.Mode == sched.Output:
						continue
					case l.Mode == sched.Batched && rng.IntN(30) == 0:
						q.Owe(&job{}, j.ticket.Keys[0], j)
					}
					j.ticket.Cost, ran[j.name[0]] = costs[j.name[0]], append(ran[j.name[0]], j.name)
				}
				q.Finish(l, slices.Clone(l.Jobs[n:]))
			}
			for i := 0; ; {
				for range rng.IntN(40) {
					if i++; i < 800 {
						j := newJob(fmt.Sprint(string("abbbccd"[rng.IntN(7)]), i), string("xyzuvw"[rng.IntN(6)]))
						sent[j.name[0]] = append(sent[j.name[0]], j.name)
						submit(t, q, j)
					}
					synctest.Wait()
				}
				if jobs, output := q.Backlog(); jobs+output > 0 {
					serve(<-leases)
				} else if i >= 800 {
					break
				}
			}
			require.Equal(t, sent, ran, "seed %d", seed)
			require.NoError(t, q.Drain(t.Context()))
		})
	}
}
