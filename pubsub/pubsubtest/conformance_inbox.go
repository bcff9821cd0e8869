package pubsubtest

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// arrival is a stanza from the service, read back from its bytes.
type arrival struct {
	wire.Stanza
	element *wire.Element // the whole stanza, for patterns
	order   int           // counts from 1
}

func (a arrival) isReply() bool { return a.Kind == wire.IQ && !a.IsRequest() }

// isFor reports whether the client at this full address would be handed a.
func (a arrival) isFor(client wire.JID) bool { return a.To == client || a.To == client.Bare() }

// inbox holds the stanzas that no step has claimed, oldest first.
type inbox struct {
	changed chan struct{}

	mu      sync.Mutex
	waiting []arrival
	count   int
	err     error // about a stanza that could not be read back
}

func (in *inbox) deliver(s wire.Stanza) {
	a, err := readBack(s)
	in.mu.Lock()
	defer in.mu.Unlock()
	if err != nil {
		in.err = fmt.Errorf("the service sent %s: %w", s, err)
	} else {
		in.count++
		a.order = in.count
		in.waiting = append(in.waiting, a)
	}
	select {
	case in.changed <- struct{}{}:
	default:
	}
}

func readBack(s wire.Stanza) (a arrival, err error) {
	if a.element, err = parseInStream(s.String()); err == nil {
		a.Stanza, err = wire.DecodeStanza(a.element)
	}
	return a, err
}

// parseInStream reads one element as a client stream would.
func parseInStream(s string) (*wire.Element, error) {
	all, err := parseFragment(s)
	if err != nil {
		return nil, err
	}
	found := slices.Collect(all.Elements())
	if len(found) != 1 {
		return nil, fmt.Errorf("want one element, not %d", len(found))
	}
	return found[0], nil
}

// take removes and returns the oldest arrival that wanted accepts.
func (in *inbox) take(wanted func(arrival) bool) (arrival, bool) {
	in.mu.Lock()
	defer in.mu.Unlock()
	i := slices.IndexFunc(in.waiting, wanted)
	if i < 0 {
		return arrival{}, false
	}
	a := in.waiting[i]
	in.waiting = slices.Delete(in.waiting, i, i+1)
	return a, true
}

// await is take that waits.
func (in *inbox) await(timeout time.Duration, wanted func(arrival) bool) (arrival, bool) {
	deadline := time.NewTimer(timeout)
	defer deadline.Stop()
	for {
		if a, ok := in.take(wanted); ok {
			return a, true
		}
		select {
		case <-in.changed:
		case <-deadline.C:
			return in.take(wanted)
		}
	}
}

func (in *inbox) fault() error {
	in.mu.Lock()
	defer in.mu.Unlock()
	return in.err
}

// String lists the unclaimed stanzas, for a failure's message.
func (in *inbox) String() string {
	in.mu.Lock()
	defer in.mu.Unlock()
	var b strings.Builder
	for _, a := range in.waiting {
		b.WriteString("\nunclaimed: " + a.String())
	}
	return b.String()
}
