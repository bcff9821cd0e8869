// Jetstream takes jobs through a NATS JetStream work queue, for comparison with
// pubsubd's. It prints the jobs a second, and the median and 99th percentile of the
// time from publish to confirmed acknowledgement, in nanoseconds.
//
// It is a module of its own, so that NATS stays out of pubsubx's dependencies.
package main

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"slices"
	"time"

	"github.com/nats-io/nats-server/v2/server"
	"github.com/nats-io/nats.go"
	"github.com/nats-io/nats.go/jetstream"
)

var (
	storage  = flag.String("storage", "memory", "memory, or synced for files with a sync on every write")
	dir      = flag.String("dir", "", "the server's `folder`")
	duration = flag.Duration("duration", time.Second, "how long to start jobs")
	window   = flag.Int("window", 64, "jobs in flight")
	size     = flag.Int("size", 300, "bytes in a job")
	apart    = flag.Bool("apart", false, "run the server in a process of its own, as pubsubd is")
	serve    = flag.Bool("serve", false, "be that process: print the server's URL, and serve until standard input ends")
)

const (
	subject  = "jobs"
	patience = time.Minute
)

func main() {
	flag.Parse()
	if err := run(context.Background()); err != nil {
		log.Fatal(err)
	}
}

func run(ctx context.Context) error {
	kind, ok := map[string]jetstream.StorageType{"memory": jetstream.MemoryStorage, "synced": jetstream.FileStorage}[*storage]
	if !ok || *dir == "" || *size < 8 || *window < 1 || *duration <= 0 {
		return errors.New("give -dir, a -storage of memory or synced, a -size of 8 or more, and a positive -window and -duration")
	}
	start := startServer
	if *apart {
		start = startProcess
	}
	url, stop, err := start()
	if err != nil {
		return err
	}
	defer stop()
	if *serve {
		fmt.Println(url)
		_, err := io.Copy(io.Discard, os.Stdin)
		return err
	}
	nc, err := nats.Connect(url)
	if err != nil {
		return err
	}
	defer nc.Close()
	js, err := jetstream.New(nc)
	if err != nil {
		return err
	}
	stream, err := js.CreateStream(ctx, jetstream.StreamConfig{Name: subject, Retention: jetstream.WorkQueuePolicy, Storage: kind})
	if err != nil {
		return err
	}
	consumer, err := stream.CreateConsumer(ctx, jetstream.ConsumerConfig{Durable: "worker", AckPolicy: jetstream.AckExplicitPolicy})
	if err != nil {
		return err
	}
	return measure(nc, consumer)
}

func startServer() (url string, stop func(), _ error) {
	srv, err := server.NewServer(&server.Options{
		Host: "127.0.0.1", Port: server.RANDOM_PORT, NoLog: true, NoSigs: true,
		JetStream: true, StoreDir: *dir, SyncAlways: *storage == "synced",
	})
	if err != nil {
		return "", nil, err
	}
	srv.Start()
	if !srv.ReadyForConnections(patience) {
		srv.Shutdown()
		return "", nil, errors.New("the server did not start")
	}
	return srv.ClientURL(), srv.Shutdown, nil
}

// startProcess is startServer in a child, which ends with this process at the latest.
func startProcess() (url string, stop func(), _ error) {
	self, err := os.Executable()
	if err != nil {
		return "", nil, err
	}
	child := exec.Command(self, "-serve", "-storage", *storage, "-dir", *dir)
	child.Stderr = os.Stderr
	in, err := child.StdinPipe()
	if err != nil {
		return "", nil, err
	}
	out, err := child.StdoutPipe()
	if err != nil {
		return "", nil, err
	}
	if err := child.Start(); err != nil {
		return "", nil, err
	}
	stop = func() {
		if err := errors.Join(in.Close(), child.Wait()); err != nil {
			log.Print(err)
		}
	}
	if _, err := fmt.Fscan(out, &url); err != nil {
		stop()
		return "", nil, fmt.Errorf("the server did not start: %w", err)
	}
	return url, stop, nil
}

// measure sends publishes and acknowledgements as plain requests and never waits for
// one, as the driver of pubsubd does. Replies come back in the order asked.
func measure(nc *nats.Conn, consumer jetstream.Consumer) error {
	const stored, deleted = "reply.stored", "reply.deleted"
	replies := make(chan *nats.Msg, 2**window)
	if _, err := nc.ChanSubscribe("reply.*", replies); err != nil {
		return err
	}
	padding := bytes.Repeat([]byte("x"), *size-8)
	job := func(b []byte, n int) []byte {
		return append(binary.BigEndian.AppendUint64(b[:0], uint64(n)), padding...)
	}

	var want []byte
	delivered := 0
	worker, err := consumer.Consume(func(m jetstream.Msg) {
		if want = job(want, delivered); !bytes.Equal(m.Data(), want) {
			log.Fatalf("job %d should be delivered next", delivered)
		}
		delivered++
		if err := nc.PublishRequest(m.Reply(), deleted, []byte("+ACK")); err != nil {
			log.Fatal(err)
		}
	})
	if err != nil {
		return err
	}
	defer worker.Stop()

	var (
		starts    []time.Time
		latencies []time.Duration
		data      []byte
	)
	began, timeout := time.Now(), time.After(*duration+patience)
	for acknowledged := 0; ; {
		for len(starts)-len(latencies) < *window && time.Since(began) < *duration {
			data, starts = job(data, len(starts)), append(starts, time.Now())
			if err := nc.PublishRequest(subject, stored, data); err != nil {
				return err
			}
		}
		if len(latencies) == len(starts) && acknowledged == len(starts) {
			break
		}
		select {
		case m := <-replies:
			switch {
			case m.Subject == stored && bytes.Contains(m.Data, []byte(`"seq":`)) && !bytes.Contains(m.Data, []byte(`"error"`)):
				acknowledged++
			case m.Subject == deleted && len(m.Data) == 0 && len(m.Header) == 0:
				latencies = append(latencies, time.Since(starts[len(latencies)]))
			default:
				return fmt.Errorf("a wrong reply on %s: %v %s", m.Subject, m.Header, m.Data)
			}
		case <-timeout:
			return errors.New("jobs were lost")
		}
	}
	n, took := len(latencies), time.Since(began)
	slices.Sort(latencies)
	_, err = fmt.Println(float64(n)/took.Seconds(), int64(latencies[n/2]), int64(latencies[n*99/100]))
	return err
}
