package pubsub

import (
	"context"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// A server tells a service of a user's logins only if the service is subscribed to that user's
// presence (RFC 6121 §3). So the service lets anybody add it to their roster, and asks for the
// same in return. An account's presence subscriptions are its host's.

// The types of presence that manage subscriptions.
const (
	presenceSubscribe    = "subscribe"
	presenceSubscribed   = "subscribed"
	presenceUnsubscribe  = "unsubscribe"
	presenceUnsubscribed = "unsubscribed"
	presenceProbe        = "probe"
)

// askAgainAfter keeps the service from an endless exchange with a peer that also asks in return.
const askAgainAfter = 10 * time.Second

// planPeering returns the work that a presence about a subscription causes, if any.
func planPeering(st wire.Stanza) func(*Tx) error {
	peer := st.From.Bare()
	if st.To.Local() != "" || peer == st.To {
		return nil
	}
	var handle func(root *Tx)
	switch st.Type {
	case presenceSubscribe:
		handle = func(root *Tx) { root.acceptPeer(peer) }
	case presenceSubscribed:
		handle = func(root *Tx) {
			p := root.peer(peer)
			p.Pending = false
			root.space(record.Peers).Put(peer.String(), p.Encode())
		}
	case presenceUnsubscribed:
		handle = func(root *Tx) { root.space(record.Peers).Delete(peer.String()) }
	case presenceUnsubscribe:
		handle = func(root *Tx) { root.sendPresence(wire.TypeUnavailable, peer) }
	case presenceProbe:
		handle = func(root *Tx) { root.sendPresence("", st.From) }
	default:
		return nil
	}
	return func(root *Tx) error {
		handle(root)
		return nil
	}
}

func (tx *Tx) sendPresence(typ string, to wire.JID) {
	tx.Send(wire.Stanza{Kind: wire.Presence, Type: typ, From: tx.key.Service, To: to})
}

func (tx *Tx) peer(entity wire.JID) record.Peer {
	value, _ := tx.root().space(record.Peers).Get(entity.Bare().String())
	return record.DecodePeer(value)
}

func (tx *Tx) isPeer(entity wire.JID) bool {
	_, ok := tx.root().space(record.Peers).Get(entity.Bare().String())
	return ok
}

// acceptPeer asks even one who has granted it before, since the service may have missed the
// end of that. If it stands, their server answers for them.
func (tx *Tx) acceptPeer(peer wire.JID) {
	tx.sendPresence(presenceSubscribed, peer)
	tx.sendPresence("", peer)
	if tx.Now().Sub(tx.peer(peer).Asked) >= askAgainAfter {
		tx.space(record.Peers).Put(peer.String(), record.Peer{Pending: true, Asked: tx.Now()}.Encode())
		tx.sendPresence(presenceSubscribe, peer)
	}
}

// Probe asks for the presence of all who have the service at an address in their roster, in the
// place of what it knew of them. Call it when the service has started, and after any outage in
// which it may have missed presence. Other requests take turns with it, and it returns when all
// have been asked, so run it beside the host's start.
func (s *Service) Probe(ctx context.Context, service wire.JID) error {
	for from, more := "", true; more; {
		next := from
		err := s.Update(ctx, NodeKey{Service: service.Domain()}, func(root *Tx) error {
			n := 0
			for key := range root.space(record.Peers).Scan(RecordQuery{From: from, Limit: maxBatch}) {
				peer := root.storedJID(key)
				root.forgetSessions(peer)
				root.sendPresence(presenceProbe, peer)
				next, n = key+"\x00", n+1
			}
			more = n == maxBatch
			return nil
		})
		if err != nil {
			return err
		}
		from = next
	}
	return nil
}
