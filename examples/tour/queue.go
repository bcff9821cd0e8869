package main

import (
	"context"
	"fmt"
	"log/slog"
	"strconv"
	"sync"

	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

const queuedJobs = 20

// dyingWorker cuts a worker off in the middle of a job, and has two others finish the queue.
func dyingWorker(ctx context.Context, w *demo.World, say sayFunc) error {
	node, err := w.Node("dispatcher", "jobs")
	if err != nil {
		return err
	}
	jobs := queue.Manager{Node: node}
	if err := jobs.Create(ctx, queue.Policy{}); err != nil {
		return err
	}
	for i := range queuedJobs {
		if _, err := node.Publish(ctx, client.Item{ID: strconv.Itoa(i + 1), Payload: wire.New("urn:example:tour", "job")}); err != nil {
			return err
		}
	}
	say("%d jobs wait in a queue.", queuedJobs)

	var workers sync.WaitGroup
	defer workers.Wait()
	ctx, stop := context.WithCancelCause(ctx)
	defer stop(nil)
	start := func(name string, handle func(context.Context, *queue.Job) error) (*demo.Bot, error) {
		bot, err := w.Login(name)
		if err != nil {
			return nil, err
		}
		worker := queue.Worker{Node: bot.Node(w.Service, "jobs"), Handle: handle, Logger: slog.New(slog.DiscardHandler)}
		workers.Go(func() { stop(worker.Run(ctx)) })
		return bot, nil
	}

	seen := make(chan *queue.Job, 2*queuedJobs)
	next := func() (*queue.Job, error) {
		select {
		case job := <-seen:
			return job, nil
		case <-ctx.Done():
			return nil, context.Cause(ctx)
		}
	}
	doomed, err := start("doomed", func(ctx context.Context, job *queue.Job) error {
		seen <- job
		<-ctx.Done()
		return ctx.Err()
	})
	if err != nil {
		return err
	}
	defer doomed.Close() // spares its worker the wait for answers that cannot come
	dropped, err := next()
	if err != nil {
		return err
	}
	if err := doomed.XMPP.Disconnect(); err != nil {
		return err
	}
	say("A worker takes job %s and loses its connection. Two others start.", dropped.ID)

	for _, name := range []string{"steady1", "steady2"} {
		if _, err := start(name, func(_ context.Context, job *queue.Job) error {
			job.OnCommit(func() { seen <- job })
			return nil
		}); err != nil {
			return err
		}
	}
	attempts := map[string]int{}
	for range queuedJobs {
		job, err := next()
		if err != nil {
			return err
		}
		attempts[job.ID] = job.Attempt
	}
	stats, err := jobs.Stats(ctx)
	if err != nil {
		return err
	}
	if left := stats.Waiting + stats.Locked; len(attempts) != queuedJobs || attempts[dropped.ID] != 2 || left > 0 {
		return fmt.Errorf("%d jobs were committed, the dropped one at attempt %d, and %d are left", len(attempts), attempts[dropped.ID], left)
	}
	say("All %d are committed, each once; job %s at its second attempt.", queuedJobs, dropped.ID)
	return nil
}
