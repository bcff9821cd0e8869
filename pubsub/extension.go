package pubsub

import (
	"context"
	"encoding/xml"
	"errors"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Extension adds to a [Service]. Only Name is required.
//
// A hook that takes a [Tx] runs inside a transaction, perhaps while hooks run for
// other nodes. It must not block or do I/O, and may be run again for the same
// request, so it has effects only through the Tx (see [Tx.OnCommit]). If it returns
// a [*wire.Error] or a bare [wire.Condition], that is the request's answer; any other
// error, or a panic, is logged and answered with internal-server-error. Either way the
// request is undone.
type Extension struct {
	// Name identifies the extension; no two may share one.
	Name string
	// PerService, if set, is called by [New], and its result is used in place of this
	// value. It lets an extension keep state in memory that belongs to one service.
	PerService func() Extension
	// Features are added to the service's disco#info.
	Features []string

	// NodeFields are added to the node configuration form.
	NodeFields []Field
	// SubscriptionFields are added to the subscription options form.
	SubscriptionFields []Field
	// PublishFields are publish-options that reach the hooks in [Change.Options]
	// and are not compared with the node's configuration.
	PublishFields []Field
	// Labels claims [Item.Label]: this extension's Visible enforces it. If no
	// extension does, only owners see labelled items.
	Labels bool
	// Scheme names those rules of Visible that are not stored in a node. After a restart
	// under another name, every reader of a node that the extension filters starts afresh.
	Scheme string

	// Handlers answer the requests that the extension owns.
	Handlers []Handler

	// Authorize may refuse what the node's access rules allow. One that hides a node
	// from anybody also refuses [ActionDiscover] to the zero JID, or else everybody may
	// learn the node's name once it is deleted. When it changes who may discover a
	// node, it calls [Tx.ResetHistory] on the root.
	Authorize func(tx *Tx, entity wire.JID, action Action) error
	// MayRemove lets an entity retract an item that it sees, where the node's own rules
	// would not.
	MayRemove func(tx *Tx, entity wire.JID, item Item) bool
	// Check may veto a change before anything of it is written. It may also set
	// [Change.Notify], and the labels of items being published.
	Check func(tx *Tx, c *Change) error
	// Apply follows a change in the same transaction; for [Delete] it runs just
	// before the node goes.
	Apply func(tx *Tx, c *Change) error
	// Route returns who is notified of a change, given who would be. It must not
	// modify to.
	Route func(tx *Tx, c *Change, to []wire.JID) []wire.JID
	// Visible says whether an entity that may read the node may learn of an item.
	// It is asked on every read path, also for removed items, and may get an item
	// without its payload. An extension that hides any sets [Traits.Filtered], which is
	// assumed if it has no Traits hook.
	Visible func(tx *Tx, viewer wire.JID, item Item) bool
	// Decorate adds to a result or an event before it is sent.
	Decorate func(tx *Tx, out *Output)
	// Traits describes what the extension does to a node.
	Traits func(tx *Tx) Traits

	// Payer says who pays for a record of a [Space] or a [Buffer] under [Limits.BytesPerEntity].
	// It returns zero for another extension's space, and for what the node's creator pays for.
	// Its answer must depend on its arguments alone.
	Payer func(space, key, value string) wire.JID

	// Gone reports unavailable presence from an entity, or a message to it that
	// bounced. It runs on the service's root, then on each node to which the
	// entity's bare JID has a subscription.
	Gone func(tx *Tx, entity wire.JID) error
	// Review runs before a node is first written after a restart under other administrators,
	// or other extensions that hide its items, and after [Tx.ResetHistory]. Entities may have
	// lost or gained access.
	Review func(tx *Tx) error
	// Due runs when a time given to [Tx.WakeAt] has come, by any extension. That
	// clears all of them, so it calls WakeAt again for what is still ahead.
	Due func(tx *Tx) error
	// Verify looks through the extension's records in a node for [Verify], and calls
	// [Tx.ReportDamage]. With mend, for [Repair], it makes them sound; items may have been lost.
	Verify func(tx *Tx, mend bool)

	// Run is started with the service, and returns when ctx ends.
	Run func(ctx context.Context, s *Service)
	// Updated reports that a node was written, by this instance or another; the
	// zero key stands for any node. It must not block.
	Updated func(key NodeKey)
	// Reply gets each IQ result and error sent to the service. It must not block.
	Reply func(reply wire.Stanza)
}

func (e Extension) apply(s *settings) {
	if e.PerService != nil {
		e = e.PerService()
	}
	s.extensions = append(s.extensions, e)
}

func (e *Extension) traits(tx *Tx) Traits {
	if e.Traits == nil {
		return Traits{Filtered: e.Visible != nil}
	}
	return e.Traits(tx)
}

// Handler answers IQ requests, of either type, that contain an element.
type Handler struct {
	// Payload names the IQ's child, and Child an element directly inside that;
	// with a zero Child the handler takes the whole payload. A handler comes before
	// the service's own. Two extensions cannot claim the same element.
	Payload, Child xml.Name
	// Handle returns the result's payload, which may be nil. It reads with
	// [Tx.Reader] and writes with [Tx.Submit], and asks [Tx.Authorize] about anything else.
	Handle func(tx *Tx, req Request) (*wire.Element, error)
	// Nodes optionally names the nodes that a request works on, at most
	// [Limits.ItemsPerRequest]; Handle's Tx is on the first. By default that is the
	// request's node attribute, or the root. A node left out costs time only.
	Nodes func(req Request) []string
}

// ErrPass is returned by a [Handler] that has done nothing, to leave the request to
// the next handler or to the service.
var ErrPass = errors.New("pubsub: request passed on")

// ErrAgain is returned by a [Handler] to have what it wrote committed, and to be called again
// for the same request in a later turn. A get can thereby do its long reading without a lock.
var ErrAgain = errors.New("pubsub: request to be continued")

// Request is an IQ get or set, which must not be modified.
type Request struct {
	// Stanza is the IQ.
	Stanza wire.Stanza
	// Payload is its only child.
	Payload *wire.Element
	// Element is the one that the handler claimed.
	Element *wire.Element
}

// Traits are facts about a node that extensions tell one another. Those of all
// extensions are combined by [Tx.Traits].
type Traits struct {
	// Filtered says that readers may see different sets of items.
	Filtered bool
	// Selective says that a subscriber may not be told of every change it could see.
	Selective bool
	// Unsteady says that which items a reader sees can change with no new revision.
	// The root is unsteady while any node's access follows a roster, and a node while
	// only its owners see its labelled items.
	Unsteady bool
	// Keeps says that the node drops no item. It then neither evicts nor expires any, and
	// refuses a publish when it is full. Only an owner, the host or whom
	// [Extension.MayRemove] names removes an item, though its publisher may replace it.
	// This is stored with the node, and holds while the extension is switched off.
	Keeps bool
}

// OutputKind says what an [Output] is.
type OutputKind int

// The kinds of [Output], each with its Element.
const (
	ItemsResult   OutputKind = iota + 1 // <pubsub/> holding <items/>
	PublishResult                       // <pubsub/> holding <publish/>
	Notification                        // <message/> holding <event/>; only its children are sent
	ServiceInfo                         // the disco#info <query/> of a service
	NodeInfo                            // the disco#info <query/> of a node
)

// Output is a result or an event for [Extension.Decorate] to add to. An event is
// built once for all who see the same items.
type Output struct {
	// Kind says what it is.
	Kind OutputKind
	// Element may be added to. What is added may be serialised after the commit, so
	// it must not be modified once the hook has returned.
	Element *wire.Element
	// Items are those that Element names.
	Items []Item
	// Change is the cause of a [Notification] or a [PublishResult].
	Change *Change
	// Metadata is the form of a [NodeInfo], which is added to Element afterwards.
	Metadata *wire.Form
}
