package server

import (
	"context"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

// The rosters are kept by [seq.Rosters], in the service's store. It answers gets and
// sends pushes, with <seq/> or RFC 6121's ver as each client asks. None of its
// methods is called under Server.mu, which its pushes take.

// rosterItem is what an account keeps about a contact.
type rosterItem = seq.RosterState

// rosterFeatures are the stream features that tell a client what rosters can do here.
func rosterFeatures() []*wire.Element {
	return seq.Versioning{Seq: true, Ver: true}.StreamFeatures()
}

// serveRoster answers a client's request for its own roster (RFC 6121 §2).
func (s *Server) serveRoster(ctx context.Context, c *session, iq wire.Stanza) error {
	if iq.Type == wire.TypeGet {
		return s.rosters.Answer(ctx, iq)
	}
	if err := s.setRosterItem(ctx, c.jid.Bare(), iq.Child(seq.NSRoster, "query")); err != nil {
		return err
	}
	c.send(iq.Result())
	return nil
}

func (s *Server) setRosterItem(ctx context.Context, account wire.JID, query *wire.Element) error {
	set, err := seq.DecodeRosterPush(query)
	if err != nil {
		return err
	}
	contact, groups := set.Value.JID, set.Value.Groups
	switch {
	case !contact.IsBare():
		return wire.NewError(wire.Modify, wire.JIDMalformed, "a roster item needs a bare JID")
	case slices.Contains(groups, "") || len(slices.Compact(slices.Sorted(slices.Values(groups)))) < len(groups):
		return wire.NewError(wire.Modify, wire.BadRequest, "a group is empty or repeated")
	case !set.Removed:
		return s.changeContact(ctx, account, contact, func(item *rosterItem) {
			item.Listed, item.Name, item.Groups = true, set.Value.Name, groups
		})
	}
	items, err := s.rosters.States(ctx, account)
	if err != nil {
		return err
	}
	if !slices.ContainsFunc(items, func(item rosterItem) bool { return item.JID == contact && item.Listed }) {
		return wire.NewError(wire.Cancel, wire.ItemNotFound, "the roster has no such item")
	}
	return s.removeContact(ctx, account, contact)
}
