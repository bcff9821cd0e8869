package pubsubtest

import (
	"cmp"
	"crypto/rand"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing/synctest"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// maxRealWait is the longest wait step that is sat out on a real clock.
const maxRealWait = 10 * time.Second

// player plays one case.
type player struct {
	Target
	send  func(wire.Stanza) error
	inbox inbox
	vars  variables
	run   string // unique to this playing
	sent  int    // requests so far
	reply arrival
}

func newPlayer(target Target) *player {
	target.Service = cmp.Or(target.Service, wire.MustParseJID("pubsub.example.org"))
	target.Domain = cmp.Or(target.Domain, wire.MustParseJID("example.org"))
	target.Timeout = cmp.Or(target.Timeout, 5*time.Second)
	p := &player{Target: target, run: strings.ToLower(rand.Text()[:8])}
	p.inbox.changed = make(chan struct{}, 1)
	p.vars = newVariables(target.Service.String(), target.Domain.String(), p.run)
	return p
}

func (p *player) play(c *transcript) error {
	if err := p.checkNeeds(c); err != nil {
		return err
	}
	for i, s := range c.steps {
		err := p.step(s)
		// A request that the case says no more about is set-up, and must succeed.
		unjudged := s.isRequest() && (i+1 == len(c.steps) || c.steps[i+1].verb != verbReply)
		if err == nil && unjudged && p.reply.Type != wire.TypeResult {
			err = fmt.Errorf("the request was refused: %s", p.reply)
		}
		if err = cmp.Or(p.inbox.fault(), err); err != nil {
			return fmt.Errorf("%s: %w%s", s.where, err, &p.inbox)
		}
	}
	if err := p.barrier(p.address(creator)); err != nil {
		return err
	}
	if a, ok := p.inbox.take(func(a arrival) bool { return a.isReply() && strings.HasPrefix(a.ID, p.run) }); ok {
		return fmt.Errorf("a request was answered twice: %s", a)
	}
	return p.inbox.fault()
}

func (p *player) checkNeeds(c *transcript) error {
	if err := p.request(p.address(creator), wire.TypeGet, wire.New(wire.NSDiscoInfo, "query")); err != nil {
		return fmt.Errorf("service discovery: %w", err)
	}
	if err := p.reply.Err(); err != nil {
		return fmt.Errorf("service discovery: %w", err)
	}
	has := map[string]bool{}
	for f := range p.reply.Child(wire.NSDiscoInfo, "query").All(wire.NSDiscoInfo, "feature") {
		has[f.Attr("var")] = true
	}
	if slices.ContainsFunc(slices.Concat(c.needs, c.without), isField) {
		if err := p.addFields(has); err != nil {
			return fmt.Errorf("the default configuration: %w", err)
		}
	}
	for _, feature := range c.without {
		if has[feature] {
			return fmt.Errorf("%w %s", errInapplicable, feature)
		}
	}
	for _, feature := range c.needs {
		if !has[feature] {
			return fmt.Errorf("%w %s", errLacking, feature)
		}
	}
	for _, s := range c.steps {
		if s.wait > maxRealWait && !p.VirtualTime {
			return fmt.Errorf("%w virtual time, and the case waits %v", errLacking, s.wait)
		}
	}
	return nil
}

// addFields adds the fields of the default node configuration to has, each by
// itself and as field=option.
func (p *player) addFields(has map[string]bool) error {
	query := wire.New(wire.NSOwner, "pubsub").Add(wire.New(wire.NSOwner, "default"))
	if err := p.request(p.address(creator), wire.TypeGet, query); err != nil {
		return err
	}
	form, err := wire.DecodeForm(p.reply.Child(wire.NSOwner, "pubsub").Child(wire.NSOwner, "default").Child(wire.NSData, "x"))
	if form == nil {
		return err
	}
	for _, field := range form.Fields {
		has[field.Var] = true
		for _, option := range field.Options {
			has[field.Var+"="+option] = true
		}
	}
	return nil
}

// address returns an actor's full JID. Loading has checked the actor.
func (p *player) address(actor string) wire.JID {
	name, resource := splitActor(actor)
	return wire.MustParseJID(p.vars[name] + "/" + resource)
}

func (p *player) step(s step) error {
	switch s.verb {
	case verbLet:
		value, err := p.vars.expand(s.text, nil)
		p.vars[s.name] = value
		return err
	case verbWait:
		time.Sleep(s.wait)
		return nil
	case verbGet, verbSet:
		payload, err := p.vars.build(s.text)
		if err != nil {
			return err
		}
		return p.request(p.address(s.actor), string(s.verb), payload)
	case verbSends:
		return p.sendStanza(s)
	case verbReply:
		return p.expect(s.pattern, p.reply)
	case verbGetsNothing:
		return p.getsNothing(s)
	default:
		return p.gets(s)
	}
}

// request sends an IQ to the service, and waits for p.reply.
func (p *player) request(from wire.JID, typ string, payload *wire.Element) error {
	p.sent++
	iq := wire.Stanza{
		Kind: wire.IQ, Type: typ, ID: p.run + "-" + strconv.Itoa(p.sent),
		From: from, To: p.Service, Payload: []wire.Content{payload},
	}
	if err := p.send(iq); err != nil {
		return fmt.Errorf("sending %s: %w", iq, err)
	}
	var ok bool
	if p.reply, ok = p.inbox.await(p.Timeout, func(a arrival) bool { return a.isReply() && a.ID == iq.ID }); !ok {
		return fmt.Errorf("no reply within %v to %s", p.Timeout, iq)
	}
	// RFC 6120 lets a reply on behalf of the sender's own account omit its source.
	if p.reply.To != from || cmp.Or(p.reply.From, from.Bare()) != p.Service {
		return fmt.Errorf("the reply is wrongly addressed: %s", p.reply)
	}
	return nil
}

func (p *player) sendStanza(s step) error {
	e, err := p.vars.build(s.text)
	if err != nil {
		return err
	}
	stanza, err := wire.DecodeStanza(e)
	if err != nil {
		return err
	}
	stanza.From, stanza.To = cmp.Or(stanza.From, p.address(s.actor)), cmp.Or(stanza.To, p.Service)
	return p.send(stanza)
}

// barrier returns once the service has dealt with all that came before: it has
// answered a later request and, in virtual time, has nothing left to do.
func (p *player) barrier(from wire.JID) error {
	last := p.reply
	err := p.request(from, wire.TypeGet, wire.New(wire.NSDiscoInfo, "query"))
	if p.reply = last; p.VirtualTime {
		synctest.Wait()
	}
	return err
}

// expect matches a against pattern, and keeps what it captures.
func (p *player) expect(pattern *wire.Element, a arrival) error {
	vars, err := p.vars.match(pattern, a.element)
	if err != nil {
		return fmt.Errorf("%w\nin: %s", err, a)
	}
	p.vars = vars
	return nil
}

func (p *player) gets(s step) error {
	client := p.address(s.actor)
	nearest := errors.New("nothing came")
	a, ok := p.inbox.await(p.Timeout, func(a arrival) bool {
		if !a.isFor(client) {
			return false
		}
		_, nearest = p.vars.match(s.pattern, a.element)
		return nearest == nil || s.verb == verbGetsNext
	})
	if !ok {
		return fmt.Errorf("%s got no such stanza within %v: %w", s.actor, p.Timeout, nearest)
	}
	if s.verb == verbGetsLater && a.order < p.reply.order {
		return fmt.Errorf("this came before the reply: %s", a)
	}
	return p.expect(s.pattern, a)
}

func (p *player) getsNothing(s step) error {
	client := p.address(s.actor)
	if err := p.barrier(client); err != nil {
		return err
	}
	a, ok := p.inbox.take(func(a arrival) bool {
		_, err := p.vars.match(s.pattern, a.element)
		return a.isFor(client) && err == nil
	})
	if ok {
		return fmt.Errorf("%s should not have got %s", s.actor, a)
	}
	return nil
}
