package pubsub_test

import (
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

var stringprep = pubsub.WithAddressRules(wire.Stringprep)

// members lists a node's affiliations or subscriptions as "jid state".
func (r *rig) members(from, node, kind string) (lines []string) {
	r.tb.Helper()
	list := r.get(from, owner(`<%ss node='%s'/>`, kind, node)).First().Child(wire.NSOwner, kind+"s")
	for el := range list.Elements() {
		lines = append(lines, el.Attr("jid")+" "+el.Attr(kind))
	}
	return lines
}

func TestAnOutcastIsTheAccountThatTheHostMakes(t *testing.T) {
	for rules, strasse := range map[wire.AddressRules]string{wire.PRECIS: "ok", wire.Stringprep: "forbidden"} {
		r := newRig(t, memory.New(), pubsub.WithAddressRules(rules))
		r.set(alice, create("n"))
		r.set(alice, affiliate("n", "Straße@Example.org.", "outcast"))
		r.set(alice, affiliate("n", "Sun☀@example.org", "outcast"))
		assert.Equal(t, "forbidden", outcome(r.ask("straße@example.org/x", wire.TypeGet, fetch("n"))))
		assert.Equal(t, "forbidden", outcome(r.ask("sun☀@example.org/x", wire.TypeGet, fetch("n"))))
		assert.Equal(t, strasse, outcome(r.ask("strasse@example.org/x", wire.TypeGet, fetch("n"))))
	}
}

func TestAdminsAndSettingsFollowTheRules(t *testing.T) {
	r := newRig(t, memory.New(), pubsub.WithAdmins(wire.MustParseJID("straße@example.net")), stringprep)
	r.set("strasse@example.net/x", create("n", "contact=Groß☀@XN--bcher-kva.test"))
	assert.Contains(t, r.get("strasse@example.net/x", owner(`<configure node='n'/>`)).String(), ">gross☀@xn--bcher-kva.test<")
}

func TestRespellGivesStoredMembersToTheirAccounts(t *testing.T) {
	store, err := sqlite.Open(t.Context(), filepath.Join(t.TempDir(), "db"))
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, store.Close()) })
	const gross, weiss, unroutable = "groß@example.org/Ⅳ", "weiß@example.org/Ⅳ", "fuß@example.org/\ufffd"
	oneNode := pubsub.WithLimits(pubsub.Limits{NodesPerEntity: 1})

	old := newRig(t, store, oneNode)
	old.set(gross, create("n", "publish_model=open", "contact=groß@example.org"))
	old.set(weiss, publish("n", "mine", "text"))
	for _, jid := range []string{weiss, "weiss@example.org/IV", "strasse@example.org/x", unroutable} {
		old.set(jid, subscribe("n", jid))
	}
	for jid, affiliation := range map[string]string{"straße": "outcast", "strasse": "member", "gross": "outcast"} {
		old.set(gross, affiliate("n", jid+"@example.org", affiliation))
	}
	old.close()

	r := newRig(t, store, oneNode, stringprep)
	require.NoError(t, r.Respell(t.Context(), nodeKey("").Service))
	assert.Equal(t, []string{"strasse@example.org/x subscription none"}, r.events())
	assert.Equal(t, "forbidden", outcome(r.ask("strasse@example.org/x", wire.TypeGet, fetch("n"))))
	assert.Equal(t, []string{"gross@example.org owner", "strasse@example.org outcast"}, r.members(gross, "n", "affiliation"))
	assert.Equal(t, []string{"fuss@example.org/\ufffd subscribed", "weiss@example.org/IV subscribed"}, r.members(gross, "n", "subscription"))
	assert.NotContains(t, r.get(gross, disco(wire.NSDiscoInfo, "n")).String(), "ß")
	assert.Contains(t, r.get(gross, user(`<affiliations/>`)).String(), "owner")
	assert.Contains(t, r.get(weiss, user(`<subscriptions/>`)).String(), "weiss@example.org/IV")

	r.set(weiss, retract("n", "mine"))
	r.set(gross, owner(`<subscriptions node='n'><subscription jid='%s' subscription='none'/></subscriptions>`, unroutable))
	r.set(gross, affiliate("n", "straße@example.org", "none"))
	assert.Equal(t, []string{"weiss@example.org/IV subscribed"}, r.members(gross, "n", "subscription"))
	assert.Equal(t, []string{"gross@example.org owner"}, r.members(gross, "n", "affiliation"))
	assert.NotEqual(t, "ok", outcome(r.ask(gross, wire.TypeSet, create("second"))), "the node counts for its creator")
	r.set(gross, owner(`<delete node='n'/>`))
	r.set(gross, create("n"))
	r.close()

	// What is written under the default rules later is not missed.
	old = newRig(t, store)
	old.set("gross@example.org/x", affiliate("n", "straße@example.org", "outcast"))
	old.close()
	r = newRig(t, store, stringprep)
	require.NoError(t, r.Respell(t.Context(), nodeKey("").Service))
	assert.Equal(t, "forbidden", outcome(r.ask("strasse@example.org/x", wire.TypeGet, fetch("n"))))
}
