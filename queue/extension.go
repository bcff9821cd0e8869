package queue

import (
	"embed"
	"io/fs"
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
			{Var: FieldQueue, Type: wire.FieldBoolean, Default: "0", Label: "Deliver each item to one subscriber, as a job", Public: true},
			{
				Var: FieldLockTimeout, Label: "Seconds that a job stays locked", Public: true,
				Default: strconv.FormatInt(seconds(DefaultLockTimeout), 10), Range: &pubsub.Range{Min: 1, Max: maxSeconds},
			},
			{Var: FieldMaxAttempts, Label: "Attempts before a job is parked, or 0 for no limit", Default: "0", Range: &pubsub.Range{Max: maxCount}, Public: true},
			{Var: FieldRetryDelay, Label: "Seconds before a job's first retry", Default: "0", Range: &pubsub.Range{Max: maxSeconds}, Public: true},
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
		MayRemove:     e.mayRemove,
		Visible:       visible,
		Decorate:      decorate,
		Traits:        traits,
		Review:        e.review,
		Gone:          e.gone,
		Due:           e.due,
		Verify:        e.verify,
	}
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
	return pubsub.Traits{Filtered: on, Selective: on, Keeps: on}
}

//go:embed testdata/*.txt
var transcripts embed.FS

// Conformance returns the cases for XEP-0254, for pubsubtest.Run.
func Conformance() fs.FS { return transcripts }
