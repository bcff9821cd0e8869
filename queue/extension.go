package queue

import (
	"embed"
	"io/fs"
	"slices"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue/internal/ledger"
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

type extension struct {
	choose Chooser
	rules  *ledger.Rules
}

// Extension adds queues to a [pubsub.Service]. An owner makes a node one with
// [FieldQueue]; other nodes are not affected.
func Extension(opts ...Option) pubsub.Extension {
	var e extension
	for _, o := range opts {
		o(&e)
	}
	e.rules = newRules(e.choose)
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
		Check:         e.check,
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
	j := ledger.Peek(tx, it.ID, viewer)
	return (j.Revision == it.Revision && lockOf(j.Lock).HeldBy(viewer)) || owns(tx, viewer)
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
			return ledger.Open(tx, e.rules).Drop()
		}
		return ledger.Open(tx, e.rules).Sync().Settle()
	}
	if !on {
		return nil
	}
	l := ledger.Open(tx, e.rules) // which check has synced
	switch sub := c.Subscription; c.Kind {
	case pubsub.Publish:
		if err := published(tx, l, c); err != nil {
			return err
		}
	case pubsub.Retract, pubsub.Evict, pubsub.Expire:
		removed(tx, l, c)
	case pubsub.Purge:
		l.Clear()
	case pubsub.Delete:
		return l.Drop()
	case pubsub.Subscribe:
		var by wire.JID
		if sub.JID == c.Actor.Bare() && !c.Actor.IsBare() {
			by = c.Actor
		}
		l.Enrol(sub, by)
	case pubsub.Unsubscribe:
		l.Dismiss(sub.JID)
		return l.Save()
	default:
		// No job is handed out here: a worker may be about to lose its access.
		return l.Save()
	}
	return l.Settle()
}

// published takes in new items. One that replaces a job starts afresh, except that
// its attempt numbers go on.
func published(tx *pubsub.Tx, l *ledger.Ledger, c *pubsub.Change) error {
	at, err := notBefore(tx, c.Options)
	if err != nil {
		return err
	}
	for _, it := range c.Items {
		old, _ := l.Job(it.ID)
		lock := lockOf(old.Lock).Revive()
		if at.After(tx.Now()) {
			lock.State, lock.Until = Delayed, at
		}
		l.Admit(old, it, lock.stored())
	}
	return nil
}

// removed lets go of items. A holder gets a retract event only for its own delete, so
// that it can take the event for a confirmation.
func removed(tx *pubsub.Tx, l *ledger.Ledger, c *pubsub.Change) {
	for i, it := range c.Items {
		j, recorded := l.Job(it.ID)
		if !recorded {
			continue
		}
		if c.Kind == pubsub.Retract && lockOf(j.Lock).HeldBy(c.Actor) {
			one := c
			if len(c.Items) > 1 {
				one = new(*c)
				one.Items = slices.Clip(c.Items[i : i+1])
			}
			announce(tx, j, one, 0)
		} else {
			l.Revoke(j)
		}
		l.Forget(j)
	}
}

// gone unsubscribes a worker that has left, and releases its jobs. A bare JID leaves
// with the resource that subscribed it, and not with the account's others.
func (e extension) gone(tx *pubsub.Tx, entity wire.JID) error {
	if !isQueue(tx) {
		return nil
	}
	left := []wire.JID{entity}
	if !entity.IsBare() {
		if resource := ledger.Open(tx, e.rules).Resource(entity.Bare()); resource.IsZero() || resource == entity {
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
	l := ledger.Open(tx, e.rules).Sync()
	for _, jid := range left {
		for j := range l.Held(jid) {
			l.MoveQuietly(j, policyOf(tx).Release(lockOf(j.Lock), tx.Now()).stored()) // an event would only bounce
		}
	}
	return l.Settle()
}

func (e extension) due(tx *pubsub.Tx) error {
	if !isQueue(tx) {
		return nil
	}
	l := ledger.Open(tx, e.rules).Sync()
	l.Advance()
	return l.Settle()
}

//go:embed testdata/*.txt
var transcripts embed.FS

// Conformance returns the cases for XEP-0254, for pubsubtest.Run.
func Conformance() fs.FS { return transcripts }
