// Package sqlstore implements [pubsub.StoreTx] and [pubsub.Node] on the three
// tables that the SQL stores have in common. Connections, locking and the schema
// are left to each store.
package sqlstore

import (
	"context"
	"errors"
	"fmt"
	"math"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

// Conn is a connection with an open transaction. Statements are constants with
// "?" for parameters; arguments are nil, int64, string (text) or []byte.
type Conn interface {
	// Exec runs a statement, now or before the next Query or the commit.
	Exec(stmt string, args ...any) error
	// Query calls each for every row of the result.
	Query(stmt string, each func(Row) error, args ...any) error
}

// Row is one row of a result, valid until the next.
type Row interface {
	// Int returns an integer column.
	Int(i int) int64
	// String returns a text or binary column.
	String(i int) string
}

// NodeColumns is the select list of the rows that [Tx.Load] takes.
const NodeColumns = `service, name, id, revision, items, coalesce(due, ` + never + `), data, config`

// never is the zero time in microseconds.
const never = "-62135596800000000"

// ErrNoRoom refuses growth on a disk that is all but full.
var ErrNoRoom = fmt.Errorf("store: %w but for a reserve: retract, purge or delete something, or make room", contract.ErrFull)

var errDone = errors.New("store: the transaction has ended")

// Tx is a [pubsub.StoreTx]. It writes each node's state once, at the end.
type Tx struct {
	// Budget is how many more bytes of items may be put. Past it they get [ErrNoRoom].
	Budget                  int64
	added, removed, refused bool

	conn  Conn
	now   time.Time
	keys  []pubsub.NodeKey
	nodes map[pubsub.NodeKey]*node
	epoch node // the node with the zero key, unless that is among keys
	// err is the first failure. A database may have rolled back on it, so no
	// statement may follow, even if the caller ignores the error.
	err error
}

// NewTx returns a transaction that may write the nodes named by keys.
func NewTx(conn Conn, keys []pubsub.NodeKey) *Tx {
	t := &Tx{Budget: math.MaxInt64, conn: conn, keys: keys, nodes: make(map[pubsub.NodeKey]*node, len(keys))}
	for _, key := range keys {
		t.nodes[key] = &node{tx: t, key: key, writable: true}
	}
	t.epoch.tx = t
	return t
}

// Run calls fn with the clock set to now, and then writes what is outstanding.
// If it returns nil, the caller commits.
func (t *Tx) Run(now time.Time, fn func(pubsub.StoreTx) error) error {
	defer func() { t.err = errDone }()
	t.now = now
	if err := fn(t); err != nil {
		return err
	}
	for _, key := range t.keys {
		t.nodes[key].saveState()
	}
	return t.err
}

// Changed returns the nodes that were written to.
func (t *Tx) Changed() (keys []pubsub.NodeKey) {
	for _, key := range t.keys {
		if t.nodes[key].changed {
			keys = append(keys, key)
		}
	}
	return keys
}

// OnlyRemoves says whether something was removed, and no item put.
func (t *Tx) OnlyRemoves() bool { return t.removed && !t.added }

// Refused says whether an item was past the budget.
func (t *Tx) Refused() bool { return t.refused }

// Now implements [pubsub.StoreTx].
func (t *Tx) Now() time.Time { return t.now }

// Node implements [pubsub.StoreTx].
func (t *Tx) Node(key pubsub.NodeKey) (pubsub.Node, error) {
	n := t.nodes[key]
	switch {
	case n != nil:
	case key == pubsub.NodeKey{}:
		n = &t.epoch
	default:
		n = &node{tx: t, key: key}
	}
	if !n.loaded {
		const stmt = `SELECT ` + NodeColumns + ` FROM pubsubx_nodes WHERE service = ? AND name = ?`
		if err := t.query(stmt, n.load, key.Service.String(), key.Node); err != nil {
			return nil, err
		}
		n.loaded = true
	}
	return n, nil
}

// Load takes the row of a writable node ahead of need. A negative revision marks
// a row that only serves as a lock: it is deleted unless the node is created.
func (t *Tx) Load(r Row) error {
	key, err := scanKey(r)
	if err != nil {
		return err
	}
	n := t.nodes[key]
	if n == nil {
		return fmt.Errorf("store: node %q of %q was not asked for", key.Node, key.Service)
	}
	return n.load(r)
}

// Due implements [pubsub.Store.Due] for a store whose transactions come from [Tx.Run].
func Due(ctx context.Context, s pubsub.Store, limit int) (keys []pubsub.NodeKey, wait time.Duration, err error) {
	const stmt = `SELECT service, name, due FROM pubsubx_nodes WHERE due IS NOT NULL ORDER BY due` + limited
	err = s.View(ctx, func(tx pubsub.StoreTx) error {
		return tx.(*Tx).query(stmt, func(r Row) error {
			if left := contract.Time(r.Int(2)).Sub(tx.Now()); left > 0 {
				if len(keys) == 0 && wait == 0 {
					wait = left
				}
				return nil
			}
			if key, err := scanKey(r); err == nil { // or one damaged row would stop all timers
				keys = append(keys, key)
			}
			return nil
		}, int64(max(limit, 0)))
	})
	return keys, wait, err
}

// Keys implements [pubsub.Store.Keys] for a store whose transactions come from [Tx.Run].
func Keys(ctx context.Context, s pubsub.Store, after pubsub.NodeKey, limit int) (keys []pubsub.NodeKey, err error) {
	err = s.View(ctx, func(tx pubsub.StoreTx) error {
		keys, err = tx.(*Tx).Keys(after, limit)
		return err
	})
	return keys, err
}

// Keys is [pubsub.Store.Keys] within the transaction.
func (t *Tx) Keys(after pubsub.NodeKey, limit int) (keys []pubsub.NodeKey, err error) {
	const stmt = `SELECT service, name FROM pubsubx_nodes WHERE (service, name) > (?, ?) ORDER BY service, name` + limited
	// A row whose address is damaged has no key, and is left to [Tx.Verify].
	for service, name, left := after.Service.String(), after.Node, limit; left > 0 && err == nil; {
		asked := left
		left = 0
		err = t.query(stmt, func(r Row) error {
			service, name = r.String(0), r.String(1)
			if key, err := scanKey(r); err == nil && key.Service.String() == service {
				keys = append(keys, key)
			} else {
				left++
			}
			return nil
		}, service, name, int64(asked))
	}
	return keys, err
}

// limited ends a query. Without the cast SQLite plans the query anew for each value.
const limited = ` LIMIT CAST(? AS BIGINT)`

func (t *Tx) exec(stmt string, args ...any) error {
	if t.err == nil {
		t.err = t.conn.Exec(stmt, args...)
	}
	return t.err
}

func (t *Tx) query(stmt string, each func(Row) error, args ...any) error {
	if t.err == nil {
		t.err = t.conn.Query(stmt, each, args...)
	}
	return t.err
}

func scanKey(r Row) (pubsub.NodeKey, error) {
	service, err := parseJID(r.String(0))
	return pubsub.NodeKey{Service: service, Node: r.String(1)}, err
}

func parseJID(s string) (wire.JID, error) {
	if s == "" {
		return wire.JID{}, nil
	}
	j, err := wire.AsRouted.ParseJID(s)
	if err != nil {
		// Not wrapped: the fault is the store's, and must not pass for the requester's.
		return j, fmt.Errorf("store: stored address %q is damaged: %s", s, err.Error())
	}
	return j, nil
}
