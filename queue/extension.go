package queue

import (
	"embed"
	"io/fs"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	name = "queue"
	// maxCount bounds a worker's credit and a job's attempts.
	maxCount = 1_000_000
)

// Option configures [Extension].
type Option func(*extension)

// WithChooser has choose pick each job's worker. By default workers take turns.
func WithChooser(choose Chooser) Option { return func(e *extension) { e.choose = choose } }

type extension struct{ choose Chooser }

// Extension adds queues to a [pubsub.Service]. An owner makes a node one with
// [FieldQueue]; other nodes are not affected.
func Extension(opts ...Option) pubsub.Extension {
	var e extension
	for _, o := range opts {
		o(&e)
	}
	return pubsub.Extension{
		Name:     name,
		Features: []string{NS, FeatureAttempts},
		NodeFields: []pubsub.Field{
			{Var: FieldQueue, Type: wire.FieldBoolean, Default: "0", Label: "Deliver each item to one subscriber, as a job"},
			{
				Var: FieldLockTimeout, Label: "Seconds that a job stays locked",
				Default: strconv.FormatInt(seconds(DefaultLockTimeout), 10), Range: &pubsub.Range{Min: 1, Max: maxSeconds},
			},
			{Var: FieldMaxAttempts, Label: "Attempts before a job is parked, or 0 for no limit", Default: "0", Range: &pubsub.Range{Max: maxCount}},
			{Var: FieldRetryDelay, Label: "Seconds before a job's first retry", Default: "0", Range: &pubsub.Range{Max: maxSeconds}},
		},
		SubscriptionFields: []pubsub.Field{
			{Var: FieldRequests, Label: "On a queue, the most jobs to hold at once", Range: &pubsub.Range{Min: 1, Max: maxCount}},
		},
		PublishFields: []pubsub.Field{{Var: FieldNotBefore}},
		Handlers:      e.handlers(),
		Authorize:     authorize,
		Check:         check,
		Apply:         e.apply,
		Route:         route,
		Visible:       visible,
		Decorate:      decorate,
		Traits:        traits,
		Gone:          e.gone,
		Due:           e.due,
	}
}

func owns(tx *pubsub.Tx, entity wire.JID) bool {
	return tx.Authorize(entity, pubsub.ActionManage) == nil
}

// authorize keeps retrieval to the owners. To hide the items one by one would make a
// request walk the whole backlog.
func authorize(tx *pubsub.Tx, entity wire.JID, action pubsub.Action) error {
	if action == pubsub.ActionRetrieve && isQueue(tx) && !owns(tx, entity) {
		return wire.NewError(wire.Auth, wire.Forbidden, "only its owner may read a queue; subscribe to get jobs")
	}
	return nil
}

// visible shows a job to its holder and to the owners, on whatever path is left.
func visible(tx *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
	if !isQueue(tx) {
		return true
	}
	var j job
	value, _ := tx.Buffer(spaceJobs).Get(it.ID)
	return (decode(value, &j, viewer) == nil && j.revision == it.Revision && j.HeldBy(viewer)) || owns(tx, viewer)
}

// route tells nobody of a queue's items: the ledger tells each job's holder.
func route(tx *pubsub.Tx, c *pubsub.Change, to []wire.JID) []wire.JID {
	if len(c.Items) > 0 && isQueue(tx) {
		return nil
	}
	return to
}

func decorate(tx *pubsub.Tx, out *pubsub.Output) {
	if out.Kind == pubsub.NodeInfo && isQueue(tx) {
		out.Element.Add(wire.New(wire.NSDiscoInfo, "feature", "var", NS))
	}
}

func traits(tx *pubsub.Tx) pubsub.Traits {
	on := isQueue(tx)
	return pubsub.Traits{Filtered: on, Selective: on}
}

func (e extension) apply(tx *pubsub.Tx, c *pubsub.Change) error {
	on := isQueue(tx)
	if c.Kind == pubsub.Configure && on != c.Previous.Values.Bool(FieldQueue) {
		tx.ResetHistory() // readers now see other items
		if !on {
			return openLedger(tx).drop()
		}
		return openLedger(tx).sync().settle(e.choose)
	}
	if !on {
		return nil
	}
	l := openLedger(tx) // which check has synced
	switch sub := c.Subscription; c.Kind {
	case pubsub.Publish:
		at, err := notBefore(tx, c.Options)
		l.check(err)
		l.published(c.Items, at)
	case pubsub.Retract, pubsub.Evict, pubsub.Expire:
		l.removed(c)
	case pubsub.Purge:
		l.clear()
	case pubsub.Delete:
		return l.drop()
	case pubsub.Subscribe:
		if w := l.enrol(sub); sub.JID == c.Actor.Bare() && !c.Actor.IsBare() {
			w.resource = c.Actor
		}
	case pubsub.Unsubscribe:
		l.dismiss(sub.JID)
		return l.save()
	default:
		// No job is handed out here: a worker may be about to lose its access.
		return l.save()
	}
	return l.settle(e.choose)
}

// gone unsubscribes a worker that has left, and releases its jobs. A bare JID leaves
// with the resource that subscribed it, and not with the account's others.
func (e extension) gone(tx *pubsub.Tx, entity wire.JID) error {
	if !isQueue(tx) {
		return nil
	}
	left := []wire.JID{entity}
	if !entity.IsBare() {
		if resource := openLedger(tx).worker(entity.Bare()).resource; resource.IsZero() || resource == entity {
			left = append(left, entity.Bare())
		}
	}
	for _, jid := range left {
		if sub, ok := tx.Subscription(jid); ok {
			if err := tx.Change(&pubsub.Change{Kind: pubsub.Unsubscribe, Actor: entity, Origin: name, Subscription: sub}); err != nil {
				return err
			}
		}
	}
	l := openLedger(tx).sync()
	for _, jid := range left {
		for j := range l.indexed(pubsub.Prefix(heldKey(jid))) {
			l.moveQuietly(j, l.policy().Release(j.Lock, tx.Now())) // an event would only bounce
		}
	}
	return l.settle(e.choose)
}

func (e extension) due(tx *pubsub.Tx) error {
	if !isQueue(tx) {
		return nil
	}
	l := openLedger(tx).sync()
	l.advance()
	return l.settle(e.choose)
}

//go:embed testdata/*.txt
var transcripts embed.FS

// Conformance returns the cases for XEP-0254, for pubsubtest.Run.
func Conformance() fs.FS { return transcripts }
