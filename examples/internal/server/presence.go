package server

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// maxDirected is how many addresses may hold a session's directed presence.
const maxDirected = 1024

// status is what a session has told others of itself.
type status struct {
	broadcast wire.Stanza              // its available presence, or zero
	directed  map[wire.JID]wire.Stanza // available presence, by recipient
	capabilities
}

func (st *status) available() bool { return st.broadcast.Kind != "" }

// takesMessages says whether messages to the bare JID come to this session.
func (st *status) takesMessages() bool {
	priority, _ := strconv.Atoi(strings.TrimSpace(st.broadcast.Child(wire.NSClient, "priority").Text()))
	return st.available() && priority >= 0
}

// resource is a copy of what is known of an available session.
type resource struct {
	jid      wire.JID
	presence wire.Stanza
	notify   []string
}

// handlePresence follows RFC 6121 §3 and §4.
func (s *Server) handlePresence(ctx context.Context, c *session, st wire.Stanza) error {
	s.presenceTurn.Lock()
	defer s.presenceTurn.Unlock()
	switch st.Type {
	case "", wire.TypeUnavailable:
		if st.To.IsZero() {
			return s.broadcast(ctx, c, st)
		}
		return s.direct(ctx, c, st)
	case typeSubscribe, typeSubscribed, typeUnsubscribe, typeUnsubscribed:
		return s.handleSubscription(ctx, st)
	case "probe", wire.TypeError:
		return nil
	}
	return wire.NewError(wire.Modify, wire.BadRequest, "unknown type of presence")
}

// broadcast sends a presence to the account and its subscribers; an unavailable one
// also goes wherever the session has directed its presence.
func (s *Server) broadcast(ctx context.Context, c *session, st wire.Stanza) error {
	var to []wire.JID
	var err error
	if st.Type == "" || c.available() {
		if to, err = s.watchers(ctx, c.jid.Bare()); err != nil {
			return err
		}
	}
	initial := st.Type == "" && !c.available()
	s.mu.Lock()
	if st.Type == "" {
		c.broadcast = st
		s.noteCapabilities(c, st)
	} else {
		for jid := range c.directed {
			if !slices.Contains(to, jid.Bare()) {
				to = append(to, jid)
			}
		}
		c.status = status{}
	}
	s.mu.Unlock()

	for _, st.To = range to {
		err = errors.Join(err, s.sendPresence(ctx, st))
	}
	if initial {
		err = errors.Join(err, s.greet(ctx, c))
	}
	return err
}

// direct sends a presence to one address, and remembers to take it back.
func (s *Server) direct(ctx context.Context, c *session, st wire.Stanza) error {
	if _, known := c.directed[st.To]; st.Type == "" && !known && len(c.directed) >= maxDirected {
		return wire.NewError(wire.Wait, wire.ResourceConstraint, "presence is directed to too many addresses")
	}
	s.mu.Lock()
	if st.Type == "" {
		if c.directed == nil {
			c.directed = map[wire.JID]wire.Stanza{}
		}
		c.directed[st.To] = st
		if !c.available() { // otherwise the broadcast capabilities stand
			s.noteCapabilities(c, st)
		}
	} else {
		delete(c.directed, st.To)
	}
	s.mu.Unlock()
	return s.sendPresence(ctx, st)
}

// sendPresence delivers a resource's presence to clients and to the service. An
// account's service gets it only once the resource's capabilities are known.
func (s *Server) sendPresence(ctx context.Context, st wire.Stanza) error {
	_ = s.deliver(st) // presence does not bounce
	s.mu.Lock()
	c := s.session(st.From)
	early := st.Type == "" && st.To != s.address && c != nil && c.query != ""
	s.mu.Unlock()
	if early {
		return nil
	}
	return s.toPubSub(ctx, st)
}

// presentToPubSub hands the service the presence that sendPresence held back.
func (s *Server) presentToPubSub(ctx context.Context, c *session) (err error) {
	presences := slices.Collect(maps.Values(c.directed))
	if st := c.broadcast; c.available() {
		var to []wire.JID
		to, err = s.watchers(ctx, c.jid.Bare())
		for _, st.To = range to {
			presences = append(presences, st)
		}
	}
	for _, st := range presences {
		err = errors.Join(err, s.toPubSub(ctx, st))
	}
	return err
}

// greet sends a session that has come online the presence of others, and the
// subscription requests that wait for it.
func (s *Server) greet(ctx context.Context, c *session) error {
	seen, err := s.seenBy(ctx, c.jid.Bare())
	if err != nil {
		return err
	}
	for _, r := range seen {
		if r.jid != c.jid {
			r.presence.To = c.jid
			c.send(r.presence)
		}
	}
	items, err := s.rosters.States(ctx, c.jid.Bare())
	for _, item := range items {
		if item.To && item.JID == s.address {
			err = errors.Join(err, s.toPubSub(ctx, wire.Stanza{Kind: wire.Presence, Type: "probe", From: c.jid, To: s.address}))
		}
		if item.Requested {
			c.send(wire.Stanza{Kind: wire.Presence, Type: typeSubscribe, From: item.JID, To: c.jid.Bare()})
		}
	}
	return err
}

// watchers returns the accounts that get an account's broadcasts, itself included.
func (s *Server) watchers(ctx context.Context, account wire.JID) ([]wire.JID, error) {
	items, err := s.rosters.States(ctx, account)
	to := []wire.JID{account}
	for _, item := range items {
		if item.From {
			to = append(to, item.JID)
		}
	}
	return to, err
}

// seenBy returns the resources whose presence an account has: its own, those of the
// contacts that it is subscribed to, and those that directed theirs to it. It looks
// at every session; a large server would keep an index.
func (s *Server) seenBy(ctx context.Context, account wire.JID) (seen []resource, _ error) {
	items, err := s.rosters.States(ctx, account)
	if err != nil {
		return nil, err
	}
	watched := map[wire.JID]bool{account: true}
	for _, item := range items {
		if item.To {
			watched[item.JID] = true
		}
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for owner, sessions := range s.sessions {
		for _, c := range sessions {
			if watched[owner] && c.available() {
				seen = append(seen, resource{c.jid, c.broadcast, c.notify})
			} else if presence, ok := c.directed[account]; ok {
				seen = append(seen, resource{c.jid, presence, c.notify})
			}
		}
	}
	return seen, nil
}
