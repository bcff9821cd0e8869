package seams

import (
	"fmt"
	"slices"
	"strconv"
	"time"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The requests of jabber:iq:pubsub that need no link.

// longJournal is more publishes than a history has.
const longJournal = 10_000

// send is a publish to a topic.
type send struct {
	Type    gap.Type
	Token   string // of the publish, and of the items that have none
	Items   []entry
	Retract []string
}

func (a send) entries() []entry {
	entries := slices.Clone(a.Items)
	for i := range entries {
		if entries[i].Token == "" {
			entries[i].Token = a.Token
		}
	}
	return entries
}

func (a send) stanza(c *call) wire.Stanza {
	p := gap.Publish{Topic: c.node, Type: a.Type, Token: a.Token}
	for _, id := range a.Retract {
		p.Fields = append(p.Fields, gap.Field{ID: id, Retract: true})
	}
	for _, e := range a.Items {
		f := gap.Field{Token: e.Token, Payload: e.element()}
		if a.Type == gap.TypeNone {
			f.ID = e.ID
		}
		p.Fields = append(p.Fields, f)
	}
	return iq("set", gap.Query{Publishes: []gap.Publish{p}}.Element())
}

// removes returns the items that the publish takes away and does not write again.
func (a send) removes(n *node) (items []*item) {
	for _, it := range n.items {
		swept := a.Type == gap.TypeDrop || a.Type == gap.TypeImage || a.Type == gap.TypeAdd
		written := slices.ContainsFunc(a.Items, func(e entry) bool { return e.ID == it.ID })
		if (swept && !written) || slices.Contains(a.Retract, it.ID) {
			items = append(items, it)
		}
	}
	return items
}

func (a send) verdict(c *call) verdict {
	n := c.n
	switch {
	case !c.setup.has("gap"):
		return refused
	case n == nil && c.mayCreate(c.from):
		return either
	case !n.mayPublish(c.from) || !n.isTopic() || (a.Type == gap.TypeDrop && !n.mayRetractAny(c.from)):
		return refused
	}
	gone := a.removes(n)
	v := n.mayWrite(c.from, a.entries(), gone)
	for _, it := range gone {
		if slices.Contains(a.Retract, it.ID) {
			v = all(v, n.mayName(c.from, it))
		} else {
			v = all(v, n.maySweep(c.from, it))
		}
	}
	missing := slices.ContainsFunc(a.Retract, func(id string) bool { return n.item(id) == nil })
	if missing || (a.Type == gap.TypeDrop && n.keeps() && !n.ownedBy(c.from)) {
		return all(v, either)
	}
	return v
}

func (a send) apply(c *call) {
	if c.n == nil {
		c.n = c.create(c.node, c.from, pubsub.Values{gap.FieldJournal: {strconv.Itoa(longJournal)}})
	}
	n := c.n
	c.secrets.acted(n, c.from, a.Token, slices.DeleteFunc(slices.Clone(a.Retract), func(id string) bool { return n.item(id) != nil })...)
	if a.Type == gap.TypeDrop {
		n.purge(c.from)
		return
	}
	for _, it := range a.removes(n) {
		n.remove(it, c.from)
	}
	c.ended = slices.DeleteFunc(c.ended, func(it *item) bool { return !slices.Contains(a.Retract, it.ID) })
	c.journalled(n)
	n.write(c.from, a.entries(), time.Time{})
}

// snapshot asks for a topic's image, or goes on from a forged part of one.
type snapshot struct{ Start, After uint64 }

func (a snapshot) stanza(c *call) wire.Stanza {
	p := gap.Publish{Topic: c.node, Type: gap.TypeSnapshot}
	if a.Start > 0 {
		p.Part = fmt.Sprintf("%d-%d", c.forge(a.Start-1), c.forge(a.After))
	}
	return iq("get", gap.Query{Publishes: []gap.Publish{p}}.Element())
}

func (snapshot) verdict(c *call) verdict { return grantedIf(c.n.mayFollow(c.from)) }

func (snapshot) apply(c *call) {
	q, err := gap.DecodeQuery(c.result)
	c.require(err == nil, "a result can be read", c.result, err)
	for _, p := range q.Publishes {
		if p.Part == "" && p.Next == "" {
			var image gap.Image
			image.Apply(p)
			c.checkImage(&image, c.n, c.from)
		}
	}
}
