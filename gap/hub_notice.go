package gap

import (
	"crypto/rand"
	"encoding/binary"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Instances that share a store may each get any of a subscriber's requests. The one
// that gets a request serves it, and leaves a notice in the root that has the others
// give up what they hold. So nothing waits for an instance that may be dead.
//
// A notice's key is its number as 8 bytes, big-endian: the store's clock in
// microseconds, or one above the last. It also serves as the id of a new link. The
// value is words with a NUL between them: the instance, the subscriber, and the topics
// to give up, where none means all.
const (
	spaceNotices = "gap.notice"
	noticeLife   = 5 * time.Minute
	maxNotice    = 4 << 10
)

type notice struct {
	number     uint64
	instance   string
	subscriber wire.JID
	topics     []string
}

func newInstance() string { return rand.Text()[:12] }

func noticeKey(number uint64) string { return string(binary.BigEndian.AppendUint64(nil, number)) }

// post leaves a notice, and returns its number.
func (h *hub) post(tx *pubsub.Tx, subscriber wire.JID, topics []string) uint64 {
	notices, number := tx.Node("").Space(spaceNotices), uint64(tx.Now().UnixMicro())
	for key := range notices.Scan(pubsub.RecordQuery{Reverse: true, Limit: 1}) {
		number = max(number, binary.BigEndian.Uint64([]byte(key))+1)
	}
	value := h.instance + "\x00" + subscriber.String()
	if list := strings.Join(topics, "\x00"); list != "" && len(list) <= maxNotice {
		value += "\x00" + list
	}
	notices.Put(noticeKey(number), value)
	notices.DeleteRange("", noticeKey(uint64(tx.Now().Add(-noticeLife).UnixMicro())))
	return number
}

func readNotices(root *pubsub.Tx, after uint64) (notices []notice) {
	for key, value := range root.Space(spaceNotices).Scan(pubsub.RecordQuery{From: noticeKey(after + 1)}) {
		n := notice{number: binary.BigEndian.Uint64([]byte(key))}
		if words := strings.Split(value, "\x00"); len(words) >= 2 && n.subscriber.UnmarshalText([]byte(words[1])) == nil {
			n.instance, n.topics = words[0], words[2:]
		}
		notices = append(notices, n)
	}
	return notices
}

// heed needs the lock held.
func (h *hub) heed(s *site, notices []notice) {
	for _, n := range notices {
		s.noticed = n.number
		if l := s.links[n.subscriber]; l != nil && l.id < n.number && n.instance != h.instance {
			h.leave(l, n.topics)
		}
	}
}
