package gap

import (
	"slices"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// fieldsPerItem times [pubsub.Limits.ItemsPerRequest] is how many fields all the publishes of
	// a query may have. They take effect together, so they cannot take turns.
	fieldsPerItem = 5
	// leastHidden is how many hidden items each snapshot may pass over, however many share a query.
	leastHidden = 16
)

// requestNodes names a request's topics, and the root if it may leave a notice there.
func requestNodes(req pubsub.Request) (nodes []string) {
	root := false
	for el := range req.Payload.Elements() {
		switch ns := el.Attr("ns"); {
		case el.Is(NS, "publish"):
			nodes = append(nodes, ns)
		case el.Is(NS, "gap") && ns != "":
			nodes, root = append(nodes, topicOf(req.Stanza.To, ns)), true
		case el.Is(NS, "subscribe"):
			for topic := range el.All(NS, "ns") {
				nodes, root = append(nodes, strings.TrimSpace(topic.Text())), true
			}
		}
	}
	if root {
		nodes = append(nodes, "")
	}
	return nodes
}

// topicOf undoes [sourceOf]. A topic's own name is taken too.
func topicOf(service wire.JID, source string) string {
	return strings.TrimPrefix(source, service.String()+"/")
}

func (e *extension) handle(tx *pubsub.Tx, req pubsub.Request) (*wire.Element, error) {
	q, err := DecodeQuery(req.Payload)
	if err != nil {
		return nil, err
	}
	ref, set := link.Ref{Service: tx.Key().Service, Subscriber: req.Stanza.From, ID: q.Link, New: q.NewLink}, req.Stanza.Type == wire.TypeSet
	isSnapshot := func(p Publish) bool { return p.Type == TypeSnapshot }
	var kinds int
	for _, n := range []int{len(q.Publishes), len(q.Unsubscribe), len(q.Subscribe) + len(q.LinkGaps) + len(q.SourceGaps)} {
		kinds += min(n, 1)
	}
	switch {
	case kinds != 1:
		return nil, errBadRequest("a query holds publishes, or unsubscribes, or subscribes and gaps")
	case slices.ContainsFunc(q.Publishes, isSnapshot):
		return e.handleSnapshots(tx, ref.Subscriber, q.Publishes)
	case !set && len(q.Subscribe) == 1 && len(q.Subscribe[0].Topics)+len(q.LinkGaps)+len(q.SourceGaps) == 0:
		return Query{Subscribe: []Subscription{{Topics: e.hub.Topics(ref)}}}.Element(), nil
	case !set && len(q.Publishes)+len(q.Subscribe)+len(q.Unsubscribe) > 0:
		return nil, errBadRequest("this request needs an IQ of type set")
	case len(q.Publishes) > 0:
		if err := checkPlaces(req.Payload); err != nil {
			return nil, err
		}
		return e.handlePublishes(tx, ref.Subscriber, q.Publishes)
	case len(q.Unsubscribe) > 0:
		return e.handleUnsubscribe(tx, ref, &q)
	default:
		return e.handleFollow(tx, ref, &q)
	}
}

// handlePublishes makes all of a request's publishes, or none.
func (e *extension) handlePublishes(tx *pubsub.Tx, from wire.JID, publishes []Publish) (*wire.Element, error) {
	if most := tx.Limits().ItemsPerRequest; len(publishes) > most {
		return nil, errLimit("the number of items per request", most)
	}
	fields := 0
	for _, p := range publishes {
		fields += len(p.Fields)
	}
	if most := fieldsPerItem * tx.Limits().ItemsPerRequest; fields > most && len(publishes) > 1 {
		return nil, errLimit("the number of fields in all publishes of a query", most)
	}
	w := newWriter(tx, byPublisher)
	receipts := make([]Publish, len(publishes))
	for i, p := range publishes {
		node := tx.Node(p.Topic)
		if err := checkPublish(p); err != nil {
			return nil, err
		}
		if err := e.openTopic(node, from); err != nil {
			return nil, err
		}
		p.Publisher = from
		seq, err := w.write(node, p)
		if err != nil {
			return nil, err
		}
		receipts[i] = Publish{Topic: p.Topic, Type: p.Type, SourceSeq: seq, Source: sourceOf(node.Key())}
	}
	return Query{Publishes: receipts}.Element(), nil
}

func checkPublish(p Publish) error {
	switch p.Type {
	case TypeNone, TypeUpdate, TypeCorrection, TypeImage, TypeAdd, TypeDrop:
	default:
		return errBadRequest("the publish type %.64q is unknown", p.Type)
	}
	for _, f := range p.Fields {
		if err := checkToken(f.Token); err != nil {
			return err
		}
		if f.Payload == nil && !f.Retract {
			return errBadRequest("the item %.64q needs a payload", f.ID)
		}
	}
	return checkToken(p.Token)
}

// openTopic creates a missing topic for a publish. Only one who may publish to a node is
// told that it is no topic.
func (e *extension) openTopic(tx *pubsub.Tx, from wire.JID) error {
	if !tx.Exists() {
		if tx.Authorize(from, pubsub.ActionCreate) != nil {
			return refuse(wire.Cancel, wire.ItemNotFound, "there is no topic %.64q, and you may not create it", tx.Key().Node)
		}
		options := pubsub.Values{FieldJournal: {strconv.Itoa(min(defaultJournal, e.limits.Journal))}}
		if err := tx.Submit(&pubsub.Change{Kind: pubsub.Create, Actor: from, Origin: name, Options: options}); err != nil {
			return err
		}
	}
	if err := tx.Authorize(from, pubsub.ActionPublish); err != nil {
		return err
	}
	return needTopic(tx)
}

func (e *extension) handleSnapshots(tx *pubsub.Tx, from wire.JID, requests []Publish) (*wire.Element, error) {
	if err := e.hub.AdmitRepair(from); err != nil {
		return nil, err
	}
	var images []Publish
	left, spent := room(tx.Limits()), 0
	tooLarge := func() error { return errLimit("the size in bytes of the snapshots in one result", room(tx.Limits())) }
	for _, r := range requests {
		node := tx.Node(r.Topic)
		if r.Type != TypeSnapshot {
			return nil, errBadRequest("a snapshot cannot share a query with other publishes")
		}
		topic, err := readTopic(node, from)
		if err != nil {
			return nil, err
		}
		if err := e.checkRebuild(node, from, RebuildSnapshot); err != nil {
			return nil, err
		}
		if left < 0 {
			return nil, tooLarge()
		}
		image := topic.image(decodePlace(r.Part), left, max(maxHidden/len(requests), leastHidden), chasedFromClaim)
		images, left, spent = append(images, image.Publish), left-max(image.Bytes, image.Size), spent+link.Cost(image.Bytes)
	}
	result := Query{Publishes: images}.Element()
	if left < 0 && len(images) > 1 && result.RelayedSize() > tx.Room() {
		return nil, tooLarge()
	}
	tx.OnCommit(func() { e.hub.Charge(from, spent) })
	return result, nil
}
