package gap

import (
	"slices"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/gap/internal/remains"
	"github.com/pubsubx/pubsubx/gap/internal/serial"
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

func (e *extension) handleUnsubscribe(tx *pubsub.Tx, ref link.Ref, q *Query) (*wire.Element, error) {
	topics, all, err := namedTopics(ref.Service, q.Unsubscribe)
	if err != nil {
		return nil, err
	}
	if all {
		topics = nil
	}
	e.notices.Post(tx.Node(""), ref.Subscriber, topics)
	tx.OnCommit(func() { e.hub.Unfollow(ref.Service, ref.Subscriber, topics) })
	return Query{Unsubscribe: q.Unsubscribe}.Element(), nil
}

// handleFollow serves subscribes and gaps. If link repair is possible, it stands in
// for the source repair of the link's topics.
func (e *extension) handleFollow(tx *pubsub.Tx, ref link.Ref, q *Query) (*wire.Element, error) {
	if err := e.hub.AdmitRepair(ref.Subscriber); err != nil {
		return nil, err
	}
	sources := q.SourceGaps
	if len(q.LinkGaps) > 0 {
		switch repaired, err := e.repairLink(tx, ref, q.LinkGaps); {
		case err != nil:
			return nil, err
		case repaired:
			linked := e.hub.Topics(ref)
			sources = slices.DeleteFunc(sources, func(g SourceGap) bool { return slices.Contains(linked, topicOf(ref.Service, g.Source)) })
		case len(sources) == 0:
			return nil, refuse(wire.Cancel, wire.ItemNotFound, "the link is lost, or cannot repeat those publishes")
		}
	}
	f := following{extension: e, Ref: ref, cost: 1}
	if err := f.resume(tx, sources); err != nil {
		return nil, err
	}
	if err := f.subscribe(tx, q.Subscribe); err != nil {
		return nil, err
	}
	if len(f.starts) > 0 {
		if err := e.hub.Admit(ref, f.starts); err != nil {
			return nil, err
		}
		id := e.notices.Post(tx.Node(""), ref.Subscriber, nil)
		for _, start := range f.starts {
			remains.Enrol(tx.Node(""), remains.Follower{Topic: start.Topic(), Subscriber: ref.Subscriber, Request: id})
		}
		tx.OnCommit(func() { e.hub.Follow(ref, id, f.starts) })
	}
	tx.OnCommit(func() { e.hub.Charge(ref.Subscriber, f.cost) })
	if len(q.Subscribe) == 0 {
		return nil, nil
	}
	return Query{Subscribe: q.Subscribe}.Element(), nil
}

// repairLink has link gaps repeated, if all of them can be.
func (e *extension) repairLink(tx *pubsub.Tx, ref link.Ref, gaps []LinkGap) (bool, error) {
	repair, err := e.hub.Recall(ref, convert(gaps, func(g LinkGap) serial.Gap { return serial.Gap(g) }))
	if repair == nil {
		return false, err
	}
	stands, err := repair.Stands(func(topic string) (link.Topic[Publish], error) {
		r, err := followTopic(tx.Node(topic), ref.Subscriber)
		return &liveTopic{reading: r, settings: e.settings}, err
	})
	if stands {
		tx.OnCommit(func() { e.hub.Repeat(repair) })
	}
	return stands, err
}

// following gathers the topics that a request starts on a link.
type following struct {
	*extension
	link.Ref
	starts []link.Start[Publish]
	cost   int
}

// admit authorises following a topic.
func (f *following) admit(tx *pubsub.Tx) (reading, error) {
	r, err := followTopic(tx, f.Subscriber)
	if err == nil && !tx.Config().Values.Bool("pubsub#subscribe") && tx.Authorize(f.Subscriber, pubsub.ActionRetract) != nil {
		err = refuse(wire.Cancel, wire.NotAllowed, "the topic %.64q takes no subscriptions", tx.Key().Node)
	}
	return r, err
}

// repairs says whether the subscriber can, and may, be told all that followed a position.
func (f *following) repairs(r *reading, position uint64) bool {
	since := r.since
	if !r.known {
		watched, ok := f.hub.Watched(f.Ref, r.tx.Key().Node)
		if !ok {
			watched = r.tx.Revision()
		}
		since = max(since, watched)
	}
	hole, _ := f.holes.Get(r.tx.Key())
	return position >= max(since, hole) && journal.Open(r.tx).Repairs(position)
}

// resume starts topics after source numbers. Its error names those that need an image.
func (f *following) resume(root *pubsub.Tx, gaps []SourceGap) error {
	var refusal *wire.Error
	for _, g := range gaps {
		tx := root.Node(topicOf(f.Service, g.Source))
		r, err := f.admit(tx)
		if err != nil && tx.Exists() {
			return err
		}
		failure := refuse(wire.Cancel, wire.ItemNotFound, "the history of %.64q after %d is gone", tx.Key().Node, g.After)
		if err == nil && f.repairs(&r, g.After) {
			failure = f.checkRebuild(tx, f.Subscriber, RebuildSource)
		}
		if failure == nil {
			f.starts = append(f.starts, link.Resume[Publish](tx.Key().Node, g.After, tx.Revision()))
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
	topics, all, err := namedTopics(f.Service, subs)
	if err != nil {
		return err
	}
	if all {
		return refuse(wire.Cancel, wire.NotAllowed, "a subscription must name its topics")
	}
	size := 0
	for _, topic := range topics {
		tx := root.Node(topic)
		r, err := f.admit(tx)
		if err != nil {
			return err
		}
		if err := f.checkRebuild(tx, f.Subscriber, RebuildImage); err != nil {
			return err
		}
		var first *link.Part[Publish]
		if size < eagerImages && !tx.Spent() {
			first = new(r.image(link.Place{}, room(tx.Limits()), maxHidden, chased))
			f.cost, size = f.cost+link.Cost(first.Bytes), size+first.Bytes
		}
		f.starts = append(f.starts, link.Afresh(topic, first))
	}
	return nil
}
