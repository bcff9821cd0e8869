package record

import (
	"strconv"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Peer is an entity whose presence the service has asked for.
type Peer struct {
	// Pending says that it has not answered yet.
	Pending bool
	// Asked is when, to the second.
	Asked time.Time
}

// Encode returns its value.
func (p Peer) Encode() string {
	return join(strconv.FormatBool(p.Pending), EncodeNumber(uint64(max(p.Asked.Unix(), 0))))
}

// DecodePeer reads what [Peer.Encode] wrote. An absent record reads as asked long ago.
func DecodePeer(value string) Peer {
	pending, asked, _ := split(value)
	return Peer{pending == "true", time.Unix(int64(DecodeNumber(asked)), 0)}
}

// Session is an available JID, and its show value by XEP-0060's name.
type Session struct{ JID, Show string }

// EncodeSessions returns the value for the sessions of one entity.
func EncodeSessions(sessions []Session) string {
	parts := make([]string, len(sessions))
	for i, s := range sessions {
		parts[i] = s.Show + " " + s.JID
	}
	return join(parts...)
}

// DecodeSessions reads what [EncodeSessions] wrote, unless that was for another entity with
// the same key.
func DecodeSessions(entity wire.JID, value string) (sessions []Session) {
	for part := range strings.SplitSeq(value, "\x00") {
		show, jid, _ := strings.Cut(part, " ")
		if bare, _, _ := strings.Cut(jid, "/"); bare == entity.Bare().String() {
			sessions = append(sessions, Session{jid, show})
		}
	}
	return sessions
}
