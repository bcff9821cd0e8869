package server

import (
	"context"
	"errors"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The types of presence that manage subscriptions.
const (
	typeSubscribe    = "subscribe"
	typeSubscribed   = "subscribed"
	typeUnsubscribe  = "unsubscribe"
	typeUnsubscribed = "unsubscribed"
)

// handleSubscription follows RFC 6121 §3, without pre-approval. Both rosters are on
// this server, so they always agree. The caller holds s.presenceTurn.
func (s *Server) handleSubscription(ctx context.Context, st wire.Stanza) error {
	st.From, st.To = st.From.Bare(), st.To.Bare()
	if !s.hasRoster(st.To) || st.To == st.From {
		return wire.NewError(wire.Cancel, wire.ItemNotFound, "subscriptions are between two addresses of this server")
	}
	if st.To == s.address {
		if err := s.toPubSub(ctx, st); err != nil {
			return err
		}
	}
	watcher, watched := st.From, st.To
	if st.Type == typeSubscribed || st.Type == typeUnsubscribed {
		watcher, watched = watched, watcher
	}

	var was, is subscription
	err := s.changeContact(ctx, watched, watcher, func(item *rosterItem) {
		was = subscription{pending: item.Requested, granted: item.From}
		is = was.after(st.Type)
		item.Requested, item.From, item.Listed = is.pending, is.granted, item.Listed || is.granted
	})
	if err != nil || is == was {
		return err
	}
	_ = s.deliver(st) // presence does not bounce
	err = s.changeContact(ctx, watcher, watched, func(item *rosterItem) {
		item.Ask, item.To, item.Listed = is.pending, is.granted, item.Listed || is.pending
	})
	if err != nil || is.granted == was.granted {
		return err
	}
	for _, presence := range s.presencesOf(watched) {
		if !is.granted {
			presence = wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, From: presence.From}
		}
		presence.To = watcher
		err = errors.Join(err, s.sendPresence(ctx, presence))
	}
	return err
}

// hasRoster counts the pubsub service too, which users may add to theirs.
func (s *Server) hasRoster(jid wire.JID) bool { return s.isAccount(jid) || jid == s.address }

// takeFromPubSub handles a stanza for which the service's send function could not wait.
func (s *Server) takeFromPubSub(ctx context.Context, st wire.Stanza) error {
	if st.Type == wire.TypeError {
		return s.toPubSub(ctx, st)
	}
	s.presenceTurn.Lock()
	defer s.presenceTurn.Unlock()
	return s.handleSubscription(ctx, st)
}

// subscription is the state of one account's subscription to another's presence.
type subscription struct{ pending, granted bool }

func (sub subscription) after(presenceType string) subscription {
	switch presenceType {
	case typeSubscribe:
		return subscription{pending: !sub.granted, granted: sub.granted}
	case typeSubscribed:
		return subscription{granted: sub.granted || sub.pending}
	}
	return subscription{}
}

// removeContact ends the subscriptions in both directions, and drops the roster item.
func (s *Server) removeContact(ctx context.Context, account, contact wire.JID) error {
	s.presenceTurn.Lock()
	defer s.presenceTurn.Unlock()
	if s.hasRoster(contact) && contact != account {
		for _, typ := range []string{typeUnsubscribe, typeUnsubscribed} {
			if err := s.handleSubscription(ctx, wire.Stanza{Kind: wire.Presence, Type: typ, From: account, To: contact}); err != nil {
				return err
			}
		}
	}
	return s.changeContact(ctx, account, contact, func(item *rosterItem) { *item = rosterItem{} })
}

// presencesOf returns the broadcast presence of an account's available resources.
func (s *Server) presencesOf(account wire.JID) (presences []wire.Stanza) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, c := range s.sessions[account] {
		if c.available() {
			presences = append(presences, c.broadcast)
		}
	}
	return presences
}
