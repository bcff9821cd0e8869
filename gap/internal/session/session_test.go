package session_test

import (
	"context"
	"fmt"
	"log/slog"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
	"github.com/pubsubx/pubsubx/gap/internal/session"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

type head = session.Head

// script is both ends of a session whose publishes are only heads. It writes down the
// session's requests and events.
type script struct {
	pushes chan session.Push[head]

	mu      sync.Mutex
	log     []string
	lost    []string // the sources that cannot be repaired
	refusal error    // of a subscribe
}

// start runs a session whose topics have their images, at 1, on link 1.
func start(t *testing.T, topics ...string) *script {
	s := &script{pushes: make(chan session.Push[head])}
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() {
		s.note("end: %v", session.Run(ctx, session.Config{
			Topics: topics, Heartbeat: time.Minute, ReorderWait: time.Second, Retry: time.Second, Buffer: 8, Logger: slog.New(slog.DiscardHandler),
		}, s, s))
	})
	t.Cleanup(func() { cancel(); running.Wait() })
	require.Equal(t, fmt.Sprint("open [] ", topics), s.after(0))
	for i, topic := range topics {
		s.push(1, head{Kind: session.Image, Topic: topic, Number: uint64(i), Seq: 1})
		require.Equal(t, "started "+topic+"1", s.after(0))
	}
	return s
}

func (s *script) note(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.log = append(s.log, fmt.Sprintf(format, args...))
}

func (s *script) after(d time.Duration) string {
	time.Sleep(d)
	synctest.Wait()
	s.mu.Lock()
	defer s.mu.Unlock()
	log := s.log
	s.log = nil
	return strings.Join(log, "; ")
}

func (s *script) push(link uint64, heads ...head) {
	s.pushes <- session.Push[head]{Link: link, Publishes: heads}
}

// change is the nth publish after the image of the only topic.
func change(n uint64) head { return head{Topic: "t", Number: n, Prev: n, Seq: n + 1} }

func (s *script) Receive(ctx context.Context) (session.Push[head], error) {
	select {
	case push := <-s.pushes:
		return push, nil
	case <-ctx.Done():
		return session.Push[head]{}, ctx.Err()
	}
}

func (*script) Head(h head) head { return h }

func (*script) Terms(context.Context) (session.Terms, error) {
	return session.Terms{Width: 8, Heartbeat: time.Minute}, nil
}

func (s *script) Repair(_ context.Context, _ uint64, gaps []serial.Gap) error {
	s.note("repair %v", gaps)
	return nil
}

func (s *script) Open(_ context.Context, resume []session.Position, fresh []string) ([]string, error) {
	s.note("open %v %v", resume, fresh)
	if len(resume) > 0 && s.lost != nil {
		return s.lost, wire.NewError(wire.Cancel, wire.ItemNotFound, "")
	}
	return nil, s.refusal
}

func (s *script) Copy(topic string) session.Copy[head] {
	return &copied{s, session.Position{Source: topic}}
}
func (*script) Flush() error { return nil }

func (s *script) Overdue(overdue bool) error {
	s.note("overdue %v", overdue)
	return nil
}

type copied struct {
	*script
	at session.Position
}

func (c *copied) Position() session.Position { return c.at }
func (*copied) Join(h head) (*head, bool)    { return &h, true }
func (c *copied) Refresh(h head)             { c.note("refreshed %s", h.Topic) }

func (c *copied) Take(how session.Delivery, h head) error {
	c.at.Seq = h.Seq
	c.note("%s %s%d", []string{"published", "started", "reset"}[how], h.Topic, h.Seq)
	return nil
}

func (c *copied) Drop() error {
	c.at.Seq = 0
	c.note("dropped %s", c.at.Source)
	return nil
}

func TestPublishesAreDeliveredInOrderAndOnce(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, "t")
		s.push(1, change(2), change(2))
		s.push(1, change(1), change(2), head{Kind: session.Image, Topic: "t", Number: 3, Prev: 3, Seq: 3})
		assert.Equal(t, "published t2; published t3; refreshed t", s.after(time.Minute))
	})
}

func TestRepairStepsDownToAnImage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, "t")
		s.lost = []string{"t"}
		s.push(1, change(3))
		assert.Equal(t, strings.Repeat("repair [{1 2}]; ", 4)+"open [{t 1}] []; open [] [t]", s.after(10*time.Second))
		s.push(1, change(1))
		s.push(2, head{Kind: session.Image, Topic: "t", Seq: 9})
		assert.Equal(t, "reset t9", s.after(0), "the old link no longer counts")
	})
}

func TestAWrongSumOrSilenceOpensANewLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, "t")
		s.push(1, head{Kind: session.Heartbeat, Number: 1, Sum: 1})
		assert.Empty(t, s.after(0))
		s.push(1, head{Kind: session.Heartbeat, Number: 2, Sum: 2})
		assert.Equal(t, "open [{t 1}] []", s.after(0))
		assert.Equal(t, "overdue true; open [{t 1}] []", s.after(3*time.Minute))
		s.push(2, head{Topic: "t", Prev: 1, Seq: 2})
		assert.Equal(t, "overdue false; published t2", s.after(0))
	})
}

func TestADropIsFollowedByTheServicesRefusal(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := start(t, "t", "u")
		s.refusal = wire.NewError(wire.Auth, wire.Forbidden, "")
		s.push(1, head{Kind: session.Drop, Topic: "t", Number: 2}, head{Topic: "u", Number: 3, Prev: 1, Seq: 2})
		assert.Regexp(t, `^dropped t; published u2; open \[{u 2}\] \[t\]; end: .*forbidden`, s.after(0))
	})
}
