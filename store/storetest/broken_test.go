package storetest_test

import (
	"context"
	"errors"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/memory"
	"github.com/pubsubx/pubsubx/store/storetest"
)

// faults maps each way in which a broken store can be broken to a case that must
// notice it.
var faults = map[string]string{
	"commits on error":       "Rollback",
	"commits on panic":       "Panic",
	"retries":                "Rollback",
	"hides the error":        "Rollback",
	"no lock":                "Races",
	"no snapshot":            "Snapshot",
	"early clock":            "Clock",
	"ignores context":        "Cancel",
	"sorts the keys":         "Aliasing",
	"shares a slice":         "Aliasing",
	"overstates parallelism": "Parallel",
	"silent watcher":         "Watch",
	"forgets":                "Reopen",
	"due latest first":       "Due",
	"keys past the limit":    "Keys",
	"creates on open":        "AbsentNode",
	"drop keeps records":     "Drop",
	"rounds times":           "State",
	"folds ids":              "Items",
	"inclusive bound":        "ItemQueries",
	"cuts keys at NUL":       "Records",
	"cuts long keys":         "LargeValues",
	"signed bytes":           "RecordRanges",
	"unsorted spaces":        "Spaces",
	"ignores a write error":  "ReadOnly",
	"skips a rare delete":    "Model",
}

// TestFindsFaults runs the suite on each broken store, in a process of its own so
// that it may fail. The same case has to pass once the fault is taken out.
func TestFindsFaults(t *testing.T) {
	const env = "PUBSUBX_TEST_FAULT"
	if fault, ok := os.LookupEnv(env); ok {
		storetest.Run(t, storetest.Factory{
			New: func(*testing.T) pubsub.Store {
				s := &broken{memory.New(), fault}
				if fault == "silent watcher" {
					return silent{s}
				}
				return s
			},
			Reopen: func(_ *testing.T, s pubsub.Store) pubsub.Store {
				if fault == "forgets" {
					return memory.New()
				}
				return s
			},
			Peer: func(_ *testing.T, s pubsub.Store) pubsub.Store { return s },
		})
		return
	}
	run := func(t *testing.T, fault, cases string) (string, error) {
		cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestFindsFaults$/^"+cases+"$", "-test.timeout=2m")
		cmd.Env = append(os.Environ(), env+"="+fault)
		out, err := cmd.CombinedOutput()
		return string(out), err
	}
	out, err := run(t, "none", ".*")
	require.NoError(t, err, out)
	for fault, name := range faults {
		t.Run(fault, func(t *testing.T) {
			t.Parallel()
			out, _ := run(t, fault, name)
			assert.Contains(t, out, "--- FAIL: TestFindsFaults/"+name+" ")
			assert.NotContains(t, out, "\ngoroutine ", "the case fails by an assertion, not a crash")
		})
	}
}

// broken is the memory store with one fault.
type broken struct {
	*memory.Store
	fault string
}

type silent struct{ *broken }

func (silent) Watch(ctx context.Context, _ func(pubsub.NodeKey)) { <-ctx.Done() }

func (b *broken) Info() pubsub.StoreInfo {
	if b.fault == "overstates parallelism" {
		return pubsub.StoreInfo{Parallel: 2}
	}
	return pubsub.StoreInfo{}
}

// escape returns a transaction that has ended, and so holds no lock.
func (b *broken) escape(ctx context.Context) (tx pubsub.StoreTx) {
	_ = b.Store.View(ctx, func(inner pubsub.StoreTx) error {
		tx = inner
		return nil
	})
	return tx
}

func (b *broken) View(ctx context.Context, fn func(pubsub.StoreTx) error) error {
	if b.fault == "no snapshot" {
		return fn(b.escape(ctx))
	}
	return b.Store.View(ctx, func(tx pubsub.StoreTx) error { return fn(brokenTx{StoreTx: tx, fault: b.fault}) })
}

func (b *broken) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	wrapped := brokenTx{fault: b.fault}
	switch b.fault {
	case "early clock":
		wrapped.now = time.Now().Truncate(time.Microsecond)
	case "ignores context":
		ctx = context.WithoutCancel(ctx)
	case "sorts the keys":
		slices.SortFunc(keys, func(a, b pubsub.NodeKey) int { return strings.Compare(a.Node, b.Node) })
	case "no lock": // states are read before the lock is taken
		wrapped.states = map[pubsub.NodeKey]pubsub.State{}
		_ = b.Store.View(ctx, func(tx pubsub.StoreTx) error {
			for _, k := range keys {
				n, _ := tx.Node(k)
				wrapped.states[k], _, _ = n.State()
			}
			return nil
		})
	}
	var late error
	err := b.Store.Update(ctx, keys, func(tx pubsub.StoreTx) error {
		wrapped.StoreTx = tx
		if b.fault == "commits on panic" {
			defer func() { late, _ = recover().(error) }()
		}
		err := fn(wrapped)
		switch {
		case err == nil:
		case b.fault == "commits on error":
			late, err = err, nil
		case b.fault == "retries":
			err = fn(wrapped)
		case b.fault == "hides the error":
			err = errors.New(err.Error())
		}
		return err
	})
	return errors.Join(err, late)
}

func (b *broken) Due(ctx context.Context, limit int) ([]pubsub.NodeKey, time.Duration, error) {
	keys, wait, err := b.Store.Due(ctx, limit)
	if b.fault == "due latest first" {
		slices.Reverse(keys)
	}
	return keys, wait, err
}

func (b *broken) Keys(ctx context.Context, after pubsub.NodeKey, limit int) ([]pubsub.NodeKey, error) {
	if b.fault == "keys past the limit" {
		limit++
	}
	return b.Store.Keys(ctx, after, limit)
}

type brokenTx struct {
	pubsub.StoreTx
	fault  string
	now    time.Time
	states map[pubsub.NodeKey]pubsub.State
}

func (tx brokenTx) Now() time.Time {
	if tx.now.IsZero() {
		return tx.StoreTx.Now()
	}
	return tx.now
}

func (tx brokenTx) Node(key pubsub.NodeKey) (pubsub.Node, error) {
	n, err := tx.StoreTx.Node(key)
	if tx.fault == "creates on open" {
		_ = n.SetState(pubsub.State{})
	}
	return &brokenNode{Node: n, tx: tx, key: key}, err
}

type brokenNode struct {
	pubsub.Node
	tx      brokenTx
	key     pubsub.NodeKey
	buffer  []pubsub.Item
	lastPut string
}

func (n *brokenNode) State() (pubsub.State, bool, error) {
	if state, ok := n.tx.states[n.key]; ok {
		return state, true, nil
	}
	return n.Node.State()
}

func (n *brokenNode) SetState(s pubsub.State) error {
	if n.tx.fault == "rounds times" {
		s.Due = s.Due.Truncate(time.Millisecond)
	}
	return n.Node.SetState(s)
}

func (n *brokenNode) Drop() error {
	if n.tx.fault == "drop keeps records" {
		return errors.Join(n.ClearItems(), n.SetState(pubsub.State{}))
	}
	return n.Node.Drop()
}

func (n *brokenNode) Items(q pubsub.ItemQuery) ([]pubsub.Item, error) {
	if n.tx.fault == "inclusive bound" && q.Before != 0 {
		q.Before++
	}
	items, err := n.Node.Items(q)
	if n.tx.fault == "shares a slice" {
		n.buffer = append(n.buffer[:0], items...)
		items = n.buffer
	}
	return items, err
}

func (n *brokenNode) PutItem(it pubsub.Item) error {
	if n.lastPut = it.ID; n.tx.fault == "folds ids" {
		_ = n.Node.DeleteItem(strings.ToLower(it.ID))
	}
	return n.Node.PutItem(it)
}

func (n *brokenNode) DeleteItem(id string) error {
	if n.tx.fault == "skips a rare delete" && id == n.lastPut {
		return nil
	}
	err := n.Node.DeleteItem(id)
	if n.tx.fault == "ignores a write error" {
		err = nil
	}
	return err
}

func (n *brokenNode) Records(space string, q pubsub.RecordQuery) ([]pubsub.Record, error) {
	records, err := n.Node.Records(space, q)
	if n.tx.fault == "signed bytes" && !q.Reverse {
		slices.SortStableFunc(records, func(a, b pubsub.Record) int { return int(int8(a.Key[0])) - int(int8(b.Key[0])) })
	}
	return records, err
}

func (n *brokenNode) PutRecord(space string, r pubsub.Record) error {
	switch n.tx.fault {
	case "cuts keys at NUL":
		r.Key, _, _ = strings.Cut(r.Key, "\x00")
	case "cuts long keys":
		r.Key = r.Key[:min(len(r.Key), pubsub.MaxKeySize-1)]
	}
	return n.Node.PutRecord(space, r)
}

func (n *brokenNode) Spaces() ([]string, error) {
	spaces, err := n.Node.Spaces()
	if n.tx.fault == "unsorted spaces" {
		slices.Reverse(spaces)
	}
	return spaces, err
}
