package daemon

import (
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

const (
	censusPage = 128                   // nodes read in one snapshot
	censusWork = 50 * time.Millisecond // in each second, and at each scrape
	maxStale   = 1 << 16               // nodes remembered as written
	// censusWalk is the least time between two walks. Instances that share a SQLite file cannot
	// say which nodes they wrote.
	censusWalk = 15 * time.Second
)

// census sums up a service's queues. It walks the nodes once, and then reads only those that
// were written, so a scrape costs no more in a larger store.
type census struct {
	domain wire.JID

	mu      sync.Mutex
	service *pubsub.Service // nil until it runs
	stale   map[string]bool
	lost    bool // any node may have been written

	reading sync.Mutex // guards the rest
	queues  map[string]tally
	sum     tally
}

// tally is one queue, or all.
type tally struct {
	jobs   [len(jobStates)]int
	oldest time.Time // of the waiting jobs, or zero
}

var jobStates = [...]string{"waiting", "delayed", "locked", "parked"}

func newCensus(domain wire.JID) *census {
	return &census{domain: domain, stale: map[string]bool{}, queues: map[string]tally{}, lost: true}
}

func (c *census) extension() pubsub.Extension {
	return pubsub.Extension{Name: "census", Run: c.run, Updated: c.updated}
}

func (c *census) updated(key pubsub.NodeKey) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if key == (pubsub.NodeKey{}) || len(c.stale) == maxStale {
		c.lost = true
	} else if key.Service == c.domain && key.Node != "" {
		c.stale[key.Node] = true
	}
}

func (c *census) run(ctx context.Context, service *pubsub.Service) {
	c.mu.Lock()
	c.service = service
	c.mu.Unlock()
	var began time.Time
	var after uint64
	for tick, walking := time.Tick(time.Second), false; ; {
		if !walking && time.Since(began) >= censusWalk && c.beginWalk() {
			walking, began, after = true, time.Now(), 0
		}
		if c.catchUp(ctx); walking {
			walking = c.walk(ctx, &after)
		}
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
	}
}

// beginWalk says whether one is needed. The directory will not show the queues that have gone.
func (c *census) beginWalk() bool {
	c.reading.Lock()
	defer c.reading.Unlock()
	c.mu.Lock()
	defer c.mu.Unlock()
	if !c.lost {
		return false
	}
	for name := range c.queues {
		c.stale[name] = true
	}
	c.lost = false
	return true
}

// walk reads on in the directory for a while, and says whether there is more.
func (c *census) walk(ctx context.Context, after *uint64) bool {
	for start := time.Now(); time.Since(start) < censusWork; {
		var names []string
		last := *after
		err := c.service.View(ctx, pubsub.NodeKey{Service: c.domain}, func(root *pubsub.Tx) error {
			names = nil
			for entry := range root.Items(pubsub.ItemQuery{After: *after, Limit: censusPage, NoPayload: true}) {
				if last = entry.Revision; !entry.Damaged {
					names = append(names, entry.ID)
				}
			}
			return nil
		})
		if err != nil || last == *after {
			return err != nil
		}
		*after = last
		c.mu.Lock()
		for _, name := range names {
			c.stale[name] = true
		}
		c.mu.Unlock()
		c.catchUp(ctx)
	}
	return true
}

// catchUp reads for a while the nodes that were written.
func (c *census) catchUp(ctx context.Context) {
	c.reading.Lock()
	defer c.reading.Unlock()
	changed := false
	for start := time.Now(); time.Since(start) < censusWork; {
		service, names := c.takeStale()
		if len(names) == 0 {
			break
		}
		changed = c.read(ctx, service, names) || changed
	}
	if changed {
		c.sum = sum(slices.Collect(maps.Values(c.queues)))
	}
}

func (c *census) takeStale() (_ *pubsub.Service, names []string) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for name := range c.stale {
		if len(names) == censusPage || c.service == nil {
			break
		}
		names = append(names, name)
		delete(c.stale, name)
	}
	return c.service, names
}

// read says whether any of the nodes is a queue, or was one.
func (c *census) read(ctx context.Context, service *pubsub.Service, names []string) (changed bool) {
	ctx, cancel := context.WithTimeout(ctx, probeTimeout)
	defer cancel()
	found := map[string]tally{}
	err := service.View(ctx, pubsub.NodeKey{Service: c.domain}, func(root *pubsub.Tx) error {
		for _, name := range names {
			if s, ok := queue.StatsOf(root.Node(name)); ok {
				t := tally{jobs: [...]int{s.Waiting, s.Delayed, s.Locked, s.Parked}}
				if s.Waiting > 0 {
					t.oldest = time.Now().Add(-s.Oldest)
				}
				found[name] = t
			}
		}
		return nil
	})
	if err != nil {
		c.updated(pubsub.NodeKey{})
		return false
	}
	before := len(c.queues)
	for _, name := range names {
		delete(c.queues, name)
	}
	changed = len(found) > 0 || len(c.queues) < before
	maps.Copy(c.queues, found)
	return changed
}

func sum(queues []tally) (all tally) {
	for _, q := range queues {
		for state, n := range q.jobs {
			all.jobs[state] += n
		}
		if all.oldest.IsZero() || (!q.oldest.IsZero() && q.oldest.Before(all.oldest)) {
			all.oldest = q.oldest
		}
	}
	return all
}

func (c *census) collect(out chan<- prometheus.Metric) {
	c.catchUp(context.Background())
	c.reading.Lock()
	all, queues := c.sum, len(c.queues)
	c.reading.Unlock()
	var age time.Duration
	if !all.oldest.IsZero() {
		age = time.Since(all.oldest)
	}
	out <- gauge("pubsubd_queues", "Nodes that are queues.", queues)
	out <- gauge("pubsubd_queue_oldest_job_age_seconds", "Time since the oldest waiting job of any queue was published.", age.Seconds())
	jobs := prometheus.NewDesc("pubsubd_queue_jobs", "Jobs in all queues.", []string{"state"}, nil)
	for state, n := range all.jobs {
		out <- prometheus.MustNewConstMetric(jobs, prometheus.GaugeValue, float64(n), jobStates[state])
	}
}
