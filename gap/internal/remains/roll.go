package remains

import (
	"time"

	"github.com/pubsubx/pubsubx/internal/sweep"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The roll says who has a topic on a link, at any instance. A key is the hour since 1970,
// the topic's digest and the request's number; the value is the follower's bare JID. Only
// the present hour and the one before count, so what a dead instance leaves goes by itself.
const (
	spaceRoll = "gap.roll"

	// Renewal is how often a follower must be enrolled again.
	Renewal = time.Hour / 2
)

func hour(t time.Time) uint64 { return uint64(t.Unix() / 3600) }

// Follower is a topic on a subscriber's link.
type Follower struct {
	Topic      string
	Subscriber wire.JID
	// Request is the number of the one that started it, which no other of the service has.
	Request uint64
}

func (f Follower) key(hour uint64) string { return number(hour) + digest(f.Topic) + number(f.Request) }

// Enrol puts a follower on the roll.
func Enrol(root *pubsub.Tx, f Follower) {
	key := f.key(hour(root.Now()))
	root.Space(spaceRoll).Put(key, f.Subscriber.Bare().String())
	root.WakeAt(rollEnd(key))
}

// Strike takes it off.
func Strike(root *pubsub.Tx, f Follower) {
	now := hour(root.Now())
	root.Space(spaceRoll).Delete(f.key(now))
	root.Space(spaceRoll).Delete(f.key(now - 1))
}

func rollEnd(key string) time.Time { return time.Unix(int64(readNumber(key)+2)*3600, 0) }

// followers returns up to most of those enrolled for a topic.
func followers(root *pubsub.Tx, topic string, most int) (all []wire.JID) {
	seen, now := map[string]bool{}, hour(root.Now())
	for _, h := range []uint64{now, now - 1} {
		for _, value := range root.Space(spaceRoll).Scan(pubsub.Prefix(number(h) + digest(topic))) {
			if len(all) == most {
				return all
			}
			if jid, err := wire.AsRouted.ParseJID(value); err == nil && !seen[value] {
				seen[value], all = true, append(all, jid)
			}
		}
	}
	return all
}

func sweepRoll(root *pubsub.Tx) {
	sweep.Range(root, spaceRoll, pubsub.RecordQuery{To: number(hour(root.Now()) - 1)})
	for key := range root.Space(spaceRoll).Scan(pubsub.RecordQuery{Limit: 1}) {
		root.WakeAt(rollEnd(key)) // at once, if the turn was not enough
	}
}
