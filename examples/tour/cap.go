package main

import (
	"context"
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"

	"golang.org/x/sync/errgroup"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	counterWriters = 8
	counterRounds  = 5
	counterTotal   = counterWriters * counterRounds
)

// racingWriters runs the same race twice: with plain publishes, and with cap.Update.
func racingWriters(ctx context.Context, w *demo.World, say sayFunc) error {
	writers := make([]*client.Node, counterWriters)
	for i := range writers {
		var err error
		if writers[i], err = w.Node("writer"+strconv.Itoa(i), "counters"); err != nil {
			return err
		}
	}
	if err := writers[0].Create(ctx, wire.TextField("pubsub#publish_model", "open")); err != nil {
		return err
	}
	say("%d bots each add 1 to a counter %d times. In every round, all read before any writes.", counterWriters, counterRounds)

	plain, err := raceToCount(ctx, writers, "plain", func(ctx context.Context, node *client.Node, haveRead func()) error {
		item, err := node.Item(ctx, "plain")
		if err != nil {
			return err
		}
		haveRead()
		if item.Payload, err = plusOne(item.Payload); err != nil {
			return err
		}
		_, err = node.Publish(ctx, item)
		return err
	})
	if err != nil {
		return err
	}
	say("With plain publishes it ends at %d: %d updates were acknowledged and lost.", plain, counterTotal-plain)
	if plain != counterRounds {
		return fmt.Errorf("one plain publish should have survived each round, but the counter is %d", plain)
	}

	var attempts atomic.Int64
	safe, err := raceToCount(ctx, writers, "safe", func(ctx context.Context, node *client.Node, haveRead func()) error {
		_, err := cap.Update(ctx, node, "safe", func(current *wire.Element) (*wire.Element, error) {
			attempts.Add(1)
			haveRead()
			return plusOne(current)
		})
		return err
	})
	if err != nil {
		return err
	}
	if safe != counterTotal {
		return fmt.Errorf("cap.Update lost updates: the counter is %d, not %d", safe, counterTotal)
	}
	say("With cap.Update it ends at %d: %d stale writes were refused and tried again.", safe, attempts.Load()-counterTotal)
	return nil
}

// raceToCount starts a counter at 0, has every writer add to it in each round, and
// returns its final value. HaveRead waits until all have called it, which forces the race.
func raceToCount(ctx context.Context, writers []*client.Node, id string, add func(ctx context.Context, node *client.Node, haveRead func()) error) (int, error) {
	if _, err := writers[0].Publish(ctx, client.Item{ID: id, Payload: counterAt(0)}); err != nil {
		return 0, err
	}
	for range counterRounds {
		round, ctx := errgroup.WithContext(ctx)
		var reading sync.WaitGroup
		reading.Add(len(writers))
		for _, node := range writers {
			round.Go(func() error {
				read := sync.OnceFunc(reading.Done)
				defer read() // a writer that fails must not hold up the others
				return add(ctx, node, func() { read(); reading.Wait() })
			})
		}
		if err := round.Wait(); err != nil {
			return 0, err
		}
	}
	item, err := writers[0].Item(ctx, id)
	if err != nil {
		return 0, err
	}
	return strconv.Atoi(item.Payload.Text())
}

func counterAt(n int) *wire.Element {
	return wire.New("urn:example:tour", "counter").Add(wire.Text(strconv.Itoa(n)))
}

func plusOne(counter *wire.Element) (*wire.Element, error) {
	n, err := strconv.Atoi(counter.Text())
	return counterAt(n + 1), err
}
