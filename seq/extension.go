package seq

import (
	"embed"
	"encoding/xml"
	"io/fs"
	"iter"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Option configures [Extension].
type Option func(*extension)

// Limits bound what readers may cost.
type Limits struct {
	// SubscriptionsPerEntity is how many XEP-0230 subscriptions one bare JID may have
	// on a service. A further one ends its oldest.
	SubscriptionsPerEntity int
}

// DefaultLimits returns the limits that hold unless [WithLimits] changes them.
func DefaultLimits() Limits { return Limits{SubscriptionsPerEntity: 100} }

// WithLimits replaces the defaults of those limits that are positive in l.
func WithLimits(l Limits) Option {
	return func(e *extension) {
		if l.SubscriptionsPerEntity > 0 {
			e.subscriptions = l.SubscriptionsPerEntity
		}
	}
}

type extension struct {
	subscriptions int
	memos         *memos
}

// Extension adds data sequencing to a [pubsub.Service], for its nodes' items and its
// disco#items. A set's number is its node's revision, and its history is as long as
// [pubsub.Limits.Tombstones].
func Extension(opts ...Option) pubsub.Extension {
	e := extension{subscriptions: DefaultLimits().SubscriptionsPerEntity, memos: new(memos)}
	for _, o := range opts {
		o(&e)
	}
	seq, disco := xml.Name{Space: NS, Local: "seq"}, xml.Name{Space: wire.NSDiscoItems, Local: "query"}
	return pubsub.Extension{
		Name:     "seq",
		Features: []string{NS, FeatureItems},
		Handlers: []pubsub.Handler{
			{Payload: xml.Name{Space: wire.NSPubSub, Local: "pubsub"}, Child: seq, Handle: handleItems},
			{Payload: disco, Child: seq, Handle: e.handleDisco},
			{Payload: disco, Child: xml.Name{Space: wire.NSPubSub, Local: "subscribe"}, Handle: e.handleDisco},
		},
		Check:    e.noteViewers,
		Apply:    e.notifyWatchers,
		Decorate: numberEvent,
		Gone:     e.dropWatcher,
		Due:      sweepEnded,
	}
}

// nodeSet is a node as one reader knows it. Its Tx keeps the store's errors.
type nodeSet[T any] struct {
	tx       *pubsub.Tx
	reader   pubsub.Reader
	payloads bool
	value    func(tx *pubsub.Tx, it pubsub.Item, removed bool) T
}

// emptyNum is the number of a set that has never had an entry. It is not zero, which
// asks for the complete set, and is below every revision.
const emptyNum = 1

func (s nodeSet[T]) History() (History, error) {
	return History{Latest: max(s.tx.Revision(), emptyNum), Horizon: s.reader.Horizon(), Unsteady: s.tx.Traits().Unsteady}, nil
}

func (s nodeSet[T]) Entries(after uint64) iter.Seq2[Change[T], error] {
	return s.changes(s.reader.Items(pubsub.ItemQuery{After: after, NoPayload: !s.payloads}), false)
}

func (s nodeSet[T]) Removals(after uint64) iter.Seq2[Change[T], error] {
	return s.changes(s.reader.Removals(after), true)
}

func (s nodeSet[T]) changes(items iter.Seq[pubsub.Item], removed bool) iter.Seq2[Change[T], error] {
	return func(yield func(Change[T], error) bool) {
		if s.tx.Config().KeepsLast {
			return // its item has no history, and is in no list
		}
		for it := range items {
			if !yield(Change[T]{it.Revision, it.ID, s.value(s.tx, it, removed), removed}, nil) {
				return
			}
		}
	}
}

// pageSize reads a request's XEP-0059 <max/>, which is zero if there is none. Any
// other use of result sets selects a part, which has no number: the service answers.
func pageSize(payload *wire.Element) (int, error) {
	set, err := wire.DecodePageRequest(payload.Child(wire.NSRSM, "set"))
	switch {
	case err != nil || set == nil:
		return 0, err
	case set.After != "" || set.Before != nil || set.Index != nil || (set.Max != nil && *set.Max == 0):
		return 0, pubsub.ErrPass
	case set.Max == nil:
		return 0, nil
	}
	return *set.Max, nil
}

// fit encodes as much of an answer as the result has room for. A complete set that
// is cut also says so in XEP-0059's way, for clients that do not know <more/>.
func fit[T any](tx *pubsub.Tx, a Answer[T], encode func(Answer[T]) *wire.Element) (*wire.Element, error) {
	if a.Kind == Unchanged {
		return nil, nil
	}
	return tx.Fit(len(a.Changes), func(n int) *wire.Element {
		page := a
		if n < len(a.Changes) {
			page = a.cut(n)
		}
		result := encode(page)
		if page.Kind == Complete && page.More {
			set := wire.Page{First: page.Changes[0].ID, Last: page.Changes[n-1].ID}
			if !tx.Traits().Filtered {
				set.Count = new(tx.Len())
			}
			result.Add(set.Element())
		}
		return result
	})
}

//go:embed testdata/*.txt
var transcripts embed.FS

// Conformance returns the cases for XEP-0237 and XEP-0230, for pubsubtest.Run.
func Conformance() fs.FS { return transcripts }
