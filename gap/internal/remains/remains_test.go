package remains_test

import (
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/gap/internal/remains"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestEachFollowerFindsItsShareUntilTheSweep(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := pubsubtest.New(t, nil, pubsub.Extension{Name: "sweeper", Due: func(root *pubsub.Tx) error {
			remains.Sweep(root)
			return nil
		}})
		jid := func(name string) wire.JID { return wire.MustParseJID(name + "@example.org/desk") }
		const published = 1100 // more than are kept
		var start uint64
		require.NoError(t, h.Service().Update(t.Context(), pubsub.NodeKey{Service: h.Address, Node: "t"}, func(tx *pubsub.Tx) error {
			if err := tx.Change(&pubsub.Change{Kind: pubsub.Create}); err != nil {
				return err
			}
			start = tx.Revision()
			for i := range published {
				if err := tx.Change(&pubsub.Change{Kind: pubsub.Publish}); err != nil {
					return err
				}
				e := journal.Entry{Seq: tx.Revision(), Fields: []journal.Field{{ID: strconv.Itoa(i + 1)}}}
				journal.Open(tx).Append(e, e.Seq-1, e.Seq, published)
			}
			for i, name := range []string{"struck", "all", "odd", "late", "barred"} {
				remains.Enrol(tx.Node(""), remains.Follower{Topic: "t", Subscriber: jid(name), Request: uint64(i)})
			}
			remains.Strike(tx.Node(""), remains.Follower{Topic: "t"})
			remains.Leave(tx, func(follower wire.JID) (remains.Share, bool) {
				return map[string]remains.Share{
					"odd":  {Sight: func(e *journal.Entry, field int) bool { return field == journal.OwnToken || (e.Seq-start)%2 == 1 }},
					"late": {Since: start + 1099},
				}[follower.Local()], follower.Local() != "barred"
			}, func(*journal.Entry) {})
			return nil
		}))
		// shown returns the ids that a follower is shown after the nth, or nil if it finds nothing.
		shown := func(name string, n uint64) (ids []string) {
			require.NoError(t, h.Service().View(t.Context(), pubsub.NodeKey{Service: h.Address}, func(root *pubsub.Tx) error {
				left, found := remains.Find(root, "t", jid(name), start+n)
				for at := start + n; found && at < left.End; at++ {
					if e, sees, ok := left.After(at); ok && sees(&e, journal.OwnToken) && sees(&e, 0) {
						ids = append(ids, e.Fields[0].ID)
					}
				}
				return nil
			}))
			return ids
		}
		assert.Len(t, shown("all", published-1024), 1024)
		assert.Nil(t, shown("all", published-1025))
		assert.Equal(t, []string{"1097", "1099"}, shown("odd", 1095))
		assert.Equal(t, []string{"1100"}, shown("late", 1099))
		for _, name := range []string{"late", "barred", "struck"} {
			assert.Nil(t, shown(name, 1098), name)
		}
		time.Sleep(remains.Life + time.Second)
		assert.Nil(t, shown("all", 1099))
	})
}
