package integration

import (
	"fmt"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

// goldQueue is a queue that is also a topic. Anybody may publish, and only the owner and
// the user gold are granted the token gold.
type goldQueue struct {
	t     *testing.T
	h     *pubsubtest.Harness
	owner *queueUser
}

// queueUser is a connection that notes what it is told of jobs.
type queueUser struct {
	*client.Node
	t     *testing.T
	mu    sync.Mutex
	heard []string
}

func grants(users ...string) wire.Field {
	f := wire.Field{Var: gap.FieldGrant}
	for _, user := range append(users, "owner") {
		f.Values = append(f.Values, "gold "+user+"@example.org")
	}
	return f
}

func withGoldQueue(t *testing.T, test func(*testing.T, goldQueue)) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		q := goldQueue{t: t, h: pubsubtest.New(t, store, queue.Extension(), gap.Extension(), seq.Extension())}
		q.owner = q.user("owner")
		require.NoError(t, queue.Manager{Node: q.owner.Node}.Create(t.Context(), queue.Policy{LockTimeout: time.Hour},
			grants("gold"), wire.IntField(gap.FieldJournal, 100), wire.TextField("pubsub#publish_model", "open")))
		test(t, q)
	})
}

func (q goldQueue) user(name string) *queueUser {
	u := &queueUser{Node: q.h.Client(name+"@example.org/x").Node(q.h.Address, "jobs"), t: q.t}
	u.Client().Observe(client.Observer{Message: func(st wire.Stanza) {
		notices, _ := queue.DecodeNotices(st)
		u.mu.Lock()
		defer u.mu.Unlock()
		for _, n := range notices {
			if n.Node == "jobs" {
				u.heard = append(u.heard, fmt.Sprintf("%c%s#%d", " +=-"[n.Kind], n.Item.ID, n.Attempt))
			}
		}
	}})
	return u
}

func (q goldQueue) stats() queue.Stats {
	synctest.Wait()
	s, err := queue.Manager{Node: q.owner.Node}.Stats(q.t.Context())
	require.NoError(q.t, err)
	return s
}

func (u *queueUser) works() *queueUser {
	_, err := u.Subscribe(u.t.Context(), wire.IntField(queue.FieldRequests, 1))
	require.NoError(u.t, err)
	return u
}

func (u *queueUser) posts(token string, ids ...string) {
	u.t.Helper()
	for _, id := range ids {
		_, err := u.Publish(u.t.Context(), noteItem(id, "job"), wire.TextField(gap.FieldToken, token))
		require.NoError(u.t, err)
	}
}

func (u *queueUser) asks(verb queue.Verb, id string) error {
	r := queue.Request{Verb: verb, Node: "jobs", IDs: []string{id}}
	_, err := u.Client().Do(u.t.Context(), wire.Stanza{Type: wire.TypeSet, To: u.Service(), Payload: []wire.Content{r.Element()}})
	return err
}

// news gives "+id#attempt" for a delivery, "-…" for an unlock and "=…" for a delete.
func (u *queueUser) news() string {
	synctest.Wait()
	u.mu.Lock()
	defer u.mu.Unlock()
	defer func() { u.heard = nil }()
	return strings.Join(u.heard, " ")
}

func TestQueueGivesATokensJobsToItsWorkerAtOnce(t *testing.T) {
	withGoldQueue(t, func(t *testing.T, q goldQueue) {
		plain := q.user("plain").works()
		for i := range 70 {
			q.user("idle" + strconv.Itoa(i)).works()
		}
		q.owner.posts("gold", "a", "b", "c")
		q.owner.posts("", "open")
		assert.Equal(t, "+open#1", plain.news())
		assert.Equal(t, queue.Stats{Waiting: 3, Locked: 1, Workers: 71}, q.stats())

		gold := q.user("gold").works()
		assert.Equal(t, "+a#1", gold.news())
		require.NoError(t, gold.asks(queue.Retract, "a"))
		assert.Equal(t, "=a#1 +b#1", gold.news())

		late := q.user("late").works()
		require.NoError(t, q.owner.Configure(t.Context(), grants("gold", "late")))
		assert.Equal(t, "+c#1", late.news())
	})
}

func TestQueueLocksEndWithTheToken(t *testing.T) {
	withGoldQueue(t, func(t *testing.T, q goldQueue) {
		gold, heir := q.user("gold").works(), q.user("heir").works()
		q.owner.posts("gold", "a", "b")
		require.NoError(t, q.owner.Configure(t.Context(), grants("heir")))
		assert.Equal(t, "+a#1 -a#1", gold.news())
		assert.Equal(t, "+a#2", heir.news())
		for _, verb := range []queue.Verb{queue.Retract, queue.Unlock, queue.Extend} {
			for _, id := range []string{"a", "b", "missing"} {
				require.ErrorIs(t, gold.asks(verb, id), wire.ItemNotFound, "%s %s", verb, id)
			}
		}
	})
}

func TestQueueJobTakesAnotherToken(t *testing.T) {
	withGoldQueue(t, func(t *testing.T, q goldQueue) {
		publisher, plain := q.user("publisher"), q.user("plain").works()
		publisher.posts("", "a", "b")
		require.NoError(t, plain.Unsubscribe(t.Context()))
		require.NoError(t, plain.asks(queue.Unlock, "a"))
		publisher.posts("gold", "a", "b")
		_, err := plain.Publish(t.Context(), noteItem("a", "mine"))
		require.ErrorIs(t, err, wire.Forbidden)
		assert.Equal(t, "+a#1 -a#1", plain.works().news())
		assert.Equal(t, "+a#2", q.user("gold").works().news())

		publisher.posts("", "b")
		assert.Equal(t, "+b#1", plain.news())
		_, err = publisher.Publish(t.Context(), noteItem("b", "again"), wire.TextField(gap.FieldToken, "gold"))
		require.ErrorIs(t, err, wire.Conflict)
		assert.Equal(t, queue.Stats{Locked: 2, Workers: 2}, q.stats())
	})
}

func TestQueueJobsAreNotSweptAway(t *testing.T) {
	withGoldQueue(t, func(t *testing.T, q goldQueue) {
		image := gap.Publish{Type: gap.TypeImage}
		w := q.user("worker").works()
		w.posts("", "a")
		_, err := gap.Send(t.Context(), w.Node, image)
		require.ErrorIs(t, err, wire.Forbidden, "though it published the job and holds it")
		require.NoError(t, w.asks(queue.Retract, "a"))
		require.NoError(t, w.Unsubscribe(t.Context()))

		q.owner.works().posts("", "b")
		_, err = gap.Send(t.Context(), q.owner.Node, image)
		require.NoError(t, err)
		assert.Equal(t, "+b#1 -b#1", q.owner.news(), "that was no delete of a finished job")
	})
}

func TestQueueHandsOutNothingInTheMiddleOfAnImage(t *testing.T) {
	withGoldQueue(t, func(t *testing.T, q goldQueue) {
		w := q.user("worker").works()
		q.owner.posts("", "a", "b", "c")
		_, err := gap.Send(t.Context(), q.owner.Node, gap.Publish{Type: gap.TypeImage, Fields: []gap.Field{{ID: "c", Payload: noteItem("c", "new").Payload}}})
		require.NoError(t, err)
		assert.Equal(t, "+a#1 -a#1 +c#1", w.news())
	})
}
