package integration

import (
	"fmt"
	"os/exec"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestSlixmppUsesTheService(t *testing.T) {
	const python = "/usr/bin/python3"
	testenv.Need(t, exec.Command(python, "-c", "import slixmpp").Run() == nil, "python3-slixmpp is not installed")
	ctx, s := startStack(t)
	script := exec.CommandContext(ctx, python, "testdata/slixmpp_client.py",
		s.prosody.ClientAddr, s.prosody.Account(t, "python"), testenv.ProsodyPassword, testenv.ProsodyComponent)
	var stderr strings.Builder
	script.Stderr = &stderr
	out, err := script.Output()
	require.NoError(t, err, "%s%s", out, &stderr)
	assert.Equal(t, `identity pubsub/service
title Weather
subscription subscribed
event mon {urn:test}sky some rain today
event tue {urn:test}sky some sun today
item mon {urn:test}sky some rain today
item tue {urn:test}sky some sun today
retracted mon
error item-not-found
`, string(out))
}

func TestSixteenBotsLoseNoIncrement(t *testing.T) {
	ctx, s := startStack(t)
	owner := s.node(t, "owner", "counter")
	require.NoError(t, owner.Create(ctx, wire.TextField("pubsub#publish_model", "open")))
	increment := func(current *wire.Element) (*wire.Element, error) {
		n, _ := strconv.Atoi(current.Text()) // zero at first
		return noteItem("", strconv.Itoa(n+1)).Payload, nil
	}

	var nodes []*client.Node
	for i := range 16 {
		nodes = append(nodes, s.node(t, fmt.Sprint("bot", i), "counter"))
	}
	var bots errgroup.Group
	for _, node := range nodes {
		bots.Go(func() (err error) {
			for i := 0; i < 50 && err == nil; i++ {
				_, err = cap.Update(ctx, node, "total", increment)
			}
			return err
		})
	}
	require.NoError(t, bots.Wait())
	total, err := owner.Item(ctx, "total")
	require.NoError(t, err)
	assert.Equal(t, "800", total.Payload.Text())
}

func TestTypedRequestsAndEvents(t *testing.T) {
	ctx, s := startStack(t)
	owner, reader := s.node(t, "owner", "news"), s.node(t, "reader", "news")
	ownerEvents, events := owner.Events(), reader.Events()
	readerJID := reader.Client().Self()

	require.NoError(t, owner.Create(ctx, wire.TextField("pubsub#access_model", "authorize"),
		wire.BoolField("pubsub#notify_config", true), wire.BoolField("pubsub#notify_retract", true)))
	sub, err := reader.Subscribe(ctx)
	require.NoError(t, err)
	assert.Equal(t, client.Pending, sub.State)
	require.NoError(t, owner.Approve(ctx, awaitEvent(ctx, t, ownerEvents, client.EventApproval).Subscription, true))
	approved := []client.Subscription{{Node: "news", JID: readerJID, State: client.Subscribed}}
	assert.Equal(t, approved[0], awaitEvent(ctx, t, events, client.EventSubscription).Subscription)
	subs, err := owner.Subscriptions(ctx)
	require.NoError(t, err)
	assert.Equal(t, approved, subs)
	subs, err = reader.Client().Node(serviceJID, "").OwnSubscriptions(ctx)
	require.NoError(t, err)
	assert.Equal(t, approved, subs)

	require.NoError(t, reader.SetOptions(ctx, readerJID, wire.BoolField("pubsub#deliver", true)))
	options, err := reader.Options(ctx, readerJID)
	require.NoError(t, err)
	_, ok := options.Field("pubsub#deliver")
	assert.True(t, ok)

	require.NoError(t, owner.SetAffiliation(ctx, readerJID.Bare(), client.Member))
	member := client.Membership{Node: "news", JID: readerJID.Bare(), Affiliation: client.Member}
	affiliations, err := owner.Affiliations(ctx)
	require.NoError(t, err)
	assert.Contains(t, affiliations, member)
	affiliations, err = reader.OwnAffiliations(ctx)
	require.NoError(t, err)
	assert.Equal(t, []client.Membership{member}, affiliations)

	require.NoError(t, owner.Configure(ctx, wire.TextField("pubsub#title", "News")))
	awaitEvent(ctx, t, events, client.EventConfiguration)
	config, err := owner.Config(ctx)
	require.NoError(t, err)
	title, _ := config.Field("pubsub#title")
	assert.Equal(t, "News", title.Value())
	info, err := reader.Info(ctx)
	require.NoError(t, err)
	title, _ = info.Form(wire.NSPubSub + "#meta-data").Field("pubsub#title")
	assert.Equal(t, "News", title.Value())

	// Together these exceed what one result may hold.
	var ids []string
	for range 5 {
		published, err := owner.Publish(ctx, noteItem("", strings.Repeat("x", 150<<10)))
		require.NoError(t, err)
		item := awaitEvent(ctx, t, events, client.EventPublish).Items[0]
		assert.Equal(t, []string{item.ID}, published.IDs)
		assert.Equal(t, owner.Client().Self().Bare(), item.Publisher)
		ids = append(ids, item.ID)
	}
	assert.Equal(t, ids, storedIDs(ctx, t, reader))
	last, err := reader.Items(ctx, client.Query{Last: 1})
	require.NoError(t, err)
	require.Len(t, last.Items, 1)
	assert.Equal(t, ids[4], last.Items[0].ID)

	require.NoError(t, owner.Retract(ctx, ids[0]))
	assert.Equal(t, ids[:1], awaitEvent(ctx, t, events, client.EventRetract).Retracted)
	_, err = reader.Item(ctx, ids[0])
	require.ErrorIs(t, err, wire.ItemNotFound)
	require.NoError(t, owner.Purge(ctx))
	awaitEvent(ctx, t, events, client.EventPurge)
	require.NoError(t, reader.Unsubscribe(ctx))
	require.NoError(t, owner.SetSubscription(ctx, readerJID, client.Subscribed))

	successor, err := owner.Client().CreateInstant(ctx, serviceJID)
	require.NoError(t, err)
	require.NoError(t, owner.DeleteWithRedirect(ctx, "xmpp:example.test?;node=next"))
	assert.Equal(t, "xmpp:example.test?;node=next", awaitEvent(ctx, t, events, client.EventDelete).Redirect)
	var nodes []string
	for entry, err := range reader.Client().Node(serviceJID, "").AllEntries(ctx) {
		require.NoError(t, err)
		nodes = append(nodes, entry.Node)
	}
	assert.Equal(t, []string{successor.Name()}, nodes)
	require.NoError(t, successor.Delete(ctx))
	require.ErrorIs(t, successor.Purge(ctx), wire.ItemNotFound)
}
