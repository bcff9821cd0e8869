// Package notice is how the instances that share a store hand links over.
//
// Each may get any of a subscriber's requests. The one that gets a request serves it,
// and leaves a notice in the service's root that has the others give up what they hold.
// So nothing waits for an instance that may be dead.
package notice

import (
	"crypto/rand"
	"encoding/binary"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/internal/sweep"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// A notice's key is its number as 8 bytes, big-endian: the store's clock in
// microseconds, or one above the last. The value is words with a NUL between them: the
// instance, the subscriber, and the topics.
const (
	space   = "gap.notice"
	life    = 5 * time.Minute
	maxList = 4 << 10
)

// Notice says that a subscriber's earlier links are to give up topics.
type Notice struct {
	// Number rises with each notice of a service. It also serves as the id of a new link.
	Number uint64
	// Subscriber is zero in a notice that asks nothing of its reader.
	Subscriber wire.JID
	// Topics are those to give up; none means all.
	Topics []string
}

// Board is one instance's access to the notices.
type Board struct{ instance string }

// NewBoard returns a board that can tell its own notices from others'.
func NewBoard() Board { return Board{rand.Text()[:12]} }

func key(number uint64) string { return string(binary.BigEndian.AppendUint64(nil, number)) }

// Post leaves a notice, and returns its number. A very long list of topics counts as all.
func (b Board) Post(root *pubsub.Tx, subscriber wire.JID, topics []string) uint64 {
	notices, number := root.Space(space), uint64(root.Now().UnixMicro())
	for k := range notices.Scan(pubsub.RecordQuery{Reverse: true, Limit: 1}) {
		number = max(number, binary.BigEndian.Uint64([]byte(k))+1)
	}
	value := b.instance + "\x00" + subscriber.String()
	if list := strings.Join(topics, "\x00"); list != "" && len(list) <= maxList {
		value += "\x00" + list
	}
	notices.Put(key(number), value)
	sweep.Range(root, space, pubsub.RecordQuery{To: key(uint64(root.Now().Add(-life).UnixMicro()))}) // the next goes on with it
	return number
}

// Read returns the notices after a number. The board's own, and damaged ones, ask nothing.
func (b Board) Read(root *pubsub.Tx, after uint64) (notices []Notice) {
	for k, value := range root.Space(space).Scan(pubsub.RecordQuery{From: key(after + 1)}) {
		n, words := Notice{Number: binary.BigEndian.Uint64([]byte(k))}, strings.Split(value, "\x00")
		if len(words) >= 2 && words[0] != b.instance {
			if subscriber, err := wire.AsRouted.ParseJID(words[1]); err == nil || words[1] == "" {
				n.Subscriber, n.Topics = subscriber, words[2:]
			}
		}
		notices = append(notices, n)
	}
	return notices
}
