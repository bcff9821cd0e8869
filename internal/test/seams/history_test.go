package seams

import (
	"fmt"
	"reflect"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// history is what happens to a service. Any part of one can be played too.
type history []step

// step is a [request] or an [incident].
type step struct {
	from wire.JID
	node string
	act  action
	// joined says that an IQ arrives in one write with the IQ before it.
	joined bool
}

// action is a struct, whose fields are exported so that they print well.
type action any

// request is a stanza for the service.
type request interface {
	// stanza encodes it, without addresses.
	stanza(c *call) wire.Stanza
	// verdict says what the answer must be.
	verdict(c *call) verdict
	// apply brings the model up to date with a success.
	apply(c *call)
}

// incident is what happens to a service other than a stanza.
type incident interface {
	// occur brings the model up to date, and returns what to do to the service.
	occur(w *world) input
}

type verdict int

const (
	either  verdict = iota // nothing is promised
	granted                // it must succeed
	refused                // it must fail
)

// grantedIf is the verdict on a request that one thing decides.
func grantedIf(entitled bool) verdict {
	if entitled {
		return granted
	}
	return refused
}

// all is the verdict on a request that must pass several.
func all(verdicts ...verdict) verdict {
	switch {
	case slices.Contains(verdicts, refused):
		return refused
	case slices.Contains(verdicts, either):
		return either
	}
	return granted
}

// String gives a step as its sender, its type and the fields that are set.
func (s step) String() string {
	v := reflect.ValueOf(s.act)
	words := []string{s.from.String(), s.node, v.Type().Name()}
	for i := range v.NumField() {
		if !v.Field(i).IsZero() {
			words = append(words, fmt.Sprintf("%s=%v", v.Type().Field(i).Name, v.Field(i).Interface()))
		}
	}
	if s.joined {
		words = append(words, "(in the same write)")
	}
	return strings.Join(slices.DeleteFunc(words, func(w string) bool { return w == "" }), " ")
}

// shrink removes steps for as long as the history still fails.
func (h history) shrink(fails func(history) bool) history {
	for size := len(h) / 2; size > 0; {
		before := len(h)
		for end := len(h); end > 0; end -= size {
			if shorter := slices.Concat(h[:max(end-size, 0)], h[end:]); fails(shorter) {
				h = shorter
			}
		}
		if size > 1 || len(h) == before {
			size /= 2
		}
	}
	return h
}
