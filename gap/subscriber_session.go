package gap

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
	"github.com/pubsubx/pubsubx/gap/internal/session"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// run feeds emit until it fails, and calls flush before each wait.
func (s *Subscriber) run(ctx context.Context, emit func(Event) error, flush func() error) error {
	if s.Client == nil || len(s.Topics) == 0 {
		return errors.New("gap: a subscriber needs a client and a topic")
	}
	// Each would take the other's link away by asking for a new one.
	service := s.Client.Node(s.Service, "").Service()
	release, ok := s.Client.Reserve(NS + " " + service.String())
	if !ok {
		return fmt.Errorf("gap: this client has a subscriber or relay at %s already; add to that one's Topics", service)
	}
	defer release()
	if s.Checkpoints == nil {
		s.Checkpoints = map[string]*Checkpoint{}
	}
	c := session.Config{
		Address: s.Service, Topics: s.Topics, Await: s.Await, Heartbeat: DefaultHeartbeat,
		ReorderWait: positiveOr(s.ReorderWait, defaultReorderWait), Retry: positiveOr(s.Retry, defaultRetry),
		Buffer: positiveOr(s.Buffer, defaultBuffer), Logger: cmp.Or(s.Logger, slog.Default()).With("service", s.Service.String()),
	}
	listener := s.Client.Listen(client.Filter{
		From: s.Service, Pushes: NS, Buffer: c.Buffer, Match: func(st wire.Stanza) bool { return st.Kind == wire.IQ },
	})
	defer listener.Close() // the link's next stanza gets an error, which closes it
	return session.Run(ctx, c, &remote{s.Client, s.Service, listener, c.Logger}, &application{s.Checkpoints, s.NoImages, emit, flush})
}

// remote is a service as a [session.Service].
type remote struct {
	client   *client.Client
	address  wire.JID
	listener *client.Listener
	log      *slog.Logger
}

func (r *remote) Receive(ctx context.Context) (session.Push[Publish], error) {
	for {
		st, err := r.listener.Next(ctx)
		if err != nil {
			return session.Push[Publish]{}, err
		}
		q, err := DecodeQuery(st.First())
		if err == nil {
			return session.Push[Publish]{Link: q.Link, Publishes: slices.DeleteFunc(q.Publishes, func(p Publish) bool { return !p.Linked })}, nil
		}
		r.log.Warn("gap: ignored a malformed stanza", "error", err) // it is as good as lost
	}
}

func (*remote) Head(p Publish) session.Head {
	h := session.Head{Topic: p.Topic, Number: p.LinkSeq, Seq: p.SourceSeq, Prev: p.Prev, Sum: p.Sum}
	switch {
	case p.Topic == HeartbeatTopic:
		h.Kind = session.Heartbeat
	case p.Type == TypeDrop && p.SourceSeq == 0:
		h.Kind = session.Drop
	case p.Type.replaces():
		h.Kind = session.Image
	}
	return h
}

func (r *remote) Terms(ctx context.Context) (session.Terms, error) {
	info, err := QueryInfo(ctx, r.client, r.address)
	if err == nil && (info.LinkBits < 2 || info.Heartbeat == 0 || !info.Repair) {
		err = fmt.Errorf("gap: the service offers no link numbers, heartbeats or repair: %w", errors.ErrUnsupported)
	}
	return session.Terms{Width: serial.Width(info.LinkBits), Heartbeat: info.Heartbeat, Refresh: info.Refresh}, err
}

func (r *remote) Repair(ctx context.Context, link uint64, gaps []serial.Gap) error {
	_, err := ask(ctx, r.client, r.address, wire.TypeGet, Query{Link: link, LinkGaps: linkGaps(gaps)})
	return err
}

// Open makes one request so that, whichever instance gets it, that one has the whole link.
func (r *remote) Open(ctx context.Context, resume []session.Position, fresh []string) (sources []string, err error) {
	q, iqType := Query{NewLink: true}, wire.TypeGet
	q.SourceGaps = convert(resume, func(p session.Position) SourceGap { return SourceGap{p.Source, p.Seq} })
	if fresh != nil {
		q.Subscribe, iqType = []Subscription{{Topics: fresh}}, wire.TypeSet
	}
	_, err = ask(ctx, r.client, r.address, iqType, q)
	refusal, _ := errors.AsType[*wire.Error](err)
	for source := range refusal.Child(wire.NSPubSubX, unrepairable).All(wire.NSPubSubX, "source") {
		sources = append(sources, source.Attr("ns"))
	}
	return sources, err
}

// application is the user of a [Subscriber] as a [session.Application].
type application struct {
	checkpoints map[string]*Checkpoint
	noImages    bool
	emit        func(Event) error
	flush       func() error
}

func (a *application) Copy(topic string) session.Copy[Publish] {
	if a.checkpoints[topic] == nil {
		a.checkpoints[topic] = new(Checkpoint)
	}
	return &topicCopy{application: a, topic: topic, checkpoint: a.checkpoints[topic]}
}

func (a *application) Overdue(overdue bool) error {
	if overdue {
		return a.emit(Event{Kind: Overdue})
	}
	return a.emit(Event{Kind: Restored})
}

func (a *application) Flush() error { return a.flush() }

// topicCopy is a [Checkpoint] as a [session.Copy].
type topicCopy struct {
	*application
	topic      string
	checkpoint *Checkpoint
	parts      assembly
}

func (c *topicCopy) Position() session.Position {
	return session.Position{Source: c.checkpoint.Source, Seq: c.checkpoint.Seq}
}

func (c *topicCopy) Join(part Publish) (*Publish, bool) { return c.parts.add(part) }

func (c *topicCopy) Take(how session.Delivery, p Publish) error {
	return c.deliver([...]EventKind{session.Published: Published, session.Started: Started, session.Reset: Reset}[how], p)
}

func (c *topicCopy) Refresh(image Publish) {
	if image.Next == "" && !c.noImages {
		c.checkpoint.Image.Apply(image)
	}
}

func (c *topicCopy) Drop() error {
	return c.deliver(Dropped, Publish{Topic: c.topic, Type: TypeDrop, Source: c.checkpoint.Source})
}

func (c *topicCopy) deliver(kind EventKind, p Publish) error {
	c.checkpoint.Source, c.checkpoint.Seq = p.Source, p.SourceSeq
	if !c.noImages {
		c.checkpoint.Image.Apply(p)
	}
	return c.emit(Event{Kind: kind, Publish: p, Checkpoint: c.checkpoint})
}
