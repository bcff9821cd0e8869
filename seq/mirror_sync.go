package seq

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/internal/bot"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// reorderWait is how long a push that was overtaken is waited for.
	reorderWait = 100 * time.Millisecond
	// interimWait is how long the next interim push is waited for.
	interimWait = 5 * time.Second
	// interimTries is how often interim pushes are asked for before the complete set is.
	interimTries = 2
)

// Sync fetches what has changed, through all its pages or interim pushes. When it
// returns nil the copy is the set as it stood at some moment during the call.
//
// After a failure the copy is as it was, and the next Sync goes on from the last
// page. But the copy is emptied if the set does not exist ([wire.ItemNotFound]) or
// the node keeps no items ([wire.FeatureNotImplemented]). A peer without the XEP
// sends the whole set each time; if it cuts that short, the error matches
// [errors.ErrUnsupported].
func (m *Mirror[T]) Sync(ctx context.Context) error {
	if err := m.acquire(ctx); err != nil {
		return err
	}
	defer m.release()
	err := m.catchUp(ctx)
	if isAbsent(err) {
		m.staged = Answer[T]{}
		m.reset(0, nil)
	}
	return err
}

// isAbsent says whether a refusal means that there is no set.
func isAbsent(err error) bool {
	e, refused := errors.AsType[*wire.Error](err)
	return refused && (e.Condition == wire.ItemNotFound || e.Child(wire.NSErrors, "unsupported").Attr("feature") == "persistent-items")
}

func (m *Mirror[T]) catchUp(ctx context.Context) error {
	pushes := m.source.listen()
	defer pushes.Close()
	s := &m.staged
	if !s.More {
		*s = Answer[T]{Kind: Delta, Position: Position{Num: m.num}}
	}
	for tries := 1; ; {
		a, err := m.ask(ctx, s.Position)
		if err != nil {
			return err
		}
		switch a.Kind {
		case Unchanged:
			a.Position = s.Position
		case Complete:
			*s = Answer[T]{Kind: Complete}
		case Interim:
			var arrived bool
			if a.Changes, arrived, err = m.awaitInterim(ctx, pushes, s.Position.Num, a.Position.Num); err != nil {
				return err
			}
			if !arrived {
				if tries++; tries > interimTries {
					*s = Answer[T]{}
				}
				continue
			}
		}
		s.Changes, s.Position, s.More = append(s.Changes, a.Changes...), a.Position, a.More
		if !s.More {
			break
		}
	}
	done := *s
	*s = Answer[T]{}
	if done.Kind == Complete {
		m.reset(done.Position.Num, done.Changes)
	} else {
		m.apply(done.Position.Num, done.Changes, 0)
	}
	return nil
}

// ask makes one request, and checks that its answer leads somewhere.
func (m *Mirror[T]) ask(ctx context.Context, from Position) (Answer[T], error) {
	reply, err := m.source.ask(ctx, from, m.Passive)
	if err != nil {
		return Answer[T]{}, err
	}
	result := reply.First()
	a, err := m.source.answer(result)
	switch {
	case err != nil:
		return a, bot.BadReply(err)
	case a.More && (a.Position == from || a.Position.Num == 0):
		return a, fmt.Errorf("%w: the next page is the same as this one", client.ErrBadReply)
	case a.Position.Num == 0 && isCut(result, len(a.Changes)):
		return a, fmt.Errorf("seq: %s lacks %s, and the set does not fit in one result: %w", reply.From, NS, errors.ErrUnsupported)
	case from.Num == 0 && a.Kind == Unchanged:
		return a, fmt.Errorf("%w: an empty result where the complete set was asked for", client.ErrBadReply)
	case from.Num == 0:
		a.Kind = Complete // in the XEP alone, an empty set looks like a promise of pushes
	}
	return a, nil
}

// isCut says whether a result of n entries is, by XEP-0059, only a part of its set.
func isCut(result *wire.Element, n int) bool {
	page, err := wire.DecodePage(result.Child(wire.NSRSM, "set"))
	return err != nil || (page != nil && n > 0 && (page.Count == nil || *page.Count > n))
}

// awaitInterim collects the pushes that lead from one number to another, in whatever
// order they come.
func (m *Mirror[T]) awaitInterim(ctx context.Context, pushes *client.Listener, from, to uint64) (changes []Change[T], arrived bool, _ error) {
	var steps []step[T]
	for deadline := time.Now().Add(interimWait); ; {
		st, err := nextBefore(ctx, pushes, deadline)
		switch {
		case errors.Is(err, errQuiet):
			return changes, arrived, nil
		case errors.Is(err, client.ErrOverflow):
			continue
		case err != nil:
			return nil, false, err
		}
		s := m.source.step(st)
		if s.num <= from || s.num > to || len(s.changes) == 0 {
			continue
		}
		steps = insertStep(steps, s)
		deadline = time.Now().Add(interimWait)
		if steps[len(steps)-1].num != to {
			continue
		}
		var linked bool
		if changes, arrived, linked = chain(steps, from, to); arrived && linked {
			return changes, true, nil
		} else if arrived {
			// Without <since/> nothing shows that the last has not overtaken another.
			deadline = time.Now().Add(reorderWait)
		}
	}
}

// chain follows ordered steps as far as they lead. It says whether that is all the
// way, and whether each step named the one before.
func chain[T any](steps []step[T], from, to uint64) (changes []Change[T], arrived, linked bool) {
	linked = true
	for _, s := range steps {
		if s.since <= from && from < s.num {
			changes, from, linked = append(changes, s.changes...), s.num, linked && s.since != 0
		}
	}
	return changes, from == to, linked
}

func insertStep[T any](steps []step[T], s step[T]) []step[T] {
	i, _ := slices.BinarySearchFunc(steps, s, func(a, b step[T]) int { return cmp.Compare(a.num, b.num) })
	return slices.Insert(steps, i, s)
}

var errQuiet = errors.New("seq: nothing arrived in time")

// nextBefore is [client.Listener.Next], which fails with errQuiet at the deadline.
func nextBefore(ctx context.Context, l *client.Listener, deadline time.Time) (wire.Stanza, error) {
	waiting, cancel := context.WithDeadline(ctx, deadline)
	defer cancel()
	st, err := l.Next(waiting)
	if ctx.Err() == nil && errors.Is(err, context.DeadlineExceeded) {
		err = errQuiet
	}
	return st, err
}
