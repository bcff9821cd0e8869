package fairness

import (
	"context"
	"encoding/xml"
	"flag"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

const domain, service = "example.org", "pubsub.example.org"

// claim is a request as a [pubsub.Handler] names it.
type claim struct{ payload, child xml.Name }

// cost is the most that the greedy part of a case has caused at once.
type cost struct {
	write      work // in one update
	read, sent int  // bytes in one read of the store, and in one call of the send function
	blocked    bool // a long read has held up another account
	claims     map[claim]bool
	told       []wire.JID // who was sent anything but an answer, in order
}

// rig is a [Driver] for a service with all of pubsubd's extensions. It sends one stanza at a
// time, so that a transaction holds one request.
type rig struct {
	t       *testing.T
	service *pubsub.Service
	probed  chan struct{}
	owed    int

	mu      sync.Mutex
	begun   bool
	replies []string
	cost
}

func extensions(t *testing.T) []pubsub.Option {
	chosen, err := daemon.ExtensionFlags(flag.NewFlagSet("", flag.PanicOnError))()
	require.NoError(t, err)
	return chosen
}

// play returns the cost of a case at a size, with that of the work which it leaves for later.
func play(t *testing.T, c Case, size int, more ...pubsub.Option) (result cost) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, probed: make(chan struct{}, 1), cost: cost{claims: map[claim]bool{}}}
		opts := append(extensions(t), pubsub.WithLimits(pubsub.Limits{BytesPerEntity: c.BytesPerEntity}))
		var err error
		r.service, err = pubsub.New(meter{memory.New(), r.report}, r.receive, append(opts, more...)...)
		require.NoError(t, err)
		defer func() { assert.NoError(t, r.service.Close(context.Background())) }()

		s := &Script{Driver: r, TB: t, Domain: domain, Service: service}
		c.Play(s, size)
		s.Wait()
		time.Sleep(15 * time.Second)
		r.mu.Lock()
		defer r.mu.Unlock()
		require.True(t, r.begun)
		result, r.begun = r.cost, false
	})
	return result
}

func (r *rig) Send(stanza string, request bool) {
	if request {
		r.owed++
	}
	st, err := wire.ParseStanza(stanza)
	require.NoError(r.t, err)
	r.mu.Lock()
	begun := r.begun
	if payload := st.First(); begun && payload != nil {
		name := xml.Name{Space: payload.Space, Local: payload.Name}
		r.claims[claim{payload: name}] = true
		for el := range payload.Elements() {
			r.claims[claim{name, xml.Name{Space: el.Space, Local: el.Name}}] = true
		}
	}
	r.mu.Unlock()
	require.NoError(r.t, r.service.Handle(r.t.Context(), st))
	if begun {
		synctest.Wait()
	}
}

// Replies does not use Flush, which would keep a probe out.
func (r *rig) Replies() (replies []string) {
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(10 * time.Millisecond) {
		synctest.Wait()
		r.mu.Lock()
		replies, r.replies = append(replies, r.replies...), nil
		r.mu.Unlock()
		if len(replies) == r.owed {
			r.owed = 0
			return replies
		}
		require.True(r.t, time.Now().Before(deadline), "a request has no answer")
	}
}

func (r *rig) Quiet() { time.Sleep(3 * time.Second) }

func (r *rig) Begin() {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.begun = true
}

func (r *rig) receive(_ context.Context, stanzas []wire.Stanza) error {
	r.mu.Lock()
	defer r.mu.Unlock()
	size := 0
	for _, st := range stanzas {
		switch size += st.Size(); {
		case st.ID == "probe":
			r.probed <- struct{}{}
		case st.Kind == wire.IQ && !st.IsRequest():
			r.replies = append(r.replies, st.String())
		case r.begun:
			r.told = append(r.told, st.To)
		}
	}
	if r.begun {
		r.sent = max(r.sent, size)
	}
	return nil
}

func (r *rig) report(tx *meteredTx, _, bytes int) {
	r.mu.Lock()
	begun := r.begun
	if begun {
		if r.read = max(r.read, bytes); tx.writes && tx.steps() > r.write.steps() {
			r.write = tx.work
		}
	}
	r.mu.Unlock()
	if begun && !tx.writes && !tx.probed && tx.steps() > 2*turn {
		tx.probed = true
		r.probe()
	}
}

// probe is called in the middle of a long read, and has another account ask something meanwhile.
// It cannot be a write, which the memory store itself would hold back.
func (r *rig) probe() {
	st, _ := wire.ParseStanza("<iq type='get' id='probe' from='ordinary@" + domain + "' to='" + service + "'>" + ping + "</iq>")
	if err := r.service.Handle(context.Background(), st); err != nil {
		r.t.Error(err) // not fatal, since this may be another goroutine than the test's
	}
	select {
	case <-r.probed:
	case <-time.After(time.Second):
		r.mu.Lock()
		defer r.mu.Unlock()
		r.blocked = true
	}
}
