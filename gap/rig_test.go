package gap_test

import (
	"context"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"
	"go.uber.org/goleak"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const (
	testNS = "urn:example:test"
	topic  = "prices"
	bob    = "bob@example.org/desk"
	carol  = "carol@example.org/desk"
)

// rig is a service, and the owner's handle on a topic.
type rig struct {
	*pubsubtest.Harness
	t     *testing.T
	owner *client.Node
}

func newRig(t *testing.T, store pubsub.Store, opts ...gap.Option) *rig {
	h := pubsubtest.New(t, store, gap.Extension(opts...))
	return &rig{h, t, h.Client("alice@example.org/desk").Node(h.Address, topic)}
}

// inBubble runs a test on a memory store in virtual time.
func inBubble(t *testing.T, test func(*testing.T, *rig), opts ...gap.Option) {
	synctest.Test(t, func(t *testing.T) { test(t, newRig(t, nil, opts...)) })
}

// pub makes a publish from "name=text" words.
func pub(typ gap.Type, fields string) gap.Publish {
	p := gap.Publish{Type: typ}
	for word := range strings.FieldsSeq(fields) {
		name, text, _ := strings.Cut(word, "=")
		p.Fields = append(p.Fields, gap.Field{Payload: wire.New(testNS, name).Add(wire.Text(text))})
	}
	return p
}

func update(fields string) gap.Publish { return pub(gap.TypeUpdate, fields) }

func sealed(token string, p gap.Publish) gap.Publish {
	p.Token = token
	return p
}

// send returns the last publish's source number.
func (r *rig) send(publishes ...gap.Publish) uint64 {
	r.t.Helper()
	numbers, err := gap.Send(r.t.Context(), r.owner, publishes...)
	require.NoError(r.t, err)
	return numbers[len(numbers)-1]
}

// count publishes n=from up to n=to.
func (r *rig) count(from, to int) {
	r.t.Helper()
	for i := from; i <= to; i++ {
		r.send(update("n=" + strconv.Itoa(i)))
	}
}

func counted(from, to int) (lines []string) {
	for i := from; i <= to; i++ {
		lines = append(lines, "update n="+strconv.Itoa(i))
	}
	return lines
}

func (r *rig) configure(fields ...wire.Field) {
	r.t.Helper()
	require.NoError(r.t, r.owner.Configure(r.t.Context(), fields...))
}

func rules(name string, lines ...string) wire.Field {
	return wire.Field{Var: name, Type: wire.FieldTextMulti, Values: lines}
}

func words(fields []gap.Field) (list []string) {
	for _, f := range fields {
		if f.Retract {
			list = append(list, "-"+f.Key())
		} else {
			list = append(list, f.Key()+"="+f.Payload.Text())
		}
	}
	return list
}

func describe(p gap.Publish) string {
	return strings.TrimSpace(string(p.Type) + " " + strings.Join(words(p.Fields), " "))
}

func describeImage(m *gap.Image) string {
	return strings.Join(slices.Sorted(slices.Values(words(m.Fields()))), " ")
}

func (r *rig) snapshot(jid string) string {
	r.t.Helper()
	c, err := gap.Snapshot(r.t.Context(), r.Client(jid+"-snapshot").Node(r.Address, topic))
	require.NoError(r.t, err)
	return describeImage(&c.Image)
}

// background runs fn until the result is called or the test ends.
func background(t *testing.T, fn func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(t.Context())
	var wg sync.WaitGroup
	wg.Go(func() { fn(ctx) })
	stop = func() { cancel(); wg.Wait() }
	t.Cleanup(stop)
	return stop
}

// reader runs a Subscriber and writes down its events.
type reader struct {
	stop func()

	mu    sync.Mutex
	lines []string
	image string
	err   error
}

func (r *rig) subscriber(c *client.Client) *gap.Subscriber {
	return &gap.Subscriber{Client: c, Service: r.Address, Topics: []string{topic}}
}

func (r *rig) read(c *client.Client) *reader { return read(r.t, r.subscriber(c)) }

func read(t *testing.T, s *gap.Subscriber) *reader {
	prefixes := map[gap.EventKind]string{gap.Started: "START", gap.Reset: "RESET", gap.Dropped: "DROPPED", gap.Overdue: "OVERDUE", gap.Restored: "RESTORED"}
	r := new(reader)
	r.stop = background(t, func(ctx context.Context) {
		for e, err := range s.Events(ctx) {
			r.mu.Lock()
			if r.err = err; err == nil {
				r.lines = append(r.lines, strings.TrimSpace(prefixes[e.Kind]+" "+describe(e.Publish)))
			}
			if e.Checkpoint != nil {
				r.image = describeImage(&e.Checkpoint.Image)
			}
			r.mu.Unlock()
		}
	})
	synctest.Wait()
	return r
}

func (r *reader) current() string {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.image
}

// after lets time pass, and takes the events so far.
func (r *reader) after(d time.Duration) []string {
	time.Sleep(d)
	synctest.Wait()
	r.mu.Lock()
	defer r.mu.Unlock()
	lines := r.lines
	r.lines = nil
	return lines
}

// raw is a subscriber that sees what is on the wire, and answers every stanza.
type raw struct {
	*rig
	client   *client.Client
	listener *client.Listener
}

func (r *rig) raw(jid string) *raw {
	c := r.Client(jid)
	return &raw{r, c, c.Listen(client.Filter{From: r.Address, Pushes: gap.NS, Match: func(st wire.Stanza) bool { return st.Kind == wire.IQ }})}
}

func (r *raw) ask(q gap.Query) error {
	_, err := r.client.Do(r.t.Context(), wire.Stanza{Type: wire.TypeSet, To: r.Address, Payload: []wire.Content{q.Element()}})
	return err
}

func (r *raw) subscribe(topics ...string) error {
	return r.ask(gap.Query{Subscribe: []gap.Subscription{{Topics: topics}}})
}

func (r *raw) resume(after uint64) error {
	return r.ask(gap.Query{SourceGaps: []gap.SourceGap{{Source: r.Address.String() + "/" + topic, After: after}}})
}

func (r *raw) repair(from, to uint64) error {
	return r.ask(gap.Query{LinkGaps: []gap.LinkGap{{From: from, To: to}}})
}

// stanzas takes what has come.
func (r *raw) stanzas() (all []wire.Stanza) {
	for {
		ctx, cancel := context.WithTimeout(r.t.Context(), time.Nanosecond)
		st, err := r.listener.Next(ctx)
		if cancel(); err != nil {
			return all
		}
		all = append(all, st)
	}
}

// lines takes what has come, each publish as its link number and description.
func (r *raw) lines() (lines []string) {
	for _, st := range r.stanzas() {
		q, err := gap.DecodeQuery(st.First())
		require.NoError(r.t, err)
		for _, p := range q.Publishes {
			if p.Topic == gap.HeartbeatTopic {
				p.Type = "heartbeat"
			}
			lines = append(lines, strconv.FormatUint(p.LinkSeq, 10)+" "+describe(p))
		}
	}
	return lines
}
