package pubsubtest

import (
	"context"
	"slices"
	"sort"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// parcel is a stanza, or an error in its place, and when it arrives.
type parcel struct {
	stanza wire.Stanza
	err    error
	due    time.Time
}

// pipe carries parcels to one reader, in the order of their arrival times.
type pipe struct {
	mu      sync.Mutex
	parcels []parcel
	last    time.Time // when the last parcel that was not held arrives
	changed chan struct{}
}

func newPipe() *pipe { return &pipe{changed: make(chan struct{}, 1)} }

// push sends a parcel. A delay keeps the order; a hold lets later parcels pass.
func (p *pipe) push(next parcel, delay, hold time.Duration) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if due := time.Now().Add(delay); due.After(p.last) {
		p.last = due
	}
	next.due = p.last.Add(hold)
	i := sort.Search(len(p.parcels), func(i int) bool { return p.parcels[i].due.After(next.due) })
	p.parcels = slices.Insert(p.parcels, i, next)
	select {
	case p.changed <- struct{}{}:
	default:
	}
}

func (p *pipe) clear() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.parcels, p.last = nil, time.Time{}
}

// pop waits for the next parcel. One that has arrived is returned even if ctx has ended.
func (p *pipe) pop(ctx context.Context) (parcel, error) {
	for {
		var arrival <-chan time.Time
		p.mu.Lock()
		if len(p.parcels) > 0 {
			next := p.parcels[0]
			wait := time.Until(next.due)
			if wait <= 0 {
				p.parcels[0] = parcel{}
				p.parcels = p.parcels[1:]
				p.mu.Unlock()
				return next, nil
			}
			arrival = time.After(wait)
		}
		p.mu.Unlock()
		select {
		case <-arrival:
		case <-p.changed:
		case <-ctx.Done():
			return parcel{}, ctx.Err()
		}
	}
}
