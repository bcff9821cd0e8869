package pubsub_test

import (
	"fmt"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func (r *rig) presence(from, typ string) {
	r.tb.Helper()
	st := wire.Stanza{Kind: wire.Presence, Type: typ, From: wire.MustParseJID(from), To: wire.MustParseJID(r.to)}
	require.NoError(r.tb, r.Handle(r.tb.Context(), st))
}

func TestProbeAsksEachPeerOnce(t *testing.T) {
	store := memory.New()
	before := newRig(t, store)
	var want []string
	for i := range 600 {
		peer := fmt.Sprintf("user%03d@example.org", i)
		before.presence(peer, "subscribed")
		if i%100 == 0 {
			before.presence(peer, "unsubscribed")
		} else {
			want = append(want, "probe "+peer)
		}
	}
	before.close()

	r := newRig(t, store)
	require.Empty(t, r.take())
	require.NoError(t, r.Probe(t.Context(), wire.MustParseJID(service)))
	var got []string
	for _, st := range r.take() {
		got = append(got, st.Type+" "+st.To.String())
	}
	assert.Equal(t, want, got)
}

func TestOnlyTheAnswerToAProbeSaysThatAnAccountIsOffline(t *testing.T) {
	const account = "alice@example.org"
	r := newRig(t, memory.New())
	r.set(alice, create("n", "purge_offline=1", "tempsub=1"))
	r.set(alice, publish("n", "a", ""))
	r.set(alice, subscribe("n", alice))

	r.presence(account, "subscribe")
	r.presence(account, wire.TypeUnavailable) // as Prosody acknowledges the service's request
	assert.Equal(t, []string{"a"}, r.ids("n"))

	r.presence(account, "subscribed")
	r.presence(account, wire.TypeUnavailable)
	assert.Empty(t, r.ids("n"))
	assert.Equal(t, "unexpected-request not-subscribed", outcome(r.ask(alice, wire.TypeSet, user(`<unsubscribe node='n' jid='%s'/>`, alice))))
}

func TestInstancesDeliverByOneAnothersPresence(t *testing.T) {
	store := sharedStore{memory.New()}
	a, b := newRig(t, store), newRig(t, store)
	a.set(alice, create("n", "presence_based_delivery=1", "send_last_published_item=never"))
	a.set(bob, subscribe("n", "bob@example.org"))
	for _, typ := range []string{"", wire.TypeUnavailable} {
		b.presence(bob, typ)
		b.take()
		a.set(alice, publish("n", "a", ""))
		assert.Equal(t, typ == "", len(a.events()) == 1, typ)
	}
}
