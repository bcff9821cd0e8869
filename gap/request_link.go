package gap

import (
	"slices"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// eagerImages is how many bytes of images a subscription reads in its own
	// transaction. Those of further topics are read when their turn comes.
	eagerImages = 1 << 20
	// maxNamed is how many sources an error names.
	maxNamed = 32
)

// namedTopics returns the topics of <subscribe/> or <unsubscribe/> elements, and
// whether one of them names none.
func namedTopics(service wire.JID, subs []Subscription) (topics []string, all bool, err error) {
	for _, s := range subs {
		named := s.Topics
		if topic := topicOf(service, s.To); topic != s.To && (len(named) == 0 || slices.Equal(named, []string{topic})) {
			named = []string{topic}
		} else if s.To != "" && s.To != service.String() {
			return nil, false, refuse(wire.Cancel, wire.FeatureNotImplemented, "subscriptions are by topic; each topic is its own source")
		}
		topics, all = append(topics, named...), all || len(named) == 0
	}
	return topics, all, nil
}

func (e *extension) handleUnsubscribe(tx *pubsub.Tx, p peer, q *Query) (*wire.Element, error) {
	topics, all, err := namedTopics(p.service, q.Unsubscribe)
	if err != nil {
		return nil, err
	}
	if all {
		topics = nil
	}
	e.hub.post(tx, p.subscriber, topics)
	tx.OnCommit(func() { e.hub.unsubscribe(p, topics) })
	return Query{Unsubscribe: q.Unsubscribe}.Element(), nil
}

// handleFollow serves subscribes and gaps. If link repair is possible, it stands in
// for the source repair of the link's topics.
func (e *extension) handleFollow(tx *pubsub.Tx, p peer, q *Query) (*wire.Element, error) {
	if err := e.hub.admitRepair(p.subscriber); err != nil {
		return nil, err
	}
	sources := q.SourceGaps
	if len(q.LinkGaps) > 0 {
		switch repaired, err := e.repairLink(tx, p, q); {
		case err != nil:
			return nil, err
		case repaired:
			linked := e.hub.topics(p, q)
			sources = slices.DeleteFunc(sources, func(g SourceGap) bool { return slices.Contains(linked, topicOf(p.service, g.Source)) })
		case len(sources) == 0:
			return nil, refuse(wire.Cancel, wire.ItemNotFound, "the link is lost, or cannot repeat those publishes")
		}
	}
	f := following{extension: e, peer: p, starts: map[string]progress{}, cost: 1}
	if err := f.resume(tx, sources); err != nil {
		return nil, err
	}
	if err := f.subscribe(tx, q.Subscribe); err != nil {
		return nil, err
	}
	if len(f.topics) > 0 {
		if err := e.hub.admitTopics(p, q, f.starts); err != nil {
			return nil, err
		}
		id := e.hub.post(tx, p.subscriber, nil)
		tx.OnCommit(func() { e.hub.follow(p, q, id, f.topics, f.starts) })
	}
	tx.OnCommit(func() { e.hub.charge(p.subscriber, f.cost) })
	if len(q.Subscribe) == 0 {
		return nil, nil
	}
	return Query{Subscribe: q.Subscribe}.Element(), nil
}

// repairLink has a request's link gaps repeated, if all of them can be.
func (e *extension) repairLink(tx *pubsub.Tx, p peer, q *Query) (bool, error) {
	l, repeats, err := e.hub.recall(p, q)
	if l == nil {
		return false, err
	}
	allowed := map[string]bool{"": true}
	for _, r := range repeats {
		node := tx.Node(r.topic)
		if !allowed[r.topic] {
			if err := mayFollow(node, p.subscriber); err != nil {
				return false, err
			}
			allowed[r.topic] = true
		}
		stands := r.topic == "" || r.stands(node, p.subscriber)
		if stands && r.topic != "" && node.Traits().Unsteady {
			_, stands = r.read(tx, p.subscriber) // only the entry tells whether it is now hidden
		}
		if !stands {
			return false, nil
		}
	}
	tx.OnCommit(func() { e.hub.repeat(l, repeats) })
	return true, nil
}

// following gathers the topics that a request starts on a link.
type following struct {
	*extension
	peer
	topics []string // in the order asked
	starts map[string]progress
	cost   int
}

func (f *following) add(topic string, start progress) {
	if _, again := f.starts[topic]; !again {
		f.topics = append(f.topics, topic)
	}
	f.starts[topic] = start
}

// admit authorises following a topic.
func (f *following) admit(tx *pubsub.Tx) error {
	if err := mayFollow(tx, f.subscriber); err != nil {
		return err
	}
	if !tx.Config().Values.Bool("pubsub#subscribe") && tx.Authorize(f.subscriber, pubsub.ActionRetract) != nil {
		return refuse(wire.Cancel, wire.NotAllowed, "the topic %.64q takes no subscriptions", tx.Key().Node)
	}
	return nil
}

// resume starts topics after source numbers. Its error names those that need an image.
func (f *following) resume(root *pubsub.Tx, gaps []SourceGap) error {
	var refusal *wire.Error
	for _, g := range gaps {
		tx := root.Node(topicOf(f.service, g.Source))
		if err := f.admit(tx); err != nil && tx.Exists() {
			return err
		}
		failure := refuse(wire.Cancel, wire.ItemNotFound, "the history of %.64q after %d is gone", tx.Key().Node, g.After)
		if tx.Exists() && journal.Open(tx).Repairs(g.After) {
			failure = f.checkRebuild(tx, f.subscriber, RebuildSource)
		}
		if failure == nil {
			f.add(tx.Key().Node, progress{at: g.After, last: g.After, until: tx.Revision()})
			continue
		}
		if refusal == nil {
			refusal = failure
		}
		if len(refusal.App) == 0 {
			refusal.App = []*wire.Element{wire.New(wire.NSPubSubX, unrepairable)}
		}
		if list := refusal.App[0]; len(list.Children) < maxNamed {
			list.Add(wire.New(wire.NSPubSubX, "source", "ns", g.Source))
		}
	}
	if refusal != nil {
		return refusal
	}
	return nil
}

// subscribe starts topics with their images.
func (f *following) subscribe(root *pubsub.Tx, subs []Subscription) error {
	topics, all, err := namedTopics(f.service, subs)
	if err != nil {
		return err
	}
	if all {
		return refuse(wire.Cancel, wire.NotAllowed, "a subscription must name its topics")
	}
	size := 0
	for _, topic := range topics {
		tx, start := root.Node(topic), progress{imaging: true}
		if err := f.admit(tx); err != nil {
			return err
		}
		if err := f.checkRebuild(tx, f.subscriber, RebuildImage); err != nil {
			return err
		}
		if size < eagerImages {
			read := start.readPart(tx, f.subscriber)
			f.cost, size = f.cost+cost(read), size+read
		}
		f.add(topic, start)
	}
	return nil
}
