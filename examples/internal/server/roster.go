package server

import (
	"context"
	"crypto/rand"
	"encoding/xml"
	"slices"
	"sync"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const nsRoster = "jabber:iq:roster"

// rosterItem is what an account keeps about a contact.
type rosterItem struct {
	JID    wire.JID
	Name   string
	Groups []string

	Listed bool // the account's clients see the item; a request alone does not list it
	To     bool // the account gets the contact's presence
	From   bool // the contact gets the account's presence
	Asking bool // the account waits for To
	Asked  bool // the contact waits for From
}

// rosters keeps every account's roster, in memory. The rest of the server knows only
// items, update, serve and streamFeatures, and calls none of them under Server.mu.
type rosters struct {
	server *Server

	mu         sync.Mutex
	byAccount  map[wire.JID][]rosterItem
	interested map[wire.JID][]*session // those that have fetched the roster, and so get pushes
}

func newRosters(s *Server) *rosters {
	return &rosters{server: s, byAccount: map[wire.JID][]rosterItem{}, interested: map[wire.JID][]*session{}}
}

// streamFeatures names the empty elements that tell a client what rosters can do here.
func (*rosters) streamFeatures() []xml.Name { return nil }

// items returns an account's items, listed or not. The service calls it too.
func (r *rosters) items(_ context.Context, account wire.JID) ([]rosterItem, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return slices.Clone(r.byAccount[account]), nil
}

// update changes an item, which starts empty if there is none, and pushes what
// clients can see of the change. It returns the item as it was.
func (r *rosters) update(_ context.Context, account, contact wire.JID, change func(*rosterItem)) (rosterItem, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	items, before := r.byAccount[account], rosterItem{JID: contact}
	if i := slices.IndexFunc(items, func(item rosterItem) bool { return item.JID == contact }); i >= 0 {
		before = items[i]
		items = slices.Delete(items, i, i+1)
	}
	after := before
	if change(&after); after.Listed || after.Asked {
		items = append(items, after)
	}
	r.byAccount[account] = items

	if el := after.element(); !wire.Equal(el, before.element()) {
		push := []wire.Content{wire.New(nsRoster, "query").Add(el)}
		for _, c := range r.interested[account] {
			c.send(wire.Stanza{Kind: wire.IQ, Type: wire.TypeSet, ID: rand.Text(), To: c.jid, Payload: push})
		}
	}
	return before, nil
}

// serve answers a client's request for its own roster (RFC 6121 §2).
func (r *rosters) serve(ctx context.Context, c *session, iq wire.Stanza) error {
	if iq.Type == wire.TypeSet {
		if err := r.set(ctx, c.jid.Bare(), iq.Child(nsRoster, "query")); err != nil {
			return err
		}
		c.send(iq.Result())
		return nil
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	account, query := c.jid.Bare(), wire.New(nsRoster, "query")
	for _, item := range r.byAccount[account] {
		if item.Listed {
			query.Add(item.element())
		}
	}
	c.send(iq.Result(query))
	others := slices.DeleteFunc(r.interested[account], func(other *session) bool { return other == c || other.gone() })
	r.interested[account] = append(others, c)
	return nil
}

func (r *rosters) set(ctx context.Context, account wire.JID, query *wire.Element) error {
	els := slices.Collect(query.All(nsRoster, "item"))
	if len(els) != 1 {
		return wire.NewError(wire.Modify, wire.BadRequest, "a roster set holds one item")
	}
	contact, err := wire.ParseJID(els[0].Attr("jid"))
	if err != nil || !contact.IsBare() {
		return wire.NewError(wire.Modify, wire.JIDMalformed, "a roster item needs a bare JID")
	}
	if els[0].Attr("subscription") == "remove" {
		items, err := r.items(ctx, account)
		if err != nil {
			return err
		}
		if !slices.ContainsFunc(items, func(item rosterItem) bool { return item.JID == contact && item.Listed }) {
			return wire.NewError(wire.Cancel, wire.ItemNotFound, "the roster has no such item")
		}
		return r.server.removeContact(ctx, account, contact)
	}
	var groups []string
	for group := range els[0].All(nsRoster, "group") {
		if group.Text() == "" || slices.Contains(groups, group.Text()) {
			return wire.NewError(wire.Modify, wire.BadRequest, "a group is empty or repeated")
		}
		groups = append(groups, group.Text())
	}
	return r.server.changeContact(ctx, account, contact, func(item *rosterItem) {
		item.Listed, item.Name, item.Groups = true, els[0].Attr("name"), groups
	})
}

// element returns the item as clients see it: a removal if it is not listed.
func (item rosterItem) element() *wire.Element {
	state := "none"
	switch {
	case !item.Listed:
		return wire.New(nsRoster, "item", "jid", item.JID.String(), "subscription", "remove")
	case item.To && item.From:
		state = "both"
	case item.To:
		state = "to"
	case item.From:
		state = "from"
	}
	el := wire.New(nsRoster, "item", "jid", item.JID.String(), "name", item.Name, "subscription", state)
	if item.Asking {
		el.Set("ask", typeSubscribe)
	}
	for _, group := range item.Groups {
		el.Add(wire.New(nsRoster, "group").Add(wire.Text(group)))
	}
	return el
}
