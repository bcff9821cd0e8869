package client

import (
	"crypto/rand"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// maxProbeSteps bounds the pause between a lane's probes, in steps of a watch.
const maxProbeSteps = 16

// probeNode is what a probe asks about. It does not exist, so the answer is short.
const probeNode = wire.NSPubSubX + "#probe"

// lane is the way to a service from which replies are overdue.
//
// Time cannot tell a request that was lost, as when the service crashed, from one that
// waits behind a rate limit. Order can: servers keep it, so a request is lost once a
// later one has been answered. If there is no later one, the lane sends a probe.
type lane struct {
	watches int
	latest  uint64 // when the latest request that was answered began
	probes  []string
	steps   int // between the last probe and the next
	next    time.Time
}

func (l *lane) answered(pending *call) {
	if l != nil && pending.began > l.latest {
		l.latest, l.steps, l.next = pending.began, 0, time.Time{}
	}
}

// watch finds out whether one request is lost. A nil watch never does.
type watch struct {
	client    *Client
	call      *call
	sent      uint64
	step      time.Duration
	timer     *time.Timer
	lane      *lane // nil until the reply is overdue
	overtaken bool
}

// watch begins to watch a request that has just been sent, unless wait is zero. The
// verdict takes four steps: two of waiting, one for the probe, and one for a reply
// that another instance of the service is still working on.
func (c *Client) watch(pending *call, wait time.Duration) *watch {
	if wait <= 0 {
		return nil
	}
	return &watch{client: c, call: pending, sent: c.clock.Add(1), step: max(wait/4, time.Millisecond), timer: time.NewTimer(wait / 2)}
}

func (w *watch) due() <-chan time.Time {
	if w == nil {
		return nil
	}
	return w.timer.C
}

// lost takes the next step.
func (w *watch) lost() bool {
	c := w.client
	if w.overtaken || c.session() != w.call.session {
		return true
	}
	w.timer.Reset(w.step)
	c.mu.Lock()
	defer c.mu.Unlock()
	if w.lane == nil {
		if c.overdue[w.call.to] == nil {
			c.overdue[w.call.to] = new(lane)
		}
		w.lane = c.overdue[w.call.to]
		w.lane.watches++
	}
	l := w.lane
	if w.overtaken = l.latest > w.sent; !w.overtaken && !time.Now().Before(l.next) {
		l.steps = min(max(2*l.steps, 1), maxProbeSteps)
		l.next = time.Now().Add(time.Duration(l.steps) * w.step)
		probe := infoRequest(w.call.to, probeNode)
		probe.ID = rand.Text()
		c.expect(probe, 0)
		c.answers.put(probe)
		l.probes = append(l.probes, probe.ID)
	}
	return false
}

func (w *watch) stop() {
	if w == nil {
		return
	}
	if w.timer.Stop(); w.lane == nil {
		return
	}
	c := w.client
	c.mu.Lock()
	defer c.mu.Unlock()
	if w.lane.watches--; w.lane.watches == 0 {
		for _, id := range w.lane.probes {
			delete(c.pending, id)
		}
		delete(c.overdue, w.call.to)
	}
}

// infoRequest asks what a node is, or for the empty name what the service is.
func infoRequest(service wire.JID, node string) wire.Stanza {
	return wire.Stanza{Kind: wire.IQ, Type: wire.TypeGet, To: service, Payload: []wire.Content{wire.New(wire.NSDiscoInfo, "query", "node", node)}}
}
