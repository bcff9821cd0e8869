package server

// This file is all that the server adds to have pubsub and personal eventing.

import (
	"context"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// startPubSub starts one service, for pubsub.DOMAIN and for every account.
func (s *Server) startPubSub() (err error) {
	options := []pubsub.Option{pubsub.WithRosters(s), pubsub.WithPEP(s), pubsub.WithLogger(s.log)}
	s.pubsub, err = pubsub.New(s.config.Store, s.fromPubSub, append(options, s.config.Options...)...)
	return err
}

// toPubSub hands the service a stanza, if it is addressed to one of its JIDs.
func (s *Server) toPubSub(ctx context.Context, st wire.Stanza) error {
	if st.To != s.address && !s.isAccount(st.To) {
		return nil
	}
	return s.pubsub.Handle(ctx, st)
}

// fromPubSub routes what the service sends. It waits neither for a client, as deliver
// only queues, nor for the service, as another goroutine handles what needs that.
func (s *Server) fromPubSub(_ context.Context, stanzas []wire.Stanza) error {
	for _, st := range stanzas {
		if st.Type == typeSubscribe || st.Type == typeSubscribed {
			s.putOff(st) // it changes a roster
		} else if err := s.deliver(st); err != nil && mayBounce(st) {
			s.putOff(st.Refuse(err))
		}
	}
	return nil
}

func (s *Server) putOff(st wire.Stanza) {
	select {
	case s.later <- st:
	default: // the next stanza for that address will bounce too, and a user can ask again
	}
}

// catchUp hands the service its bounces, and handles its presence subscriptions.
func (s *Server) catchUp(ctx context.Context) {
	for {
		select {
		case st := <-s.later:
			s.report(s.takeFromPubSub(ctx, st))
		case <-ctx.Done():
			return
		}
	}
}

// Contacts implements [pubsub.Rosters]: who may see an account's presence.
func (s *Server) Contacts(ctx context.Context, account wire.JID) (contacts []pubsub.Contact, _ error) {
	items, err := s.rosters.States(ctx, account)
	for _, item := range items {
		if item.From {
			contacts = append(contacts, pubsub.Contact{JID: item.JID, Groups: item.Groups})
		}
	}
	return contacts, err
}

// Online implements [pubsub.Presences]: whose presence an account sees, and the
// nodes that their entity capabilities ask for.
func (s *Server) Online(ctx context.Context, account wire.JID) (online []pubsub.Resource, _ error) {
	seen, err := s.seenBy(ctx, account)
	for _, r := range seen {
		online = append(online, pubsub.Resource{JID: r.jid, Notify: r.notify})
	}
	return online, err
}

// changeContact is how every roster item is changed, so that the service hears of it.
func (s *Server) changeContact(ctx context.Context, account, contact wire.JID, change func(*rosterItem)) error {
	before, err := s.rosters.Update(ctx, account, contact, change)
	if err != nil || account == s.address {
		return err
	}
	var was *pubsub.Contact
	if before.From {
		was = &pubsub.Contact{JID: contact, Groups: before.Groups}
	}
	return s.pubsub.RosterChanged(ctx, account, contact, was)
}
