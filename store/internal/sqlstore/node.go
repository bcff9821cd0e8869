package sqlstore

import (
	"math"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

type node struct {
	tx       *Tx
	key      pubsub.NodeKey
	writable bool
	loaded   bool
	changed  bool

	id     int64        // of its row, or zero if it has none
	stored pubsub.State // what the row says
	filled bool         // the row is more than a lock
	state  pubsub.State
	exists bool
}

func (n *node) load(r Row) error {
	n.loaded, n.id = true, r.Int(2)
	if revision := r.Int(3); revision >= 0 {
		n.stored = pubsub.State{
			Revision: uint64(revision), Items: int(r.Int(4)), Due: contract.Time(r.Int(5)),
			Data: r.String(6), Config: r.String(7),
		}
		n.state, n.exists, n.filled = n.stored, true, true
	}
	return nil
}

// saveState brings the node's row up to date. A failure is left in Tx.err.
func (n *node) saveState() {
	const update = `UPDATE pubsubx_nodes SET revision = ?, items = ?, data = ?`
	s := n.state
	switch {
	case n.id == 0:
	case !n.exists:
		_ = n.tx.exec(`DELETE FROM pubsubx_nodes WHERE id = ?`, n.id)
	case !n.filled || s.Config != n.stored.Config:
		_ = n.tx.exec(update+`, due = ?, config = ? WHERE id = ?`,
			int64(s.Revision), int64(s.Items), []byte(s.Data), due(s), []byte(s.Config), n.id)
	case s != n.stored:
		_ = n.tx.exec(update+`, due = ? WHERE id = ?`, int64(s.Revision), int64(s.Items), []byte(s.Data), due(s), n.id)
	}
}

func due(s pubsub.State) any {
	if s.Due.IsZero() {
		return nil
	}
	return s.Due.UnixMicro()
}

// put runs a statement that needs the node to exist.
func (n *node) put(stmt string, args ...any) error {
	if n.writable && !n.exists {
		return contract.ErrNoNode
	}
	return n.write(stmt, args...)
}

// remove is write for a statement that frees room.
func (n *node) remove(stmt string, args ...any) error {
	n.tx.removed = true
	return n.write(stmt, args...)
}

// write runs a statement unless the node does not exist.
func (n *node) write(stmt string, args ...any) error {
	if !n.writable {
		return contract.ErrReadOnly
	}
	if !n.exists {
		return nil
	}
	n.changed = true
	return n.tx.exec(stmt, args...)
}

func (n *node) read(stmt string, each func(Row) error, args ...any) error {
	if !n.exists {
		return nil
	}
	return n.tx.query(stmt, each, args...)
}

func (n *node) State() (pubsub.State, bool, error) { return n.state, n.exists, nil }

func (n *node) SetState(s pubsub.State) error {
	if !n.writable {
		return contract.ErrReadOnly
	}
	s.Due = contract.Time(s.Due.UnixMicro())
	n.changed = n.changed || !n.exists || s != n.state
	n.state, n.exists = s, true
	if n.id != 0 {
		return n.tx.err
	}
	const stmt = `INSERT INTO pubsubx_nodes (service, name) VALUES (?, ?) RETURNING id`
	return n.tx.query(stmt, func(r Row) error {
		n.id = r.Int(0)
		return nil
	}, n.key.Service.String(), n.key.Node)
}

func (n *node) Drop() error {
	if err := n.ClearItems(); err != nil {
		return err
	}
	err := n.write(`DELETE FROM pubsubx_records WHERE node = ?`, n.id)
	n.state, n.exists = pubsub.State{}, false
	return err
}

const itemColumns = `SELECT id, revision, publisher, published, label, `

func scanItem(r Row) pubsub.Item {
	publisher, err := parseJID(r.String(2))
	return pubsub.Item{
		ID: r.String(0), Revision: uint64(r.Int(1)), Publisher: publisher,
		Published: contract.Time(r.Int(3)), Label: r.String(4), Payload: wire.Raw(r.String(5)), Damaged: err != nil,
	}
}

func (n *node) Item(id string) (it pubsub.Item, ok bool, err error) {
	err = n.read(itemColumns+`payload FROM pubsubx_items WHERE node = ? AND id = ?`, func(r Row) error {
		it, ok = scanItem(r), true
		return nil
	}, n.id, id)
	return it, ok, err
}

func (n *node) Items(q pubsub.ItemQuery) (items []pubsub.Item, err error) {
	// "revision <> -1" admits PostgreSQL's partial index; see its schema.
	const from = ` FROM pubsubx_items WHERE node = ? AND revision > ? AND revision <= ? AND revision <> -1 ORDER BY revision`
	var stmt string
	switch {
	case q.NoPayload && q.Reverse:
		stmt = itemColumns + `''` + from + ` DESC` + limited
	case q.NoPayload:
		stmt = itemColumns + `''` + from + limited
	case q.Reverse:
		stmt = itemColumns + `payload` + from + ` DESC` + limited
	default:
		stmt = itemColumns + `payload` + from + limited
	}
	after := int64(-1)
	if q.After != 0 {
		after = int64(min(q.After, math.MaxInt64))
	}
	last := int64(min(q.Before-1, math.MaxInt64)) // a zero Before wraps round to no bound
	err = n.read(stmt, func(r Row) error {
		if items == nil {
			items = make([]pubsub.Item, 0, min(q.Limit, 64))
		}
		items = append(items, scanItem(r))
		return nil
	}, n.id, after, last, int64(max(q.Limit, 0)))
	return items, err
}

func (n *node) PutItem(it pubsub.Item) error {
	// Refusing here, and not at the commit, spares the removals of the same batch.
	const overhead = 128
	size := int64(len(it.Payload) + 2*len(it.ID) + overhead)
	if size > n.tx.Budget {
		n.tx.refused = true
		return ErrNoRoom
	}
	n.tx.Budget, n.tx.added = n.tx.Budget-size, true
	return n.put(`INSERT INTO pubsubx_items (node, id, revision, publisher, published, label, payload)
		VALUES (?, ?, ?, ?, ?, ?, ?) ON CONFLICT (node, id) DO UPDATE SET
		revision = excluded.revision, publisher = excluded.publisher, published = excluded.published,
		label = excluded.label, payload = excluded.payload`,
		n.id, it.ID, int64(it.Revision), it.Publisher.String(), it.Published.UnixMicro(), it.Label, string(it.Payload))
}

func (n *node) DeleteItem(id string) error {
	return n.remove(`DELETE FROM pubsubx_items WHERE node = ? AND id = ?`, n.id, id)
}

func (n *node) ClearItems() error {
	return n.remove(`DELETE FROM pubsubx_items WHERE node = ?`, n.id)
}

const inSpace = ` FROM pubsubx_records WHERE node = ? AND space = ?`

func (n *node) Record(space, key string) (value string, ok bool, err error) {
	err = n.read(`SELECT value`+inSpace+` AND key = ?`, func(r Row) error {
		value, ok = r.String(0), true
		return nil
	}, n.id, space, []byte(key))
	return value, ok, err
}

func (n *node) Records(space string, q pubsub.RecordQuery) (records []pubsub.Record, err error) {
	const (
		from     = `SELECT key, value` + inSpace + ` AND key >= ?`
		to       = ` AND key < ?`
		forward  = ` ORDER BY key` + limited
		backward = ` ORDER BY key DESC` + limited
	)
	var stmt string
	switch {
	case q.To == "" && q.Reverse:
		stmt = from + backward
	case q.To == "":
		stmt = from + forward
	case q.Reverse:
		stmt = from + to + backward
	default:
		stmt = from + to + forward
	}
	args := append(make([]any, 0, 5), n.id, space, []byte(q.From))
	if q.To != "" {
		args = append(args, []byte(q.To))
	}
	err = n.read(stmt, func(r Row) error {
		records = append(records, pubsub.Record{Key: r.String(0), Value: r.String(1)})
		return nil
	}, append(args, int64(max(q.Limit, 0)))...)
	return records, err
}

func (n *node) PutRecord(space string, r pubsub.Record) error {
	return n.put(`INSERT INTO pubsubx_records (node, space, key, value) VALUES (?, ?, ?, ?)
		ON CONFLICT (node, space, key) DO UPDATE SET value = excluded.value`,
		n.id, space, []byte(r.Key), []byte(r.Value))
}

func (n *node) DeleteRecords(space, from, to string) error {
	switch {
	case contract.Single(from, to):
		return n.remove(`DELETE`+inSpace+` AND key = ?`, n.id, space, []byte(from))
	case to == "":
		return n.remove(`DELETE`+inSpace+` AND key >= ?`, n.id, space, []byte(from))
	default:
		return n.remove(`DELETE`+inSpace+` AND key >= ? AND key < ?`, n.id, space, []byte(from), []byte(to))
	}
}

// Spaces seeks from one space to the next, and so reads one record of each.
func (n *node) Spaces() (spaces []string, err error) {
	const stmt = `WITH RECURSIVE spaces (space) AS (
		SELECT (SELECT space FROM pubsubx_records WHERE node = ? ORDER BY space LIMIT 1)
		UNION ALL
		SELECT (SELECT r.space FROM pubsubx_records r WHERE r.node = ? AND r.space > spaces.space ORDER BY r.space LIMIT 1)
		FROM spaces WHERE space IS NOT NULL
	) SELECT space FROM spaces WHERE space IS NOT NULL ORDER BY space`
	err = n.read(stmt, func(r Row) error {
		spaces = append(spaces, r.String(0))
		return nil
	}, n.id, n.id)
	return spaces, err
}
