package daemon

import (
	"context"
	"log/slog"
	"net"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
)

const (
	// stallAfter is how long one transaction or one write to the server may take.
	stallAfter = 2 * time.Second
	// stallQuiet is how long the service must have run freely before a stall counts as over.
	stallQuiet = 5 * time.Second
)

// traffic watches what is written to the server.
type traffic struct {
	start   time.Time
	bytes   atomic.Int64
	writing atomic.Int64 // since when, from start, or zero
}

func (t *traffic) dial(ctx context.Context, network, address string) (net.Conn, error) {
	conn, err := new(net.Dialer).DialContext(ctx, network, address)
	if err != nil {
		return nil, err
	}
	return watchedConn{conn, t}, nil
}

// stuck is how long the write under way has taken.
func (t *traffic) stuck() time.Duration {
	if since := t.writing.Load(); since != 0 {
		return time.Since(t.start) - time.Duration(since)
	}
	return 0
}

type watchedConn struct {
	net.Conn
	*traffic
}

func (c watchedConn) Write(p []byte) (int, error) {
	c.writing.Store(int64(time.Since(c.start)))
	defer c.writing.Store(0)
	n, err := c.Conn.Write(p)
	c.bytes.Add(int64(n))
	return n, err
}

// The causes of a stall.
const (
	causeServer  = "server"
	causeStore   = "store"
	causeRequest = "request"
)

// stallWatch logs why requests are not being answered. A lost connection has its own log.
type stallWatch struct {
	service   *pubsub.Service
	store     pubsub.Store
	component *gosrc.Component
	traffic   *traffic
	log       *slog.Logger
	stalls    *prometheus.CounterVec
}

func (w stallWatch) run(ctx context.Context) {
	var logged string
	var began, last time.Time
	for tick := time.Tick(stallAfter / 4); ; {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		status := w.service.Status()
		switch cause, why := w.diagnose(ctx, status); {
		case ctx.Err() != nil:
		case cause != "":
			if last = time.Now(); cause != logged {
				began, logged = last.Add(-stallAfter), cause
				w.stalls.WithLabelValues(cause).Inc()
				w.log.Warn("stalled: "+why, "cause", cause, "waiting", status.Requests, "op", status.Op, "node", status.Node.Node)
			}
		case logged != "" && time.Since(last) >= stallQuiet:
			w.log.Info("the stall is over", "cause", logged, "lasted", last.Sub(began).Round(time.Second))
			logged = ""
		}
	}
}

func (w stallWatch) diagnose(ctx context.Context, status pubsub.Status) (cause, why string) {
	switch {
	case w.traffic.stuck() >= stallAfter && w.component.Connected():
		return causeServer, "the XMPP server is not reading what we send"
	case status.Busy < stallAfter:
		return "", ""
	case status.Op == "":
		return causeStore, "the store is slow to begin or to commit; look for a lock, a slow disk or an outage"
	case !w.storeAnswers(ctx):
		return causeStore, "the store does not answer"
	}
	return causeRequest, "a request is taking long"
}

func (w stallWatch) storeAnswers(ctx context.Context) bool {
	if info, ok := w.store.(pubsub.Describer); ok && info.Info().Volatile {
		return true // it only waits for the request itself
	}
	ctx, cancel := context.WithTimeout(ctx, stallAfter/2)
	defer cancel()
	_, err := w.store.Keys(ctx, pubsub.NodeKey{}, 1)
	return err == nil
}
