package client_test

import (
	"context"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// parrot is a service that gives one answer to everything.
type parrot struct {
	answer  *wire.Element
	replies chan wire.Stanza
}

func (p parrot) Send(_ context.Context, s wire.Stanza) error {
	p.replies <- s.Result(p.answer)
	return nil
}

func (p parrot) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case s := <-p.replies:
		return s, nil
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}

// FuzzReplies holds that whatever a service says, each call ends and none panics.
func FuzzReplies(f *testing.F) {
	const (
		form = `<x xmlns='jabber:x:data' type='form'><field var='FORM_TYPE'><value>` + wire.NSPubSub +
			`#subscribe_authorization</value></field><field var='pubsub#subscriber_jid'><value>a@b</value></field></x>`
		page    = `<set xmlns='` + wire.NSRSM + `'><first index='0'>a</first><last>a</last><count>9</count></set>`
		members = `<subscriptions node='n'><subscription jid='a@b' subscription='pending'/></subscriptions>` +
			`<affiliations><affiliation node='n' jid='a@b' affiliation='owner'/></affiliations>`
		items = `<items node='n'><item id='a' publisher='a@b'><p/></item><retract id='b'/></items>`
	)
	f.Add(form)
	f.Add(`<pubsub xmlns='` + wire.NSPubSub + `'>` + items + members + page + `<publish><item id='a'/></publish><create node='n'/>` +
		`<subscription jid='a@b' subscription='subscribed'/><options>` + form + `</options></pubsub>`)
	f.Add(`<pubsub xmlns='` + wire.NSOwner + `'>` + members + page + `<configure>` + form + `</configure></pubsub>`)
	f.Add(`<query xmlns='` + wire.NSDiscoInfo + `'><identity category='c' type='t'/><feature var='f'/>` + form + `</query>`)
	f.Add(`<query xmlns='` + wire.NSDiscoItems + `'><item jid='a@b' node='n'/>` + page + `</query>`)
	for _, body := range []string{items, `<delete node='n'><redirect uri='u'/></delete>`, `<configuration node='n'>` + form + `</configuration>`} {
		f.Add(`<event xmlns='` + wire.NSEvent + `'>` + body + `</event>`)
	}
	f.Fuzz(func(t *testing.T, text string) {
		answer, err := wire.Parse(text)
		if err != nil {
			return
		}
		if event, ok := client.DecodeEvent(wire.Stanza{Kind: wire.Message, From: service, Payload: []wire.Content{answer}}); ok {
			require.NotEmpty(t, event.Kind)
		}
		c := client.New(parrot{answer, make(chan wire.Stanza, 1)}, self)
		defer c.Close()
		ctx, n := t.Context(), c.Node(service, "n")
		_, _ = c.CreateInstant(ctx, service)
		_, _ = n.Publish(ctx, client.Item{})
		_, _ = n.Item(ctx, "a")
		_, _ = n.Info(ctx)
		_, _ = n.Config(ctx)
		_, _ = n.Options(ctx, self)
		_, _ = n.Subscribe(ctx)
		_, _ = n.Subscriptions(ctx)
		_, _ = n.OwnSubscriptions(ctx)
		_, _ = n.Affiliations(ctx)
		_, _ = n.OwnAffiliations(ctx)
		left := 2 * len(text)
		for range n.AllItems(ctx) { //nolint:errcheck // Only that it ends matters.
			left--
			require.Positive(t, left, "paging goes on for ever")
		}
		for range n.AllEntries(ctx) { //nolint:errcheck // Only that it ends matters.
			left--
			require.Positive(t, left, "paging goes on for ever")
		}
	})
}
