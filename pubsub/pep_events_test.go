package pubsub_test

// Who is notified, how and when: XEP-0163 §4 and §7.1, and XEP-0060 §9.1 and §9.2.

import (
	"errors"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// XEP-0163 §4.2 and XEP-0060 §9.2, for contacts and for the account itself.
func TestPEPNotificationsAreFiltered(t *testing.T) {
	h := newPEPHost(t)
	h.befriend(pepBob)
	h.present(pepAnnDesk, pepNode)
	h.present(pepAnnCar)
	h.present(pepBobDesk, "urn:example:other", pepNode, pepNode)
	h.present(pepBobCar, "urn:example:other", pepNode+":more", "")
	h.publish("a")
	h.expect(pepAnnDesk+" a", pepBobDesk+" a")

	h.present(pepBobDesk, "urn:example:other")
	h.publish("b")
	h.expect(pepAnnDesk + " b")
}

// XEP-0163 §4.3.1.
func TestPEPNotificationAddresses(t *testing.T) {
	h := newPEPHost(t)
	h.befriend(pepBob)
	require.NoError(t, h.as(pepAnnDesk).Create(t.Context(), pepAccess("open")...))
	h.present(pepAnnCar, pepNode)
	h.present(pepBobDesk, pepNode)
	h.present(pepEveDesk, pepNode)
	h.subscribe("zed@example.net")
	h.publish("a")

	const nsAddress = "http://jabber.org/protocol/address"
	replyTo := map[string]string{}
	for _, st := range h.take() {
		assert.Equal(t, pepAnn, st.From.String())
		address := st.Child(nsAddress, "addresses").Child(nsAddress, "address")
		replyTo[st.To.String()] = address.Attr("jid")
		if address == nil {
			assert.NotContains(t, st.String(), pepAnnDesk, "the resource is presence information")
		} else {
			assert.Equal(t, "replyto", address.Attr("type"))
		}
	}
	assert.Equal(t, map[string]string{pepAnnCar: pepAnnDesk, pepBobDesk: pepAnnDesk, pepEveDesk: "", "zed@example.net": ""}, replyTo)
}

// XEP-0163 §4.3.2, for a new subscriber's last item as for a publish.
func TestPEPNumberOfNotifications(t *testing.T) {
	for name, c := range map[string]struct {
		subscriber       string
		interested, want []string
	}{
		"full JID":                {pepBobDesk, nil, []string{pepBobDesk}},
		"full JID with interest":  {pepBobDesk, []string{pepBobDesk}, []string{pepBobDesk}},
		"domain":                  {"example.net", nil, []string{"example.net"}},
		"bare JID":                {pepBob, nil, []string{pepBob}},
		"bare JID with interest":  {pepBob, []string{pepBobCar}, []string{pepBobCar}},
		"bare JID, two resources": {pepBob, []string{pepBobDesk, pepBobCar}, []string{pepBobDesk, pepBobCar}},
	} {
		t.Run(name, func(t *testing.T) {
			h := newPEPHost(t)
			each := func(id string) (events []string) {
				for _, to := range c.want {
					events = append(events, to+" "+id)
				}
				return events
			}
			h.befriend(pepBob)
			h.publish("a", pepAccess("open")...)
			h.present(pepBob + "/indifferent")
			for _, resource := range c.interested {
				h.present(resource, pepNode)
			}
			h.take()
			h.subscribe(c.subscriber)
			h.expect(each("a")...)
			h.publish("b")
			h.expect(each("b")...)
		})
	}
}

// XEP-0163 §4.3.3 and §4.3.4.
func TestPEPLastItemComesOncePerSession(t *testing.T) {
	for _, resource := range []string{pepBobDesk, pepAnnCar} {
		t.Run(resource, func(t *testing.T) {
			h := newPEPHost(t)
			h.befriend(pepBob)
			h.publish("a")
			h.publish("b")

			h.present(resource, pepNode)
			messages := h.take()
			require.Len(t, messages, 1)
			event, _ := client.DecodeEvent(messages[0])
			assert.Equal(t, resource, messages[0].To.String())
			assert.Equal(t, pepAnn, event.Service.String())
			assert.False(t, event.Delay.IsZero())
			require.Len(t, event.Items, 1)
			assert.Equal(t, "b", event.Items[0].Payload.Text())

			h.present(resource, pepNode)
			h.present(resource, "urn:example:other", pepNode)
			h.expect()

			h.leave(resource)
			h.publish("c")
			h.expect()
			h.present(resource, pepNode)
			h.expect(resource + " c")
		})
	}
}

// Capabilities often arrive after the first presence, as a client loads its plug-ins.
func TestPEPLastItemFollowsANewInterest(t *testing.T) {
	h := newPEPHost(t)
	h.befriend(pepBob)
	h.publish("a")
	h.present(pepBobDesk)
	h.expect()
	h.present(pepBobDesk, pepNode)
	h.expect(pepBobDesk + " a")
}

func TestPEPLastItemIsNotDoubledByASubscription(t *testing.T) {
	h := newPEPHost(t)
	h.befriend(pepBob)
	h.publish("a")
	h.subscribe(pepBob)
	h.expect(pepBob + " a")
	h.present(pepBobDesk, pepNode)
	h.expect(pepBobDesk + " a")
}

func TestPEPLastItemIsNotRepeatedAfterAFailedLookup(t *testing.T) {
	h := newPEPHost(t)
	h.befriend(pepBob)
	h.publish("a")
	h.present(pepBobDesk, pepNode)
	h.expect(pepBobDesk + " a")

	h.fail(nil, errors.New("the session table is down"))
	h.present(pepBobDesk, pepNode)
	h.present(pepBobCar, pepNode)
	h.fail(nil, nil)
	h.present(pepBobDesk, pepNode)
	h.present(pepBobCar, pepNode)
	h.expect(pepBobCar + " a")
}

func TestPEPLastItemCanBeSwitchedOff(t *testing.T) {
	for _, when := range []string{"never", "on_sub"} {
		h := newPEPHost(t)
		h.publish("a", wire.TextField("pubsub#send_last_published_item", when))
		h.present(pepAnnCar, pepNode)
		h.expect()
	}
}

// XEP-0163 §3: the publisher's going offline changes nothing.
func TestPEPItemsOutliveThePublishersSession(t *testing.T) {
	h := newPEPHost(t)
	h.befriend(pepBob)
	h.present(pepAnnDesk)
	h.publish("a")
	h.leave(pepAnnDesk)
	h.present(pepBobDesk, pepNode)
	h.expect(pepBobDesk + " a")
}

// XEP-0060 §9.1.3.
func TestPEPPresenceSharerIsSubscribedWhileAvailable(t *testing.T) {
	h := newPEPHost(t)
	h.publish("a", pepAccess("open")...)
	h.present(pepEveDesk, pepNode)
	h.publish("b")
	h.expect(pepEveDesk+" a", pepEveDesk+" b")
	h.leave(pepEveDesk)
	h.publish("c")
	h.expect()
}

func TestPEPWhitelistLeaksNothingToAnInterestedContact(t *testing.T) {
	h, ctx := newPEPHost(t), t.Context()
	h.befriend(pepBob)
	h.present(pepBobDesk, pepNode)
	h.present(pepAnnCar, pepNode)
	ann := h.as(pepAnnDesk)
	h.publish("a", append(pepAccess("whitelist"), wire.BoolField("pubsub#notify_retract", true), wire.BoolField("pubsub#notify_config", true))...)
	h.leave(pepBobDesk)
	h.present(pepBobDesk, pepNode)
	h.unfriend(pepBob)
	h.befriend(pepBob, "Friends")
	require.NoError(t, ann.Retract(ctx, "a"))
	require.NoError(t, ann.Configure(ctx, wire.TextField("pubsub#title", "Private")))
	require.NoError(t, ann.Purge(ctx))
	require.NoError(t, ann.Delete(ctx))
	h.expect(pepAnnCar+" a", pepAnnCar+" retract", pepAnnCar+" configuration", pepAnnCar+" purge", pepAnnCar+" delete")
}

func TestPEPAffiliationsOutrankTheRoster(t *testing.T) {
	h, ctx := newPEPHost(t), t.Context()
	h.befriend(pepBob)
	require.NoError(t, h.as(pepAnnDesk).Create(ctx))
	require.NoError(t, h.as(pepAnnDesk).SetAffiliation(ctx, wire.MustParseJID(pepBob), client.Outcast))
	require.NoError(t, h.as(pepAnnDesk).SetAffiliation(ctx, wire.MustParseJID(pepEve), client.Member))
	h.present(pepBobDesk, pepNode)
	h.present(pepEveDesk, pepNode)
	h.publish("a")
	h.expect(pepEveDesk + " a")
}

func TestPEPDeliveryOffSilencesInterest(t *testing.T) {
	h := newPEPHost(t)
	h.befriend(pepBob)
	h.publish("a")
	h.subscribe(pepBob, wire.BoolField("pubsub#deliver", false))
	h.present(pepBobDesk, pepNode)
	h.publish("b")
	h.expect()
}

// XEP-0163 §7.1.
func TestPEPLosingAccessCancelsTheSubscription(t *testing.T) {
	for name, c := range map[string]struct {
		model string
		lose  func(*pepHost)
	}{
		"presence subscription ends": {"presence", func(h *pepHost) { h.unfriend(pepBob) }},
		"moved to another group":     {"roster", func(h *pepHost) { h.befriend(pepBob, "Work") }},
		"node made private": {"presence", func(h *pepHost) {
			require.NoError(h.t, h.as(pepAnnDesk).Configure(h.t.Context(), pepAccess("whitelist")...))
		}},
	} {
		t.Run(name, func(t *testing.T) {
			h := newPEPHost(t)
			h.befriend(pepBob, "Friends")
			h.befriend(pepEve, "Friends")
			h.publish("a", pepAccess(c.model, "Friends")...)
			require.NoError(t, h.as(pepAnnDesk).SetAffiliation(t.Context(), wire.MustParseJID(pepEve), client.Member))
			h.subscribe(pepBob)
			h.subscribe(pepBobDesk)
			h.subscribe(pepEve)
			h.present(pepBobCar, pepNode)
			h.take()

			c.lose(h)
			h.expect(pepBob+" subscription", pepBobDesk+" subscription")
			h.publish("b")
			h.leave(pepBobCar)
			h.present(pepBobCar, pepNode)
			h.expect(pepEve + " b")
			subscriptions, err := h.as(pepBobDesk).OwnSubscriptions(t.Context())
			require.NoError(t, err)
			assert.Empty(t, subscriptions)
		})
	}
}

func TestPEPEventsEndEvenIfTheHostReportsNoChange(t *testing.T) {
	h := newPEPHost(t)
	h.befriend(pepBob)
	h.publish("a")
	h.subscribe(pepBob)
	h.take()
	h.mu.Lock()
	clear(h.rosters)
	h.mu.Unlock()
	h.publish("b")
	h.present(pepBobDesk, pepNode)
	h.expect()
}

// XEP-0163 §4.3.4 and §7.1: a contact that gains access is a new subscriber.
func TestPEPGainingAccessSendsTheLastItem(t *testing.T) {
	h := newPEPHost(t)
	models := []string{"open", "presence", "roster", "whitelist"}
	for _, model := range models {
		_, err := h.node(pepAnnDesk, pepAnn, model).Publish(t.Context(), pepItem(model), pepAccess(model, "Friends")...)
		require.NoError(t, err)
	}
	h.present(pepBobDesk, models...)
	h.present(pepBobCar)
	h.present(pepAnnCar, "presence")
	h.expect(pepBobDesk+" open", pepAnnCar+" presence")

	h.befriend(pepBob, "Work")
	h.expect(pepBobDesk + " presence")
	h.befriend(pepBob, "Work", "Friends")
	h.expect(pepBobDesk + " roster")
	h.befriend(pepBob, "Friends")
	h.expect()
}
