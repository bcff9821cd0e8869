package pubsub_test

// An account as a service: XEP-0163 §2, §3, §5 and §6, and XEP-0060 §9.

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// XEP-0163 §3 and §5.
func TestPEPPublishCreatesTheNodeWithTheDefaults(t *testing.T) {
	h := newPEPHost(t)
	own := h.as(pepAnnDesk).Client().Node(wire.JID{}, pepNode) // requests with no "to"
	_, err := own.Publish(t.Context(), pepItem("a"))
	require.NoError(t, err)

	config, err := h.as(pepAnnCar).Config(t.Context())
	require.NoError(t, err)
	for name, want := range map[string]string{
		"pubsub#access_model":             "presence",
		"pubsub#deliver_notifications":    "1",
		"pubsub#deliver_payloads":         "1",
		"pubsub#send_last_published_item": "on_sub_and_presence",
	} {
		field, _ := config.Field(name)
		assert.Equal(t, want, field.Value(), name)
	}
}

// XEP-0163 §5: the use cases that every PEP service has.
func TestPEPRequiredUseCases(t *testing.T) {
	h, ctx := newPEPHost(t), t.Context()
	h.befriend(pepBob)
	ann, bob := h.as(pepAnnDesk), h.as(pepBobDesk)
	require.NoError(t, ann.Create(ctx))
	h.subscribe(pepBobDesk)
	h.publish("a")
	h.expect(pepBobDesk + " a")

	item, err := bob.Item(ctx, "a")
	require.NoError(t, err)
	assert.Equal(t, "a", item.Payload.Text())

	require.NoError(t, bob.Unsubscribe(ctx))
	h.publish("b")
	h.expect()

	require.NoError(t, ann.Delete(ctx))
	_, err = bob.Item(ctx, "a")
	require.ErrorIs(t, err, wire.ItemNotFound)
}

// XEP-0163 §2.2.
func TestPEPOnlyTheAccountCreatesAndPublishes(t *testing.T) {
	admin := func(*pepHost) pubsub.Option { return pubsub.WithAdmins(wire.MustParseJID(pepEve)) }
	h, ctx := newPEPHost(t, pepRosters, pepPresences, admin), t.Context()
	h.befriend(pepBob)
	h.publish("a")
	for _, other := range []string{pepBobDesk, pepEveDesk, "neighbour@example.org/desk"} {
		require.ErrorIs(t, h.node(other, pepAnn, "new").Create(ctx), wire.Forbidden, other)
		_, err := h.node(other, pepAnn, "new").Publish(ctx, pepItem("b"))
		require.Error(t, err, other)
		_, err = h.as(other).Publish(ctx, pepItem("b"))
		require.ErrorIs(t, err, wire.Forbidden, other)
		require.ErrorIs(t, h.as(other).Delete(ctx), wire.Forbidden, other)
	}
	assert.Equal(t, []string{pepNode}, pepNodesSeenBy(h, pepAnnDesk))
}

// XEP-0163 §2.2 and XEP-0060 §9.1.1.
func TestPEPAccountStaysTheOnlyOwner(t *testing.T) {
	h := newPEPHost(t)
	h.publish("a")
	ann := h.as(pepAnnDesk)
	require.ErrorIs(t, ann.SetAffiliation(t.Context(), wire.MustParseJID(pepBob), client.Owner), wire.NotAcceptable)
	require.ErrorIs(t, ann.SetAffiliation(t.Context(), wire.MustParseJID(pepAnn), client.Outcast), wire.NotAcceptable)
}

// XEP-0163 §4.1 and §5, XEP-0060 §9.1.2: each model decides every way to an item alike.
func TestPEPAccessModels(t *testing.T) {
	const friend, colleague, stranger = "friend@example.net", "colleague@example.net", "stranger@example.net"
	for model, c := range map[string]struct {
		admitted  map[string]bool
		condition wire.Condition
		detail    string
	}{
		"open":      {admitted: map[string]bool{friend: true, colleague: true, stranger: true}},
		"presence":  {map[string]bool{friend: true, colleague: true}, wire.NotAuthorized, "presence-subscription-required"},
		"roster":    {map[string]bool{friend: true}, wire.NotAuthorized, "not-in-roster-group"},
		"whitelist": {nil, wire.NotAllowed, "closed-node"},
	} {
		for _, who := range []string{pepAnn, friend, colleague, stranger} {
			t.Run(model+"/"+who, func(t *testing.T) {
				h, ctx, resource := newPEPHost(t), t.Context(), who+"/car"
				h.befriend(friend, "Chess", "Friends")
				h.befriend(colleague, "Work")
				h.publish("a", pepAccess(model, "Family", "Friends")...)
				h.present(resource, pepNode)
				h.publish("b")

				_, fetchErr := h.as(resource).Item(ctx, "a")
				_, listErr := h.as(resource).Entries(ctx, nil)
				_, infoErr := h.as(resource).Info(ctx)
				_, subscribeErr := h.as(resource).Subscribe(ctx)
				errs := []error{fetchErr, listErr, infoErr, subscribeErr}
				if c.admitted[who] || who == pepAnn {
					require.NoError(t, errors.Join(errs...))
					h.expect(resource+" a", resource+" b", resource+" b") // on presence, publish and subscribe
					assert.Equal(t, []string{pepNode}, pepNodesSeenBy(h, resource))
					return
				}
				for _, err := range errs {
					pepRefused(t, err, c.condition, c.detail)
				}
				h.expect() // and no error for the presence
				assert.Empty(t, pepNodesSeenBy(h, resource))
			})
		}
	}
}

func pepNodesSeenBy(h *pepHost, resource string) (nodes []string) {
	for entry, err := range h.node(resource, pepAnn, "").AllEntries(h.t.Context()) {
		require.NoError(h.t, err)
		assert.Equal(h.t, pepAnn, entry.JID.String())
		nodes = append(nodes, entry.Node)
	}
	return nodes
}

// XEP-0163 §6.2.
func TestPEPDiscoItemsListsOnlyWhatTheAskerMayRead(t *testing.T) {
	h := newPEPHost(t)
	h.befriend(pepBob, "Work")
	for _, model := range []string{"open", "presence", "roster", "whitelist"} {
		require.NoError(t, h.node(pepAnnDesk, pepAnn, model).Create(t.Context(), pepAccess(model, "Friends")...))
	}
	assert.ElementsMatch(t, []string{"open", "presence", "roster", "whitelist"}, pepNodesSeenBy(h, pepAnnCar))
	assert.ElementsMatch(t, []string{"open", "presence"}, pepNodesSeenBy(h, pepBobDesk))
	assert.ElementsMatch(t, []string{"open"}, pepNodesSeenBy(h, pepEveDesk))

	page, err := h.node(pepEveDesk, pepAnn, "").Entries(t.Context(), &wire.PageRequest{Max: new(0)})
	require.NoError(t, err)
	if count := page.Page.Count; count != nil {
		assert.Equal(t, 1, *count, "a count must not give hidden nodes away")
	}
}

// XEP-0163 §6.1 and XEP-0060 §9. A feature is advertised only if the host makes it work.
func TestPEPDiscoInfo(t *testing.T) {
	type options = []func(*pepHost) pubsub.Option
	for name, c := range map[string]struct {
		options            options
		rosters, presences bool
	}{
		"both":      {options{pepRosters, pepPresences}, true, true},
		"rosters":   {options{pepRosters, pepBare}, true, false},
		"presences": {options{pepPresences}, false, true},
		"neither":   {options{pepBare}, false, false},
	} {
		t.Run(name, func(t *testing.T) {
			h := newPEPHost(t, c.options...)
			account := h.node(pepAnnDesk, pepAnn, "")
			info, err := account.Info(t.Context())
			require.NoError(t, err)
			assert.ElementsMatch(t, []client.Identity{{Category: "account", Type: "registered"}, {Category: "pubsub", Type: "pep"}}, info.Identities)
			for feature, want := range map[string]bool{
				"pubsub-on-a-jid": true, "auto-create": true, "publish-options": true, "last-published": true,
				"access-open": true, "access-whitelist": true,
				"access-presence": c.rosters, "access-roster": c.rosters,
				"filtered-notifications": c.presences,
				"auto-subscribe":         c.rosters && c.presences,
			} {
				has, err := account.Supports(t.Context(), wire.NSPubSub+"#"+feature)
				require.NoError(t, err)
				assert.Equal(t, want, has, feature)
			}
		})
	}
}

func TestPEPFeaturesAreNotThoseOfADomain(t *testing.T) {
	info, err := newPEPHost(t).node(pepAnnDesk, "pubsub.example.org", "").Info(t.Context())
	require.NoError(t, err)
	assert.Equal(t, []client.Identity{{Category: "pubsub", Type: "service"}}, info.Identities)
	for _, feature := range []string{"pubsub-on-a-jid", "auto-subscribe", "filtered-notifications"} {
		assert.NotContains(t, info.Features, wire.NSPubSub+"#"+feature)
	}
}

func TestPEPWithoutRostersNodesArePrivate(t *testing.T) {
	h := newPEPHost(t, pepPresences)
	h.present(pepBobDesk, pepNode)
	h.present(pepAnnCar, pepNode)
	h.publish("a")
	h.expect(pepAnnCar + " a")
	_, err := h.as(pepBobDesk).Item(t.Context(), "a")
	pepRefused(t, err, wire.NotAllowed, "closed-node")
	for _, model := range []string{"presence", "roster"} {
		pepRefused(t, h.as(pepAnnDesk).Configure(t.Context(), pepAccess(model)...), wire.NotAcceptable, "unsupported-access-model")
	}
}

func TestPEPIsOffUnlessAskedFor(t *testing.T) {
	_, err := newPEPHost(t, pepRosters).as(pepAnnDesk).Publish(t.Context(), pepItem("a"))
	require.ErrorIs(t, err, wire.ServiceUnavailable)
}

func TestPEPAccountsAreNotMixedUp(t *testing.T) {
	h, ctx := newPEPHost(t), t.Context()
	const namesake = "ann@example.com"
	h.befriend(pepBob)
	h.present(pepBobDesk, pepNode)
	h.setPresence(namesake, pepBobDesk, "", []string{pepNode})
	_, err := h.node(namesake+"/desk", namesake, pepNode).Publish(ctx, pepItem("theirs"))
	require.NoError(t, err)
	h.publish("hers")
	h.expect(pepBobDesk + " hers")

	_, err = h.node(pepBobDesk, namesake, pepNode).Item(ctx, "theirs")
	pepRefused(t, err, wire.NotAuthorized, "presence-subscription-required")
	_, err = h.as(pepAnnDesk).Item(ctx, "theirs")
	require.ErrorIs(t, err, wire.ItemNotFound)
	require.NoError(t, h.as(pepAnnDesk).Delete(ctx))
	_, err = h.node(namesake+"/desk", namesake, pepNode).Item(ctx, "theirs")
	require.NoError(t, err)
}

// XEP-0163 §3: a publisher that asks for a private node never writes to a wider one.
func TestPEPPublishOptionsGuardPrivateData(t *testing.T) {
	h := newPEPHost(t)
	h.befriend(pepBob)
	h.publish("a")
	h.present(pepBobDesk, pepNode)
	h.take()
	_, err := h.as(pepAnnDesk).Publish(t.Context(), pepItem("secret"), pepAccess("whitelist")...)
	pepRefused(t, err, wire.Conflict, "precondition-not-met")
	h.expect()
}

// A host that cannot answer grants nothing, and loses nobody a subscription or an event.
func TestPEPFailingLookups(t *testing.T) {
	down := errors.New("the directory is down")
	for name, errs := range map[string][2]error{"rosters": {down, nil}, "presences": {nil, down}} {
		t.Run(name, func(t *testing.T) {
			h, ctx := newPEPHost(t), t.Context()
			h.befriend(pepBob)
			h.publish("a")
			h.subscribe(pepBob)
			h.take()

			h.fail(errs[0], errs[1])
			_, publishErr := h.as(pepAnnDesk).Publish(ctx, pepItem("b"))
			_, fetchErr := h.as(pepEveDesk).Item(ctx, "a")
			for _, err := range []error{publishErr, fetchErr} {
				var refusal *wire.Error
				require.ErrorAs(t, err, &refusal)
				assert.Equal(t, wire.InternalServerError, refusal.Condition)
				assert.Equal(t, wire.Wait, refusal.Type)
				assert.NotContains(t, refusal.Text, down.Error())
			}
			require.ErrorIs(t, h.service.RosterChanged(ctx, wire.MustParseJID(pepAnn), wire.MustParseJID(pepBob), nil), down)
			_, err := h.as(pepAnnDesk).Item(ctx, "a")
			require.NoError(t, err, "the owner's reads need no lookup")
			h.expect()

			h.fail(nil, nil)
			_, err = h.as(pepAnnDesk).Item(ctx, "b")
			require.ErrorIs(t, err, wire.ItemNotFound)
			h.publish("c")
			h.expect(pepBob + " c")
		})
	}
}
