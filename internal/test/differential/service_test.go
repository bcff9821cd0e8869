package differential

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// domain is where the users are. The test serves it as a component.
	domain = "users." + testenv.ProsodyHost
	// mark stands, in the names of nodes and users, for a prefix that is new whenever a service
	// starts afresh. Deleting the nodes would not do: Prosody keeps traces of them.
	mark     = "~"
	patience = time.Minute
)

// service is one of the three, as the users reach it.
type service struct {
	name   string
	send   func(wire.Stanza) error
	inbox  chan wire.Stanza
	epoch  int
	lastID int
	// made has, for each node that a result named, who may have created it.
	made map[string]string
}

func open(t *testing.T, name string, target pubsubtest.Target) *service {
	// With room for all that a replayed history can cause, since delivery must not block.
	s := &service{name: name, inbox: make(chan wire.Stanza, 1<<14), made: map[string]string{}}
	s.send = target.Open(t, func(st wire.Stanza) { s.inbox <- st })
	return s
}

func openPeer(t *testing.T, name, addr string) *service {
	return open(t, name, pubsubtest.ComponentTarget(addr, testenv.ProsodySecret, wire.MustParseJID(domain), wire.MustParseJID(testenv.ProsodyPubSub)))
}

// openPeers starts Prosody and ejabberd, with their services' default settings.
func openPeers(t *testing.T) (prosody, ejabberd *service) {
	p := testenv.StartProsody(t, testenv.ProsodyConfig{Components: []string{domain}, PubSub: true, Admins: []string{bare(keeper)}, Global: `storage = "memory"`})
	e := testenv.StartEjabberd(t, testenv.EjabberdConfig{Components: []string{domain}, PubSub: true})
	return openPeer(t, "Prosody", p.ComponentAddr), openPeer(t, "ejabberd", e.ComponentAddr)
}

func ourTarget() pubsubtest.Target {
	return pubsubtest.ServiceTarget(nil, pubsub.WithProfile(pubsub.ProfileStock), pubsub.WithCreators(func(_, _ wire.JID) bool { return true }))
}

func (s *service) prefix() string { return "h" + strconv.Itoa(s.epoch) + "-" }

func (s *service) post(st step) (id string, err error) {
	s.lastID++
	stanza := wire.Stanza{Kind: wire.IQ, Type: st.kind, ID: strconv.Itoa(s.lastID), To: wire.MustParseJID(testenv.ProsodyPubSub)}
	if st.kind == message {
		stanza.Kind, stanza.Type = wire.Message, ""
	}
	stanza.From = wire.MustParseJID(strings.ReplaceAll(st.from, mark, s.prefix()))
	stanza.Payload = []wire.Content{wire.MustParse(strings.ReplaceAll(st.payload.String(), mark, s.prefix()))}
	return stanza.ID, s.send(stanza)
}

// exchange sends steps of one sender, and returns their replies and the messages that they caused.
// A last request follows them, whose answer says that nothing more will come.
func (s *service) exchange(ctx context.Context, steps ...step) (replies []*wire.Stanza, messages []wire.Stanza, err error) {
	replies = make([]*wire.Stanza, len(steps))
	places := map[string]int{}
	for i, st := range steps {
		id, err := s.post(st)
		if err != nil {
			return nil, nil, err
		}
		places[id] = i
	}
	last, err := s.post(get(steps[0].from, wire.New("urn:xmpp:ping", "ping")))
	if err != nil {
		return nil, nil, err
	}
	for {
		select {
		case <-ctx.Done():
			return nil, nil, fmt.Errorf("no answer after %v: %w", steps, ctx.Err())
		case st := <-s.inbox:
			if st.Kind == wire.IQ && st.ID == last {
				return replies, messages, nil
			}
			if st, err = wire.ParseStanza(strings.ReplaceAll(st.String(), s.prefix(), mark)); err != nil {
				return nil, nil, err
			}
			if i, ok := places[st.ID]; ok && (st.Kind == wire.IQ || st.Type == wire.TypeError) {
				replies[i] = &st
				s.noteNode(st)
			} else {
				messages = append(messages, st)
			}
		}
	}
}

func (s *service) noteNode(reply wire.Stanza) {
	for el := range reply.Child(wire.NSPubSub, "pubsub").Elements() {
		if node := el.Attr("node"); reply.Type == wire.TypeResult && (el.Name == "create" || el.Name == "publish") && s.made[node] == "" {
			s.made[node] = reply.To.String()
		}
	}
}

// play returns what a step shows and, if it could write, what the nodes that it names then hold.
func (s *service) play(ctx context.Context, st step) (*fact, error) {
	replies, messages, err := s.exchange(ctx, st)
	if err != nil {
		return nil, err
	}
	if st.turns {
		if err := s.turnPages(ctx, st, replies[0]); err != nil {
			return nil, err
		}
	}
	f := observe(replies[0], messages)
	for _, node := range st.writes() {
		if f.details == nil {
			f.details = map[string]*fact{}
		}
		if f.details[node], err = s.read(ctx, node); err != nil {
			return nil, err
		}
	}
	return f, nil
}

// turnPages follows the service's own cursors from a first page, and makes that the whole list.
func (s *service) turnPages(ctx context.Context, st step, first *wire.Stanza) error {
	all := first.Child(wire.NSPubSub, "pubsub").Child(wire.NSPubSub, "items")
	for page, turns := first, 0; all != nil && turns < historyLength; turns++ {
		cursor := page.First().Child(wire.NSRSM, "set").Child(wire.NSRSM, "last").Text()
		if cursor == "" {
			break
		}
		next := wire.MustParse(st.payload.String())
		next.Child(wire.NSRSM, "set").Add(rsm("after", cursor))
		replies, _, err := s.exchange(ctx, get(st.from, next))
		if err != nil {
			return err
		}
		page = replies[0]
		for el := range page.First().Child(wire.NSPubSub, "items").Elements() {
			all.Add(el)
		}
	}
	return nil
}

func (s *service) read(ctx context.Context, node string) (*fact, error) {
	replies, _, err := s.exchange(ctx, probes(node)...)
	if err != nil {
		return nil, err
	}
	return snapshot(replies), nil
}

// restart leaves the present nodes and users behind, and plays steps with new ones.
func (s *service) restart(ctx context.Context, steps []step) error {
	// The old nodes go, since ejabberd lists no more than a hundred. Prosody names none in its
	// results, and lets one have the empty name.
	for _, node := range append([]string{""}, nodes...) {
		s.made[node] = cmp.Or(s.made[node], keeper)
	}
	var deletions []step
	for node, creator := range s.made {
		deletions = append(deletions, set(creator, owner(verb(wire.NSOwner, "delete", "").Set("node", node))))
	}
	clear(s.made)
	slices.SortFunc(deletions, func(a, b step) int { return strings.Compare(a.from, b.from) })
	if err := s.replay(ctx, deletions); err != nil {
		return err
	}
	s.epoch++
	return s.replay(ctx, steps)
}

// replay sends steps in order, and waits only when their sender changes.
func (s *service) replay(ctx context.Context, steps []step) error {
	for len(steps) > 0 {
		n := 1
		for n < len(steps) && steps[n].from == steps[0].from {
			n++
		}
		if _, _, err := s.exchange(ctx, steps[:n]...); err != nil {
			return err
		}
		steps = steps[n:]
	}
	return nil
}

// trio is Prosody's service, ejabberd's and ours, in that order.
type trio [3]*service

// each works on the three at once.
func (tr trio) each(t *testing.T, work func(ctx context.Context, i int, s *service) error) {
	ctx, cancel := context.WithTimeout(t.Context(), patience)
	defer cancel()
	var errs [len(tr)]error
	var wg sync.WaitGroup
	for i, s := range tr {
		wg.Go(func() { errs[i] = work(ctx, i, s) })
	}
	wg.Wait()
	for i, err := range errs {
		require.NoError(t, err, tr[i].name)
	}
}

// rewriting gives a service a fault: it replaces text in the stanzas that go in and out.
func rewriting(target pubsubtest.Target, old, replacement string) pubsubtest.Target {
	return pubsubtest.Target{Open: func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
		rewrite := func(s wire.Stanza) wire.Stanza {
			s, err := wire.ParseStanza(strings.ReplaceAll(s.String(), old, replacement))
			assert.NoError(t, err)
			return s
		}
		send := target.Open(t, func(s wire.Stanza) { deliver(rewrite(s)) })
		return func(s wire.Stanza) error { return send(rewrite(s)) }
	}}
}
