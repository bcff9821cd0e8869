package queue_test

import (
	"context"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

func account(user string) wire.JID { return wire.MustParseJID(user + "@example.org") }

func (h hand) isShutOut(id string) {
	h.t.Helper()
	for _, verb := range []queue.Verb{queue.Retract, queue.Unlock, queue.Extend} {
		require.ErrorIs(h.t, h.ask(verb, id), wire.Forbidden, verb)
	}
}

func TestLocksEndWithAnAdministratorsRights(t *testing.T) {
	for _, unsubscribes := range []bool{false, true} {
		teststore.Each(t, func(t *testing.T, store pubsub.Store) {
			f := newFixture(t, store, queue.Policy{LockTimeout: time.Hour}, queue.Extension(), pubsub.WithAdmins(account("admin")))
			require.NoError(t, f.Node.Configure(t.Context(), wire.TextField("pubsub#access_model", "whitelist")))
			admin := f.hand("admin", 2)
			f.publish("a")
			other := f.hand("owner", 2)
			if unsubscribes {
				require.NoError(t, admin.Unsubscribe(t.Context()))
			}
			f.Restart(queue.Extension())
			admin.isShutOut("a")
			f.publish("b")
			assert.ElementsMatch(t, []string{"+a#2", "+b#1"}, other.news())
			assert.Equal(t, []string{"+a#1", "-a#1"}, admin.news())
		})
	}
}

func TestLocksEndWhenANewExtensionHidesTheJob(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		f := newFixture(t, nil, queue.Policy{LockTimeout: time.Hour})
		plain := f.hand("plain", 1)
		f.publish("a")
		cleared := f.hand("cleared", 1)
		f.Restart(queue.Extension(), pubsub.Extension{Name: "secrecy", Visible: func(_ *pubsub.Tx, viewer wire.JID, _ pubsub.Item) bool {
			return viewer.Local() != "plain"
		}})
		for _, verb := range []queue.Verb{queue.Retract, queue.Unlock, queue.Extend} {
			require.ErrorIs(t, plain.ask(verb, "a"), wire.ItemNotFound, verb)
		}
		time.Sleep(10 * time.Second)
		assert.Equal(t, []string{"+a#2"}, cleared.news())
	})
}

// roster is every account's.
type roster struct{ sync.Map }

func (r *roster) Contacts(context.Context, wire.JID) (contacts []pubsub.Contact, _ error) {
	for user := range r.Range {
		contacts = append(contacts, pubsub.Contact{JID: account(user.(string))})
	}
	return contacts, nil
}

func TestLocksFollowARoster(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var contacts roster
		contacts.Store("one", nil)
		contacts.Store("two", nil)
		f := newFixture(t, nil, queue.Policy{LockTimeout: time.Hour}, queue.Extension(), pubsub.WithRosters(&contacts))
		require.NoError(t, f.Node.Configure(t.Context(), wire.TextField("pubsub#access_model", "presence")))
		one := f.hand("one", 1)
		f.publish("a")
		two := f.hand("two", 1)
		synctest.Wait()

		contacts.Delete("one")
		one.isShutOut("a")
		time.Sleep(10 * time.Second)
		assert.Equal(t, []string{"+a#2"}, two.news())
		f.publish("b")
		assert.Equal(t, []string{"+a#1", "-a#1"}, one.news())

		contacts.Store("one", nil)
		time.Sleep(10 * time.Second)
		assert.Equal(t, []string{"+b#1"}, one.news())
	})
}

func TestAQueueOverALoweredLimit(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		ctx, f := t.Context(), newFixture(t, store, queue.Policy{})
		w := f.hand("w", 1)
		f.publish(numbered("", 8)...)
		f.Restart(queue.Extension(), pubsub.WithLimits(pubsub.Limits{ItemsPerNode: 5}))
		time.Sleep(queue.DefaultLockTimeout)
		require.NoError(t, f.Node.Configure(ctx, wire.TextField("pubsub#title", "Jobs")))
		require.ErrorIs(t, f.Node.Configure(ctx, wire.IntField("pubsub#max_items", 4)), wire.NotAcceptable)
		f.publish("7")
		assert.Equal(t, queue.Stats{Waiting: 7, Locked: 1, Workers: 1}, f.stats())
		for _, id := range numbered("", 4) {
			_, err := f.Node.Publish(ctx, task("new"))
			require.ErrorIs(t, err, wire.Conflict)
			require.NoError(t, w.ask(queue.Retract, id))
		}
		f.publish("new")
	})
}

func TestABareJIDsResourceSurvivesAnAdministratorAndARestart(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		ctx, f := t.Context(), newFixture(t, store, queue.Policy{}, queue.Extension(), pubsub.WithAdmins(account("admin")))
		one, two := f.Client("w@example.org/one"), f.Client("w@example.org/two")
		_, err := one.Node(f.Address, "jobs").SubscribeAs(ctx, account("w"), wire.IntField(queue.FieldRequests, 1))
		require.NoError(t, err)
		f.publish("a")
		admin := f.Client("admin@example.org/x").Node(f.Address, "jobs")
		require.NoError(t, admin.SetOptions(ctx, account("w"), wire.IntField(queue.FieldRequests, 2)))
		f.Restart()
		gone := wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, To: f.Address}
		require.NoError(t, two.Send(ctx, gone))
		assert.Equal(t, queue.Stats{Locked: 1, Workers: 1}, f.stats())
		require.NoError(t, one.Send(ctx, gone))
		assert.Equal(t, queue.Stats{Waiting: 1}, f.stats())
	})
}

func TestASubscriptionMadeAnewWithoutTheExtensionHasNoResource(t *testing.T) {
	teststore.Each(t, func(t *testing.T, store pubsub.Store) {
		ctx, f := t.Context(), newFixture(t, store, queue.Policy{}, queue.Extension())
		one, two := f.Client("w@example.org/one"), f.Client("w@example.org/two")
		_, err := one.Node(f.Address, "jobs").SubscribeAs(ctx, account("w"), wire.IntField(queue.FieldRequests, 1))
		require.NoError(t, err)

		f.Restart(pubsub.WithLimits(pubsub.Limits{}))
		node := two.Node(f.Address, "jobs")
		require.NoError(t, node.UnsubscribeAs(ctx, account("w")))
		_, err = node.SubscribeAs(ctx, account("w"))
		require.NoError(t, err)

		f.Restart(queue.Extension())
		require.NoError(t, one.Send(ctx, wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, To: f.Address}))
		assert.NoError(t, node.UnsubscribeAs(ctx, account("w")), "it is still subscribed")
	})
}
