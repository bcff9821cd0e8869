package sched_test

import (
	"context"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

type job struct {
	name   string
	ticket sched.Ticket[string]
}

func (j *job) Ticket() *sched.Ticket[string] { return &j.ticket }

type (
	queue = sched.Queue[string, *job]
	lease = sched.Lease[string, *job]
)

// newJob makes a job whose sender is the first letter of its name.
func newJob(name string, keys ...string) *job {
	return &job{name, sched.Ticket[string]{Sender: wire.MustParseJID(name[:1] + "@example.org/r"), Account: name[:1], Keys: keys, Write: true}}
}

func submit(t *testing.T, q *queue, jobs ...*job) {
	t.Helper()
	for _, j := range jobs {
		require.NoError(t, q.Submit(t.Context(), j, 0))
	}
}

func names(l *lease) string {
	var all []string
	for _, j := range l.Jobs {
		all = append(all, j.name)
	}
	return strings.Join(all, " ")
}

func TestBatchTakesWhatWaitsUpToItsSize(t *testing.T) {
	q := sched.New[string, *job](2)
	submit(t, q, newJob("a1", "x"), newJob("b1", "y"), newJob("c1", "z"))
	first := q.Next()
	assert.Equal(t, "a1 b1", names(first))
	assert.ElementsMatch(t, []string{"x", "y"}, first.Keys())
	assert.True(t, first.Writes())
	assert.Equal(t, "c1", names(q.Next()))
}

func TestBatchesShareNoKeyAndNoSender(t *testing.T) {
	q := sched.New[string, *job](10)
	submit(t, q, newJob("a1", "x"))
	running := q.Next()
	submit(t, q, newJob("a2", "y"), newJob("b1", "x"), newJob("b2", "z"), newJob("c1", "w"))
	assert.Equal(t, "c1", names(q.Next()))
	q.Finish(running, nil)
	assert.Equal(t, "a2 b1 b2", names(q.Next()))
}

func TestUnfinishedJobsComeFirst(t *testing.T) {
	q := sched.New[string, *job](10)
	submit(t, q, newJob("a1", "x"), newJob("a2", "x"))
	l := q.Next()
	submit(t, q, newJob("a3", "x"))
	q.Finish(l, l.Jobs[1:])
	assert.Equal(t, "a2 a3", names(q.Next()))
}

func TestJobApartSharesNoBatchWithWrites(t *testing.T) {
	q := sched.New[string, *job](10)
	read := newJob("b1", "y")
	read.ticket.Write, read.ticket.Apart = false, true
	submit(t, q, newJob("a1", "x"), read)
	assert.Equal(t, "a1", names(q.Next()))
	assert.False(t, q.Next().Writes())
}

func TestRepeatIsDroppedOnlyRightAfterItsLike(t *testing.T) {
	q := sched.New[string, *job](10)
	repeat := func(name string) *job {
		j := newJob(name, "x")
		j.ticket.Repeat = "gone"
		return j
	}
	submit(t, q, repeat("a1"), repeat("b1"), repeat("a2"), newJob("a3", "x"), repeat("a4"))
	assert.Equal(t, "a1 b1 a3 a4", names(q.Next()))
}

func TestRoomIsHeldUntilTheJobEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		q, large := sched.New[string, *job](10), newJob("a1", "x")
		require.NoError(t, q.Submit(t.Context(), large, 2*sched.Capacity))
		l := q.Next()

		ctx, cancel := context.WithTimeout(t.Context(), time.Hour)
		defer cancel()
		require.ErrorIs(t, q.Submit(ctx, newJob("a2", "x"), 0), context.DeadlineExceeded)
		require.ErrorIs(t, q.Drain(ctx), context.DeadlineExceeded)

		q.Finish(l, nil)
		require.NoError(t, q.Drain(t.Context()))
	})
}

func TestCloseRefusesWorkAndStopEndsTheWorkers(t *testing.T) {
	q := sched.New[string, *job](10)
	submit(t, q, newJob("a1", "x"))
	q.Close()
	require.ErrorIs(t, q.Submit(t.Context(), newJob("a2", "x"), 0), sched.ErrClosed)
	require.ErrorIs(t, q.Do(t.Context(), 0, func() { t.Error("it ran") }), sched.ErrClosed)
	assert.Equal(t, "a1", names(q.Next()))
	q.Stop()
	assert.Nil(t, q.Next())
}
