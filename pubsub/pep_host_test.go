package pubsub_test

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// The cast of the PEP tests. Ann's account is the service, unless a test says otherwise.
const (
	pepAnn     = "ann@example.org"
	pepAnnDesk = pepAnn + "/desk"
	pepAnnCar  = pepAnn + "/car"
	pepBob     = "bob@example.net"
	pepBobDesk = pepBob + "/desk"
	pepBobCar  = pepBob + "/car"
	pepEve     = "eve@example.net"
	pepEveDesk = pepEve + "/desk"

	pepNode = "urn:example:status"
)

// pepHost plays the server around a service: it keeps rosters and presence, and
// collects the messages that the service sends.
type pepHost struct {
	t       *testing.T
	service *pubsub.Service

	mu                     sync.Mutex
	rosters                map[wire.JID][]pubsub.Contact
	online                 map[wire.JID][]pubsub.Resource
	rosterErr, presenceErr error
	messages               []wire.Stanza
	replies                chan wire.Stanza
}

// newPEPHost starts a service with rosters and presence, or with what options returns.
func newPEPHost(t *testing.T, options ...func(*pepHost) pubsub.Option) *pepHost {
	h := &pepHost{
		t: t, replies: make(chan wire.Stanza, 1),
		rosters: map[wire.JID][]pubsub.Contact{}, online: map[wire.JID][]pubsub.Resource{},
	}
	if len(options) == 0 {
		options = append(options, pepRosters, pepPresences)
	}
	opts := []pubsub.Option{pubsub.WithLogger(slog.New(slog.NewTextHandler(t.Output(), nil)))}
	for _, option := range options {
		opts = append(opts, option(h))
	}
	var err error
	h.service, err = pubsub.New(memory.New(), h.send, opts...)
	require.NoError(t, err)
	t.Cleanup(func() { require.NoError(t, h.service.Close(context.WithoutCancel(t.Context()))) })
	return h
}

func pepRosters(h *pepHost) pubsub.Option   { return pubsub.WithRosters(h) }
func pepPresences(h *pepHost) pubsub.Option { return pubsub.WithPEP(h) }
func pepBare(*pepHost) pubsub.Option        { return pubsub.WithPEP(nil) }

func (h *pepHost) Contacts(_ context.Context, account wire.JID) ([]pubsub.Contact, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	return slices.Clone(h.rosters[account]), h.rosterErr
}

func (h *pepHost) Online(_ context.Context, account wire.JID) ([]pubsub.Resource, error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.presenceErr != nil {
		return nil, h.presenceErr
	}
	return slices.Clone(h.online[account]), nil
}

func (h *pepHost) fail(rosters, presences error) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.rosterErr, h.presenceErr = rosters, presences
}

func (h *pepHost) send(_ context.Context, stanzas []wire.Stanza) error {
	for _, sent := range stanzas {
		st, err := wire.ParseStanza(sent.String())
		switch {
		case err != nil:
			h.t.Errorf("unreadable stanza %s: %v", sent, err)
		case st.Kind == wire.IQ:
			h.replies <- st
		default:
			h.mu.Lock()
			h.messages = append(h.messages, st)
			h.mu.Unlock()
		}
	}
	return nil
}

// handle gives the service a stanza, and waits for all that comes of it.
func (h *pepHost) handle(st wire.Stanza) {
	require.NoError(h.t, h.service.Handle(h.t.Context(), st))
	require.NoError(h.t, h.service.Flush(h.t.Context()))
}

// pepConn carries one request at a time, so that tests can use package client.
type pepConn struct {
	host    *pepHost
	replies chan wire.Stanza
}

func (c pepConn) Send(_ context.Context, st wire.Stanza) error {
	if c.host.handle(st); st.IsRequest() {
		c.replies <- <-c.host.replies
	}
	return nil
}

func (c pepConn) Receive(ctx context.Context) (wire.Stanza, error) {
	select {
	case st := <-c.replies:
		return st, nil
	case <-ctx.Done():
		return wire.Stanza{}, ctx.Err()
	}
}

// node returns a resource's handle on a node of an account.
func (h *pepHost) node(resource, account, name string) *client.Node {
	c := client.New(pepConn{h, make(chan wire.Stanza, 1)}, wire.MustParseJID(resource))
	h.t.Cleanup(c.Close)
	return c.Node(wire.MustParseJID(account), name)
}

// as returns a resource's handle on Ann's usual node.
func (h *pepHost) as(resource string) *client.Node { return h.node(resource, pepAnn, pepNode) }

// publish has Ann publish to her usual node.
func (h *pepHost) publish(id string, options ...wire.Field) {
	h.t.Helper()
	_, err := h.as(pepAnnDesk).Publish(h.t.Context(), pepItem(id), options...)
	require.NoError(h.t, err)
}

// subscribe has one of Bob's or Eve's JIDs subscribe to Ann's usual node.
func (h *pepHost) subscribe(jid string, options ...wire.Field) {
	h.t.Helper()
	subscriber := wire.MustParseJID(jid)
	_, err := h.as(subscriber.Bare().String()+"/desk").SubscribeAs(h.t.Context(), subscriber, options...)
	require.NoError(h.t, err)
}

// befriend subscribes a contact to Ann's presence, or moves it to other groups.
func (h *pepHost) befriend(contact string, groups ...string) {
	h.setContact(contact, pubsub.Contact{JID: wire.MustParseJID(contact), Groups: groups})
}

func (h *pepHost) unfriend(contact string) { h.setContact(contact) }

func (h *pepHost) setContact(contact string, now ...pubsub.Contact) {
	account, jid := wire.MustParseJID(pepAnn), wire.MustParseJID(contact)
	var was *pubsub.Contact
	h.mu.Lock()
	roster := h.rosters[account]
	if i := slices.IndexFunc(roster, func(c pubsub.Contact) bool { return c.JID == jid }); i >= 0 {
		was = new(roster[i])
		roster = slices.Delete(roster, i, i+1)
	}
	h.rosters[account] = append(roster, now...)
	h.mu.Unlock()
	require.NoError(h.t, h.service.RosterChanged(h.t.Context(), account, jid, was))
	require.NoError(h.t, h.service.Flush(h.t.Context()))
}

// present gives Ann's account a resource's presence, with "+notify" for the nodes.
func (h *pepHost) present(resource string, notify ...string) {
	h.setPresence(pepAnn, resource, "", notify)
}

func (h *pepHost) leave(resource string) { h.setPresence(pepAnn, resource, wire.TypeUnavailable, nil) }

func (h *pepHost) setPresence(account, resource, typ string, notify []string) {
	st := wire.Stanza{Kind: wire.Presence, Type: typ, From: wire.MustParseJID(resource), To: wire.MustParseJID(account)}
	h.mu.Lock()
	h.online[st.To] = slices.DeleteFunc(h.online[st.To], func(r pubsub.Resource) bool { return r.JID == st.From })
	if typ == "" {
		h.online[st.To] = append(h.online[st.To], pubsub.Resource{JID: st.From, Notify: notify})
	}
	h.mu.Unlock()
	h.handle(st)
}

// take returns the messages sent since it was last called.
func (h *pepHost) take() (messages []wire.Stanza) {
	h.mu.Lock()
	defer h.mu.Unlock()
	messages, h.messages = h.messages, nil
	return messages
}

// expect takes the messages, which must be exactly those given, in any order, as
// "RECIPIENT ITEM" for an item and as "RECIPIENT KIND" for another event.
func (h *pepHost) expect(want ...string) {
	h.t.Helper()
	var got []string
	for _, st := range h.take() {
		event, ok := client.DecodeEvent(st)
		require.True(h.t, ok, "not an event: %s", st)
		what := string(event.Kind)
		if len(event.Items) == 1 {
			what = event.Items[0].ID
		}
		got = append(got, st.To.String()+" "+what)
	}
	require.ElementsMatch(h.t, want, got)
}

func pepItem(id string) client.Item {
	return client.Item{ID: id, Payload: wire.New(pepNode, "status").Add(wire.Text(id))}
}

func pepAccess(model string, groups ...string) []wire.Field {
	fields := []wire.Field{wire.TextField("pubsub#access_model", model)}
	if len(groups) > 0 {
		fields = append(fields, wire.Field{Var: "pubsub#roster_groups_allowed", Values: groups})
	}
	return fields
}

// pepRefused checks an error's condition and its XEP-0060 condition.
func pepRefused(t *testing.T, err error, condition wire.Condition, detail string) {
	t.Helper()
	var refusal *wire.Error
	require.ErrorAs(t, err, &refusal)
	require.Equal(t, condition, refusal.Condition)
	require.NotNil(t, refusal.Child(wire.NSErrors, detail), "no <%s/> in %v", detail, err)
}
