package pubsub

import (
	"context"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// MaxKeySize is the most bytes that a [Service] puts into one key: a record's
// key, an item's id, or the two parts of a [NodeKey] together.
const MaxKeySize = 2048

// NodeKey names a node. The key with an empty Node is the service's root, where
// the [Service] keeps its directory; to a [Store] it is a node like any other. So is
// the zero key, under which [Renew] keeps a state, although [Store.Keys] never lists it.
type NodeKey struct {
	Service wire.JID
	Node    string
}

// Store keeps nodes. It knows no XMPP rule: revisions, eviction and access are
// decided above it. Package storetest checks an implementation.
//
// A Store is safe for concurrent use. The [StoreTx] and the [Node] values that it
// hands to a function serve one goroutine, until that function returns. The
// function is called at most once, and not if ctx has already ended; its error is
// returned, perhaps wrapped. It does not start another transaction.
type Store interface {
	// View calls fn with a read-only snapshot of the whole store.
	View(ctx context.Context, fn func(StoreTx) error) error

	// Update calls fn with the sole right to write the nodes named by keys,
	// which are distinct, in any order, need not exist, and are not to be
	// modified. Fn sees every update of those nodes that returned earlier, and
	// its own writes. It may also read the committed state of other nodes; a
	// write to one, like any write in a View, returns an error.
	//
	// If Update returns nil, all writes are durable. If fn fails or panics, none
	// takes effect. After any other error either all do or none does.
	Update(ctx context.Context, keys []NodeKey, fn func(StoreTx) error) error

	// Due returns up to limit nodes whose [State.Due] has come by the store's
	// clock, earliest first. If there are none, wait is the time until the
	// next one, or zero if no node has a due time.
	Due(ctx context.Context, limit int) (keys []NodeKey, wait time.Duration, err error)

	// Keys returns up to limit existing nodes that sort after the given key, by
	// the bytes of Service and then of Node. The zero key precedes all others.
	Keys(ctx context.Context, after NodeKey, limit int) ([]NodeKey, error)
}

// StoreTx is one transaction of a [Store].
type StoreTx interface {
	// Node opens a node, whether or not it exists. The [Service] opens each node
	// at most once in a transaction, unless [StoreInfo.Reopens] allows more.
	Node(key NodeKey) (Node, error)

	// Now is the store's clock, to the microsecond, read once the transaction
	// has its locks. Instances that share a store thereby share one clock.
	Now() time.Time
}

// Node is one node inside one transaction: a state, items in revision order, and
// ordered records in named spaces. A node exists from SetState until Drop, and
// items and records are written only to a node that exists.
//
// A space's name is text of at most 255 bytes. Deleting what is not there is no
// error. Returned slices belong to the caller.
type Node interface {
	// State returns the node's state; ok is false if the node does not exist.
	State() (s State, ok bool, err error)
	// SetState stores the state, creating the node if need be.
	SetState(s State) error
	// Drop removes the node with its items and records.
	Drop() error

	// Item returns the item with the given id.
	Item(id string) (it Item, ok bool, err error)
	// Items returns the items that q selects. The limit is positive.
	Items(q ItemQuery) ([]Item, error)
	// PutItem stores an item in place of any with its id. Its revision is above
	// that of every item in the node.
	PutItem(it Item) error
	// DeleteItem removes the item with the given id.
	DeleteItem(id string) error
	// ClearItems removes every item.
	ClearItems() error

	// Record returns the value stored under a key.
	Record(space, key string) (value string, ok bool, err error)
	// Records returns the records that q selects. The limit is positive.
	Records(space string, q RecordQuery) ([]Record, error)
	// PutRecord stores a record in place of any with its key.
	PutRecord(space string, r Record) error
	// DeleteRecords removes the records with from <= key < to. An empty to means
	// no upper bound.
	DeleteRecords(space, from, to string) error
	// Spaces returns the names of the spaces that hold a record, sorted.
	Spaces() ([]string, error)
}

// State is what a [Node] keeps about itself. A store returns it as it was set.
type State struct {
	// Revision is that of the latest change. It is below 1<<63.
	Revision uint64
	// Items is the number of items.
	Items int
	// Due is when the node next needs attention, to the microsecond; zero for
	// never. [Store.Due] finds nodes by it.
	Due time.Time
	// Config is the encoded configuration: arbitrary bytes, which seldom change.
	Config string
	// Data is the service's bookkeeping: a few arbitrary bytes.
	Data string
}

// Item is a published item.
type Item struct {
	// ID is unique within the node: UTF-8 text that is not empty.
	ID string
	// Revision is that of the change that wrote the item.
	Revision uint64
	// Publisher is a bare JID, or zero for an item written by the service itself.
	Publisher wire.JID
	// Published is when the item was written, to the microsecond.
	Published time.Time
	// Label is an access label, which [Extension.Visible] interprets; usually empty.
	Label string
	// Payload is the item's XML element, or empty.
	Payload wire.Raw
	// Damaged says that the item is not as it was written. A store sets it if it cannot read the
	// publisher, and a [Tx] for any fault. Such an item has no payload and is visible to nobody,
	// but can be replaced or removed.
	Damaged bool
}

// ItemQuery selects items by revision. They come oldest first unless Reverse is set.
type ItemQuery struct {
	// After and Before are exclusive bounds; zero means none.
	After, Before uint64
	// Reverse starts from the newest item in range.
	Reverse bool
	// Limit is the most items to return.
	Limit int
	// NoPayload lets the store leave [Item.Payload] empty.
	NoPayload bool
}

// Record is an entry in a record space. Key and Value are arbitrary bytes; the
// key is not empty.
type Record struct {
	Key, Value string
}

// RecordQuery selects the records with From <= key < To, in the order of their
// bytes unless Reverse is set.
type RecordQuery struct {
	// From is inclusive. To is exclusive; empty means no upper bound.
	From, To string
	// Reverse starts from the last record in range.
	Reverse bool
	// Limit is the most records to return.
	Limit int
}

// StoreInfo describes a [Store]. The zero value is a durable store with one writer.
type StoreInfo struct {
	// Volatile says that the data is lost when the process ends.
	Volatile bool
	// Parallel is how many updates of different nodes can make progress at once.
	Parallel int
	// Reopens says that a transaction may open a node again which it cannot write. A walk over
	// many nodes then keeps none in memory.
	Reopens bool
}

// Describer is a [Store] that differs from the zero [StoreInfo].
type Describer interface {
	Info() StoreInfo
}

// Watcher is a [Store] that other processes write to as well.
type Watcher interface {
	// Watch calls changed for nodes that others have updated, until ctx ends; it
	// rides out outages. A call is a hint: it may be repeated, and the zero key
	// says that any node may have changed, as after hints were lost.
	Watch(ctx context.Context, changed func(NodeKey))
}
