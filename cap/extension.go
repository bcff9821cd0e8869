package cap

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Option configures [Extension].
type Option func(*extension)

// WithMapBeside puts a result's map beside <items/>, as [pubsub.ProfileStock] does by default.
// Smack and mellium take a map inside for an item.
func WithMapBeside() Option { return func(e *extension) { e.beside, e.inside = true, false } }

// WithMapInside puts a result's map inside <items/>, as the XEP demands, under any profile.
func WithMapInside() Option { return func(e *extension) { e.beside, e.inside = false, true } }

// extension has neither place set where the profile decides.
type extension struct{ beside, inside bool }

// Extension adds compare-and-publish to a [pubsub.Service]. It stores nothing: an
// item's value is its revision.
func Extension(opts ...Option) pubsub.Extension {
	var e extension
	for _, o := range opts {
		o(&e)
	}
	return pubsub.Extension{
		Name:          "cap",
		Features:      []string{NS, FeatureItem},
		PublishFields: []pubsub.Field{{Var: FieldLatest}, {Var: FieldItem, Type: wire.FieldTextMulti}},
		Check:         check,
		Decorate:      e.decorate,
	}
}

func check(tx *pubsub.Tx, c *pubsub.Change) error {
	if !c.Options.Has(FieldLatest) && !c.Options.Has(FieldItem) || (c.Kind != pubsub.Publish && c.Kind != pubsub.Retract) {
		return nil
	}
	if !tx.Config().Persistent {
		// Such a node keeps no item for long, so a comparison would protect nothing.
		return wire.NewError(wire.Cancel, wire.FeatureNotImplemented, "this node keeps no items to compare with",
			wire.New(wire.NSErrors, "unsupported", "feature", "persistent-items"))
	}
	condition, err := decodeCondition(func(name string) ([]string, bool) { return c.Options[name], c.Options.Has(name) })
	if err != nil {
		return err
	}
	ids := make([]string, len(c.Items))
	for i, it := range c.Items {
		ids[i] = it.ID
	}
	node := &txNode{tx: tx, writer: c.Actor}
	if !c.Actor.IsZero() {
		node.reader, err = tx.Reader(c.Actor)
		node.blind = err != nil
	}
	err = Check(node, condition, ids...)
	if conflict, ok := errors.AsType[*ConflictError](err); ok && node.withheld {
		conflict.Current = Absent
	}
	return err
}

// txNode is a [Node] over a transaction, which keeps the store's errors itself.
//
// To a writer who can read the node, the latest item is the latest that it knows of. One who
// cannot is compared with the node as it is, and is told no value but its own items'.
type txNode struct {
	tx     *pubsub.Tx
	writer wire.JID
	reader pubsub.Reader
	blind  bool
	// withheld says that the writer may not know the value that was given last.
	withheld bool
}

func (n *txNode) knows(it pubsub.Item) bool {
	return n.writer.IsZero() || it.Publisher == n.writer.Bare() || (!n.blind && n.reader.Sees(it))
}

func (n *txNode) value(it pubsub.Item) (Value, error) {
	n.withheld = !n.knows(it)
	return ValueOf(it.Revision), nil
}

// maxHidden is how many hidden items are passed over in search of the latest that a writer knows
// of. The comparison and the write are one step, so the search cannot take turns.
const maxHidden = 8000

func (n *txNode) Latest() (Value, error) {
	// The first read takes one item, which is enough unless that is hidden.
	for _, limit := range []int{1, maxHidden + 1} {
		for it := range n.tx.Items(pubsub.ItemQuery{Reverse: true, Limit: limit, NoPayload: true}) {
			if n.blind || n.knows(it) {
				return n.value(it)
			}
		}
	}
	if n.tx.Len() > maxHidden+1 {
		return Absent, wire.NewError(wire.Modify, wire.PolicyViolation, fmt.Sprintf(
			"the number of hidden items after the latest that you see is limited to %d; compare with %s instead", maxHidden, FieldItem))
	}
	return Absent, nil
}

func (n *txNode) Item(id string) (Value, error) {
	if it, ok := n.tx.Item(id); ok {
		return n.value(it)
	}
	return Absent, nil
}

func (e extension) decorate(tx *pubsub.Tx, out *pubsub.Output) {
	if len(out.Items) == 0 || (out.Change != nil && out.Change.Kind != pubsub.Publish && out.Change.Kind != pubsub.LastItem) {
		return
	}
	m := make(Map, len(out.Items))
	for i, it := range out.Items {
		m[i] = Entry{ItemID: it.ID, Value: ValueOf(it.Revision)}
	}
	parent := out.Element
	if beside := e.beside || (!e.inside && tx.Profile() == pubsub.ProfileStock); out.Kind == pubsub.ItemsResult && !beside {
		parent = parent.Child(wire.NSPubSub, "items")
	}
	parent.Add(m.Element())
}

//go:embed testdata/*.txt
var transcripts embed.FS

// Conformance returns the cases for XEP-0395, for pubsubtest.Run.
func Conformance() fs.FS { return transcripts }
