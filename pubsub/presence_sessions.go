package pubsub

import (
	"slices"
	"strings"
	"sync"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// maxSessions is how many resources of one entity are remembered. The longest silent is forgotten.
const maxSessions = 64

// sessions holds each entity's available resources, under its bare JID.
type sessions struct {
	mu    sync.Mutex // for changes; the slices are never modified
	cache *lru.Cache[presenceKey, []record.Session]
}

// after returns an entity's sessions once it has sent an available or unavailable presence.
func after(known []record.Session, st wire.Stanza) []record.Session {
	from := st.From.String()
	known = slices.DeleteFunc(slices.Clone(known), func(s record.Session) bool { return s.JID == from })
	if st.Type == wire.TypeUnavailable {
		return known
	}
	show := "online"
	for el := range st.Elements() {
		if text := strings.TrimSpace(el.Text()); el.Name == "show" && slices.Contains(showValues(), text) {
			show = text
		}
	}
	return append(known[max(len(known)+1-maxSessions, 0):], record.Session{JID: from, Show: show})
}

func showValues() []string { return []string{"away", "chat", "dnd", "online", "xa"} }

func (s *sessions) note(st wire.Stanza) {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := presenceKey{st.To, st.From.Bare()}
	known, _ := s.cache.Get(key)
	if known = after(known, st); len(known) > 0 {
		s.cache.Add(key, known)
	} else {
		s.cache.Remove(key)
	}
}

// sessions returns the available resources of an entity, as far as the service knows.
func (tx *Tx) sessions(entity wire.JID) []record.Session {
	if !tx.svc.sharesPresence(tx.key.Service) {
		known, _ := tx.svc.sessions.cache.Get(presenceKey{tx.key.Service, entity.Bare()})
		return known
	}
	value, _ := tx.root().space(record.Sessions).Get(record.OnlineKey(entity.Bare()))
	return record.DecodeSessions(entity, value)
}

// shareSessions is [sessions.note] for other instances.
func (tx *Tx) shareSessions(st wire.Stanza) {
	if !tx.svc.sharesPresence(tx.key.Service) {
		return
	}
	known, key := tx.sessions(st.From), record.OnlineKey(st.From.Bare())
	switch now := after(known, st); {
	case slices.Equal(now, known):
	case len(now) == 0:
		tx.space(record.Sessions).Delete(key)
	default:
		tx.space(record.Sessions).Put(key, record.EncodeSessions(now))
	}
}

// forgetSessions makes the next presence of each of an entity's resources its initial one.
func (tx *Tx) forgetSessions(entity wire.JID) {
	for _, s := range tx.sessions(entity) {
		gone := wire.Stanza{Type: wire.TypeUnavailable, From: tx.storedJID(s.JID), To: tx.key.Service}
		tx.sharePresence(gone.From, false)
		tx.shareSessions(gone)
		tx.svc.forget(gone) // not after the commit, when an answer may have come
	}
}

// awaited says whether a subscriber's presence lets an event through. If it has chosen show
// values, they count only while the service knows its presence.
func (tx *Tx) awaited(jid wire.JID, shows []string) bool {
	known := false
	for _, s := range tx.sessions(jid) {
		if jid.IsBare() || s.JID == jid.String() {
			if known = true; len(shows) == 0 || slices.Contains(shows, s.Show) {
				return true
			}
		}
	}
	if known || !tx.Config().presenceOnly {
		return !known
	}
	return tx.personal() && slices.ContainsFunc(tx.account(tx.key.Service).online, func(r Resource) bool {
		return Subscription{JID: jid}.covers(r.JID)
	})
}
