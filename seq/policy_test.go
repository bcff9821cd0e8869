package seq_test

import (
	"errors"
	"io"
	"iter"
	"maps"
	"slices"
	"strconv"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pubsubx/pubsubx/seq"
)

// logSet is a set kept as the log of its changes, as a host might keep one.
type logSet[T any] struct {
	history seq.History
	log     []seq.Change[T]
	err     error // ends each scan
}

func newLogSet[T any]() *logSet[T] { return &logSet[T]{history: seq.History{Latest: 1}} }

func (s *logSet[T]) write(id string, value T, removed bool) {
	s.history.Latest++
	s.log = slices.DeleteFunc(s.log, func(c seq.Change[T]) bool { return c.ID == id && !c.Removed })
	s.log = append(s.log, seq.Change[T]{Num: s.history.Latest, ID: id, Value: value, Removed: removed})
}

func (s *logSet[T]) forget() {
	s.history.Horizon = s.history.Latest
	s.log = slices.DeleteFunc(s.log, func(c seq.Change[T]) bool { return c.Removed })
}

func (s *logSet[T]) History() (seq.History, error) { return s.history, nil }

func (s *logSet[T]) Entries(after uint64) iter.Seq2[seq.Change[T], error] {
	return s.scan(after, false)
}

func (s *logSet[T]) Removals(after uint64) iter.Seq2[seq.Change[T], error] {
	return s.scan(after, true)
}

func (s *logSet[T]) scan(after uint64, removed bool) iter.Seq2[seq.Change[T], error] {
	return func(yield func(seq.Change[T], error) bool) {
		for _, c := range s.log {
			if c.Num > after && c.Removed == removed && !yield(c, nil) {
				return
			}
		}
		if s.err != nil {
			yield(seq.Change[T]{}, s.err)
		}
	}
}

func costs(n int) func(seq.Change[int]) int { return func(seq.Change[int]) int { return n } }

// tenAndTwo has ten entries at number 11, and then a removal and a write.
func tenAndTwo() *logSet[int] {
	set := newLogSet[int]()
	for i := range 10 {
		set.write(strconv.Itoa(i), i, false)
	}
	set.write("0", 0, true)
	set.write("1", 100, false)
	return set
}

func TestDecide(t *testing.T) {
	type terms = seq.Terms[int]
	for name, tt := range map[string]struct {
		from    uint64
		history seq.History
		terms   terms
		kind    seq.Kind
		changes int
	}{
		"current":                 {from: 13, terms: terms{Inline: true}, kind: seq.Unchanged},
		"no copy":                 {from: 0, terms: terms{Inline: true}, kind: seq.Complete, changes: 9},
		"from the future":         {from: 14, terms: terms{Inline: true}, kind: seq.Complete, changes: 9},
		"at the horizon":          {from: 11, history: seq.History{Horizon: 11}, terms: terms{Inline: true}, kind: seq.Delta, changes: 2},
		"before the horizon":      {from: 11, history: seq.History{Horizon: 12}, terms: terms{Inline: true}, kind: seq.Complete, changes: 9},
		"current but unsteady":    {from: 13, history: seq.History{Unsteady: true}, terms: terms{Inline: true}, kind: seq.Complete, changes: 9},
		"no way to send changes":  {from: 11, kind: seq.Complete, changes: 9},
		"pushes cost the same":    {from: 11, terms: terms{PushSize: costs(45)}, kind: seq.Interim, changes: 2},
		"pushes cost more":        {from: 11, terms: terms{PushSize: costs(46)}, kind: seq.Complete, changes: 9},
		"a delta costs more":      {from: 1, terms: terms{Inline: true, Size: costs(257)}, kind: seq.Complete, changes: 9},
		"but not by the margin":   {from: 1, terms: terms{Inline: true, Size: costs(256)}, kind: seq.Delta, changes: 10},
		"hidden changes, inline":  {from: 13, history: seq.History{Latest: 20}, terms: terms{Inline: true}, kind: seq.Delta},
		"hidden changes, by push": {from: 13, history: seq.History{Latest: 20}, terms: terms{PushSize: costs(1)}, kind: seq.Unchanged},
	} {
		t.Run(name, func(t *testing.T) {
			set := tenAndTwo()
			tt.history.Latest = max(tt.history.Latest, set.history.Latest)
			if set.history = tt.history; tt.terms.Size == nil {
				tt.terms.Size = costs(10)
			}
			a, err := seq.Decide(set, seq.Position{Num: tt.from}, tt.terms)
			require.NoError(t, err)
			assert.Equal(t, tt.kind, a.Kind)
			assert.Len(t, a.Changes, tt.changes)
		})
	}
}

func TestLastInterimPushCarriesTheResultsNumber(t *testing.T) {
	set := tenAndTwo()
	set.history.Latest = 20 // by changes that the requester may not see
	a, err := seq.Decide(set, seq.Position{Num: 11}, seq.Terms[int]{Size: costs(10), PushSize: costs(10)})
	require.NoError(t, err)
	assert.Equal(t, seq.Position{Num: 20}, a.Position)
	assert.Equal(t, []seq.Push[int]{
		{Change: seq.Change[int]{Num: 12, ID: "0", Removed: true}, Since: 11},
		{Change: seq.Change[int]{Num: 20, ID: "1", Value: 100}, Since: 12},
	}, a.Pushes())
}

func TestInterimPushesAreBounded(t *testing.T) {
	set := newLogSet[int]()
	for i := range 2001 {
		set.write(strconv.Itoa(i), i, false)
	}
	for from, want := range map[uint64]seq.Kind{1: seq.Complete, 2: seq.Interim} {
		a, err := seq.Decide(set, seq.Position{Num: from}, seq.Terms[int]{Size: costs(10), PushSize: costs(1)})
		require.NoError(t, err)
		assert.Equal(t, want, a.Kind)
	}
}

// amnesiac is a set that cannot read its history.
type amnesiac struct{ seq.Set[int] }

func (amnesiac) History() (seq.History, error) { return seq.History{}, io.ErrUnexpectedEOF }

func TestDecideReturnsTheErrorOfHistory(t *testing.T) {
	_, err := seq.Decide(amnesiac{tenAndTwo()}, seq.Position{}, seq.Terms[int]{Size: costs(10)})
	require.ErrorIs(t, err, io.ErrUnexpectedEOF)
}

func TestDecideReturnsTheSetsError(t *testing.T) {
	set := tenAndTwo()
	set.err = errors.New("the disk is gone")
	for _, from := range []seq.Position{{}, {Num: 11}, {Num: 11, Cursor: 5}} {
		_, err := seq.Decide(set, from, seq.Terms[int]{Size: costs(10), Inline: true})
		require.ErrorIs(t, err, set.err)
	}
}

// The set changes between any two pages, and forgets its removals at any time.
func TestPagesEndExactlyRight(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		set, model := newLogSet[int](), map[string]int{}
		terms := seq.Terms[int]{Size: costs(1000), Inline: rapid.Bool().Draw(t, "inline"), Room: rapid.IntRange(1, 5000).Draw(t, "room")}
		set.history.Unsteady = rapid.IntRange(0, 4).Draw(t, "unsteady") == 4
		held, at := map[string]int{}, seq.Position{}
		ask := func() (more bool) {
			from, _, err := seq.DecodePosition(holding(at.Element()))
			require.NoError(t, err)
			a, err := seq.Decide(set, from, terms)
			require.NoError(t, err)
			require.LessOrEqual(t, len(a.Changes), max(terms.Room/1000, 1))
			if a.Kind == seq.Complete {
				clear(held)
			}
			for _, c := range a.Changes {
				if held[c.ID] = c.Value; c.Removed {
					delete(held, c.ID)
				}
			}
			if a.Kind != seq.Unchanged {
				at = a.Position
			}
			if !a.More {
				require.Equal(t, model, held)
			}
			return a.More
		}
		write := func(t *rapid.T) {
			id := strconv.Itoa(rapid.IntRange(0, 15).Draw(t, "id"))
			model[id] = int(set.history.Latest)
			set.write(id, model[id], false)
		}
		for range 20 {
			write(t)
		}
		t.Repeat(map[string]func(*rapid.T){
			"write": write,
			"remove": func(t *rapid.T) {
				if len(model) > 0 {
					id := rapid.SampledFrom(slices.Sorted(maps.Keys(model))).Draw(t, "id")
					delete(model, id)
					set.write(id, 0, true)
				}
			},
			"ask": func(*rapid.T) { ask() },
			"ask after forgetting": func(*rapid.T) {
				set.forget()
				ask()
			},
		})
		for pages := 0; ask(); pages++ {
			require.Less(t, pages, 2*len(set.log), "the pages never end")
		}
	})
}
