package daemon

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/store"
)

const (
	probeTimeout = 2 * time.Second
	// probeLife keeps the listener, which is open to all, from making the store sync at will.
	probeLife = 200 * time.Millisecond
)

// writeProbe finds out whether a publish could succeed.
type writeProbe struct {
	store store.Store
	log   *slog.Logger

	mu    sync.Mutex
	done  chan struct{} // of the latest probe
	ended time.Time
	err   error
}

var errNoAnswer = fmt.Errorf("the store has not committed a write within %s", probeTimeout)

// check shares a probe between all who ask meanwhile. It does not wait for one that is stuck.
func (p *writeProbe) check() error {
	monitor, ok := p.store.(store.Monitor)
	if !ok {
		return nil // memory takes every write
	}
	p.mu.Lock()
	if p.done == nil || (!p.ended.IsZero() && time.Since(p.ended) >= probeLife) {
		p.done, p.ended = make(chan struct{}), time.Time{}
		go p.run(monitor, p.done)
	}
	done := p.done
	p.mu.Unlock()
	select {
	case <-done:
	case <-time.After(probeTimeout + probeLife):
		return errNoAnswer
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.err
}

func (p *writeProbe) run(monitor store.Monitor, done chan<- struct{}) {
	defer close(done)
	ctx, cancel := context.WithTimeout(context.Background(), probeTimeout)
	defer cancel()
	err := monitor.Probe(ctx)
	if errors.Is(err, context.DeadlineExceeded) {
		err = errNoAnswer
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	switch {
	case err != nil && p.err == nil:
		p.log.Error("the store takes no writes", "error", err)
	case err == nil && p.err != nil:
		p.log.Info("the store takes writes again")
	}
	p.ended, p.err = time.Now(), err
}

// health answers whether a publish could be taken, stored and acknowledged now.
type health struct {
	component *gosrc.Component
	traffic   *traffic
	probe     *writeProbe
}

func (h health) ServeHTTP(w http.ResponseWriter, _ *http.Request) {
	var problem string
	if !h.component.Connected() {
		problem = "not connected to the XMPP server"
	} else if h.traffic.stuck() >= stallAfter {
		problem = "the XMPP server is not reading"
	} else if err := h.probe.check(); err != nil {
		problem = "the store takes no writes: " + writeProblem(err)
	}
	if problem != "" {
		http.Error(w, problem, http.StatusServiceUnavailable)
		return
	}
	fmt.Fprintln(w, "ok")
}

// writeProblem names a cause without the paths, hosts and roles that the log has.
func writeProblem(err error) string {
	for _, known := range []error{store.ErrFull, store.ErrRemoved, errNoAnswer} {
		if errors.Is(err, known) {
			return known.Error()
		}
	}
	return "see the log"
}
