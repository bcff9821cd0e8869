package seams

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// world is a service, and the model that follows it.
type world struct {
	*rig
	setup   setup
	rosters rosters
	nodes   map[string]*node
	now     time.Time
	turn    int // counts the inputs

	links   map[wire.JID]*link
	copies  map[copyKey]*replica
	secrets *secrets

	current    *call    // the request whose events are arriving
	afterwards []func() // what it does to the model once they have arrived
	played     []exchange
	broken     *violation // the first
}

// exchange is an input with its outputs.
type exchange struct {
	input
	outputs []output
}

// violation is a broken property.
type violation struct{ rule, detail string }

// call is a request under way.
type call struct {
	*world
	step
	sent   wire.Stanza
	result *wire.Element
	n      *node   // as the request finds it; nil if there is none
	quoted *item   // whose value its condition has
	ended  []*item // the jobs that it deletes as their holder
}

func newWorld(r *rig) *world {
	return &world{
		rig: r, nodes: map[string]*node{}, now: time.Now(),
		links: map[wire.JID]*link{}, copies: map[copyKey]*replica{}, secrets: newSecrets(),
	}
}

// require notes a violation of a rule, unless it holds.
func (w *world) require(holds bool, rule string, details ...any) {
	if !holds && w.broken == nil {
		w.broken = &violation{rule, fmt.Sprintln(details...)}
	}
}

// play plays steps, joining into one write those that ask for it and have an answer to
// show their place in the order.
func (w *world) play(h history) {
	var calls []*call
	flush := func() {
		if len(calls) > 0 {
			w.write(calls)
		}
		calls = nil
	}
	for _, s := range h {
		if !s.joined || (len(calls) > 0 && !calls[0].sent.IsRequest()) {
			flush()
		}
		switch act := s.act.(type) {
		case incident:
			flush()
			w.turn++
			in := act.occur(w)
			w.changed()
			w.follow(in, nil)
		case request:
			c := &call{world: w, step: s, n: w.nodes[s.node]}
			if c.sent = act.stanza(c); !c.sent.IsRequest() {
				flush()
			}
			calls = append(calls, c)
		}
	}
	flush()
}

func (w *world) write(calls []*call) {
	w.turn++
	var in input
	for i, c := range calls {
		if c.sent.From, c.sent.To = c.from, address; c.sent.IsRequest() {
			c.sent.ID = strconv.Itoa(i)
		}
		w.secrets.sent(c)
		in.stanzas = append(in.stanzas, c.sent)
	}
	if c := calls[0]; !c.sent.IsRequest() {
		w.succeed(c)
		calls = nil
	}
	w.follow(in, calls)
}

// follow feeds the service, takes its outputs in order, and then checks what must hold at rest.
func (w *world) follow(in input, waiting []*call) {
	outputs := w.feed(in)
	w.played = append(w.played, exchange{in, outputs})
	for _, out := range outputs {
		w.advance(out.at)
		i := slices.IndexFunc(waiting, func(c *call) bool { return c.sent.ID == out.ID })
		switch {
		case out.Kind == wire.Message:
			w.event(out.Stanza)
		case out.IsRequest():
			w.conclude()
			w.linkStanza(out.Stanza)
		case i >= 0:
			w.answered(waiting[i], out.Stanza)
			waiting = slices.Delete(waiting, i, i+1)
		default:
			w.require(false, "a request has one answer", out)
		}
	}
	w.conclude()
	w.advance(time.Now())
	w.require(len(waiting) == 0, "a request has one answer")
	w.require(w.logged.Len() == 0, "the service logs no failure", &w.logged)
	for _, n := range w.sortedNodes() {
		n.checkStored()
		n.checkQueue()
	}
	w.checkLinks()
}

// conclude ends the current request.
func (w *world) conclude() {
	for _, change := range w.afterwards {
		change()
		w.changed()
	}
	w.current, w.afterwards = nil, nil
}

func (w *world) answered(c *call, answer wire.Stanza) {
	w.conclude()
	c.n = w.nodes[c.node]
	v := c.act.(request).verdict(c)
	if answer.Type == wire.TypeError {
		w.require(v != granted, "what an entity is entitled to is not refused", c.step, answer)
		c.checkConflict(answer.Err())
		return
	}
	w.require(v != refused, "what an entity is not entitled to is refused", c.step, answer)
	if c.result = answer.First(); v != refused {
		w.succeed(c)
	}
}

func (w *world) succeed(c *call) {
	w.current, c.n = c, w.nodes[c.node]
	c.act.(request).apply(c)
	w.changed()
}

// changed draws the consequences of the model's present state.
func (w *world) changed() {
	for _, n := range w.nodes {
		n.noteOverdue()
		n.reviewLocks()
		w.secrets.study(n)
	}
	w.reviewFeeds()
}

func (w *world) advance(to time.Time) {
	w.now = to
	for _, n := range w.nodes {
		n.expire()
	}
}

// event takes a message.
func (w *world) event(st wire.Stanza) {
	event := st.Child(wire.NSEvent, "event")
	name := event.Child(wire.NSEvent, "items").Attr("node")
	switch n := w.nodes[name]; {
	case name == wire.NSDiscoItems:
		w.listEvent(st)
	case n != nil && n.isQueue():
		n.jobEvent(st)
	case n != nil:
		w.itemsEvent(n, st)
	}
	if sub := event.Child(wire.NSEvent, "subscription"); w.nodes[sub.Attr("node")] != nil {
		if n, jid := w.nodes[sub.Attr("node")], wire.MustParseJID(sub.Attr("jid")); n.overdue(jid) {
			if n.subs[jid].pending = false; sub.Attr("subscription") == "none" {
				delete(n.subs, jid)
			}
		}
	}
}
