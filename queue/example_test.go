package queue_test

import (
	"context"
	"errors"
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/pubsubx/pubsubx/internal/test/inproc"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

func ExampleWorker() {
	ctx, stop := context.WithCancel(context.Background())
	service := inproc.Start(queue.Extension()) // stands in for a server; examples/bot logs in to one
	defer service.Close()
	node := service.Node("bot@example.org/a", "thumbnails")

	policy := queue.Policy{MaxAttempts: 5, RetryDelay: 10 * time.Second}
	if err := (queue.Manager{Node: node}).Create(ctx, policy); err != nil {
		log.Panic(err)
	}
	photo := wire.New("urn:example:photos", "photo", "name", "harbour.jpg")
	if _, err := node.Publish(ctx, client.Item{Payload: photo}); err != nil {
		log.Panic(err)
	}

	worker := queue.Worker{
		Node:        node,
		Concurrency: 4,
		Handle: func(_ context.Context, job *queue.Job) error {
			fmt.Println("resizing", job.Payload.Attr("name"), "at attempt", job.Attempt)
			job.OnCommit(func() { fmt.Println("done"); stop() })
			return nil
		},
	}
	if err := worker.Run(ctx); !errors.Is(err, context.Canceled) {
		log.Panic(err)
	}
	// Output:
	// resizing harbour.jpg at attempt 1
	// done
}

func ExampleManager() {
	ctx := context.Background()
	service := inproc.Start(queue.Extension()) // stands in for a server; examples/bot logs in to one
	defer service.Close()
	node := service.Node("owner@example.org/a", "mail")
	mail := queue.Manager{Node: node}
	if err := mail.Create(ctx, queue.Policy{MaxAttempts: 1}); err != nil {
		log.Panic(err)
	}
	letter := wire.New("urn:example:mail", "letter")
	_, _ = node.Publish(ctx, client.Item{ID: "welcome", Payload: letter})
	_, _ = node.Publish(ctx, client.Item{ID: "reminder", Payload: letter}, queue.NotBefore(time.Now().Add(time.Hour)))

	once, stop := context.WithCancel(ctx)
	failing := queue.Worker{Node: node, Logger: slog.New(slog.DiscardHandler), Handle: func(context.Context, *queue.Job) error {
		stop()
		return errors.New("the mail server is down")
	}}
	_ = failing.Run(once)

	for job, err := range mail.Parked(ctx) {
		if err == nil {
			err = mail.Revive(ctx, job.ID)
		}
		fmt.Println("revived", job.ID, err)
	}
	stats, err := mail.Stats(ctx)
	fmt.Println(stats.Waiting, "waiting,", stats.Delayed, "delayed", err)
	// Output:
	// revived welcome <nil>
	// 1 waiting, 1 delayed <nil>
}

func ExampleWithChooser() {
	leastBusy := func(_ pubsub.NodeKey, _ pubsub.Item, candidates []queue.Candidate) (best int) {
		for i, c := range candidates {
			if c.Held < candidates[best].Held {
				best = i
			}
		}
		return best
	}
	service := inproc.Start(queue.Extension(queue.WithChooser(leastBusy))) // stands in for a server; examples/bot logs in to one
	defer service.Close()

	fmt.Println(service.Node("bot@example.org/a", "").Supports(context.Background(), queue.NS))
	// Output: true <nil>
}

type everybodySubscribes struct{}

func (everybodySubscribes) Subscribed(wire.JID) (bool, error) { return true, nil }
func (everybodySubscribes) Owner(wire.JID) (bool, error)      { return false, nil }

// A host with its own pubsub stores a Lock beside each item.
func ExamplePolicy() {
	slow, quick := wire.MustParseJID("slow@example.org/a"), wire.MustParseJID("quick@example.org/a")
	policy, now := queue.Policy{LockTimeout: time.Minute}, time.Now()

	lock := policy.Grant(queue.Lock{}, slow, now)
	fmt.Println(errors.Unwrap(lock.Judge(queue.Retract, quick, 0, everybodySubscribes{})))

	now = now.Add(time.Minute)
	if lock = policy.Advance(lock, now); lock.State == queue.Waiting {
		lock = policy.Grant(lock, quick, now)
	}
	fmt.Println(errors.Unwrap(lock.Judge(queue.Retract, slow, 0, everybodySubscribes{})))
	fmt.Println(lock.Judge(queue.Retract, quick, 2, everybodySubscribes{}))
	// Output:
	// conflict
	// unexpected-request
	// <nil>
}
