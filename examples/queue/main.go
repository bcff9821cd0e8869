// Queue has three workers share nine jobs. One job fails once and is retried; another
// always fails, and is parked for the owner. It starts its own server on loopback.
//
//	go run ./examples/queue
package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"strconv"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

func main() { demo.Main(run) }

func run(ctx context.Context, out io.Writer) (err error) {
	world, err := demo.Start(ctx, queue.Extension())
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, world.Close()) }()

	node, err := world.Node("owner", "squares")
	if err != nil {
		return err
	}
	squares := queue.Manager{Node: node}
	if err := squares.Create(ctx, queue.Policy{MaxAttempts: 3}); err != nil {
		return err
	}
	inputs := []string{"1", "2", "3", "4", "five", "6", "7", "8", "9"}
	for _, n := range inputs {
		job := client.Item{ID: n, Payload: wire.New("urn:example:squares", "number").Add(wire.Text(n))}
		if _, err := node.Publish(ctx, job); err != nil {
			return err
		}
	}

	results := make(chan string, len(inputs))
	if err := work(ctx, world, squares, results); err != nil {
		return err
	}
	close(results)
	for line := range results {
		fmt.Fprintln(out, line)
	}
	for job, err := range squares.Parked(ctx) {
		if err != nil {
			return err
		}
		fmt.Fprintf(out, "%q is parked after %d attempts\n", job.Payload.Text(), job.Attempts)
	}
	return nil
}

// work runs three workers until no job is left that they could do.
func work(ctx context.Context, world *demo.World, squares queue.Manager, results chan<- string) error {
	ctx, stop := context.WithCancel(ctx)
	defer stop()
	group, ctx := errgroup.WithContext(ctx)
	for _, name := range []string{"red", "green", "blue"} {
		group.Go(func() error {
			node, err := world.Node(name, "squares")
			if err != nil {
				return err
			}
			worker := queue.Worker{Node: node, Concurrency: 2, Logger: slog.New(slog.DiscardHandler)}
			worker.Handle = func(_ context.Context, job *queue.Job) error {
				n, err := strconv.Atoi(job.Payload.Text())
				if err != nil {
					return err
				}
				if n == 7 && job.Attempt == 1 {
					return errors.New("a passing fault")
				}
				job.OnCommit(func() { results <- fmt.Sprintf("%d squared is %d (%s, attempt %d)", n, n*n, name, job.Attempt) })
				return nil
			}
			return worker.Run(ctx)
		})
	}
	group.Go(func() error {
		for ; ; time.Sleep(10 * time.Millisecond) {
			stats, err := squares.Stats(ctx)
			if err != nil {
				return err
			}
			if stats.Waiting+stats.Locked == 0 {
				stop()
				return nil
			}
		}
	})
	if err := group.Wait(); !errors.Is(err, context.Canceled) {
		return err
	}
	return nil
}
