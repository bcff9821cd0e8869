package seams

import (
	"maps"
	"slices"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// What gap promises the subscriber at the end of a link, and the requests about one.

// link is a subscriber's side of its links, one after another.
type link struct {
	id     uint64
	lastIQ string
	got    []receipt // by link number
	ended  bool      // it has lost its last topic, and no other link has been heard from
	feeds  map[string]*feed
}

type receipt struct {
	gap.Publish
	turn int
}

// feed is a subscriber's copy of a topic. It outlives the link, for source repair.
type feed struct {
	image gap.Image
	last  uint64   // source number
	owed  []string // the payloads that are yet to arrive, in order

	live    bool // it is on the link
	awaited bool // an image has been asked for, or has begun
	forged  bool // the image is not that of its source number
	barred  bool // there has been a cause to drop it
	deleted bool // that cause is a deletion, which its last publishes must precede
	// heard is the turn of its last publish, and disturbed that of the last change that
	// may put its history out of reach.
	heard, disturbed int
}

func (f *feed) repairable() bool { return !f.forged && f.heard > f.disturbed }

func (w *world) link(subscriber wire.JID) *link {
	if w.links[subscriber] == nil {
		w.links[subscriber] = &link{feeds: map[string]*feed{}}
	}
	return w.links[subscriber]
}

func (l *link) feed(topic string) *feed {
	if l.feeds[topic] == nil {
		l.feeds[topic] = &feed{}
	}
	return l.feeds[topic]
}

func (l *link) close() {
	for _, f := range l.feeds {
		l.leave(f)
	}
}

func (l *link) leave(f *feed) {
	f.live = false
	l.ended = l.ended || !slices.ContainsFunc(slices.Collect(maps.Values(l.feeds)), func(f *feed) bool { return f.live })
}

func (w *world) eachFeed(n *node, visit func(subscriber wire.JID, f *feed)) {
	for subscriber, l := range w.links {
		if f := l.feeds[n.name]; f != nil {
			visit(subscriber, f)
		}
	}
}

// disturb notes a change that bears on a topic's journal.
func (w *world) disturb(n *node) { w.eachFeed(n, func(_ wire.JID, f *feed) { f.disturbed = w.turn }) }

// journalled notes a change to the items, which a short or absent journal may not keep.
func (w *world) journalled(n *node) {
	if n.changes++; !n.isTopic() || n.config.Int(gap.FieldJournal) < longJournal {
		w.disturb(n)
	}
}

func (w *world) owe(n *node, it *item) {
	w.journalled(n)
	w.eachFeed(n, func(subscriber wire.JID, f *feed) {
		if n.sees(subscriber, it) && !f.deleted {
			f.owed = append(f.owed, it.Payload)
		}
	})
}

func (w *world) reviewFeeds() {
	for subscriber, l := range w.links {
		for topic, f := range l.feeds {
			n := w.nodes[topic]
			if !n.mayFollow(subscriber) {
				f.barred = true
			}
			// Nobody can tell since when a roster has let somebody in.
			if !n.mayFollow(subscriber) || n.followsRoster() {
				f.disturbed = w.turn
			}
		}
	}
}

// linkStanza takes an IQ from the service.
func (w *world) linkStanza(st wire.Stanza) {
	q, err := gap.DecodeQuery(st.First())
	w.require(err == nil, "an event can be read", st, err)
	l := w.link(st.To)
	if l.lastIQ = st.ID; q.Link != l.id {
		l.id, l.got, l.ended = q.Link, nil, false
	}
	for _, p := range q.Publishes {
		if p.LinkSeq < uint64(len(l.got)) {
			first := l.got[p.LinkSeq].Publish
			p.Publisher = first.Publisher // pubsub#itemreply may have changed since
			w.require(wire.Equal(p.Element(), first.Element()), "link repair repeats what was sent", first.Element(), p.Element())
			continue
		}
		w.require(p.LinkSeq == uint64(len(l.got)), "link numbers have no holes", st)
		if l.got = append(l.got, receipt{p, w.turn}); p.Topic != gap.HeartbeatTopic {
			w.receive(l, p)
		}
	}
}

func (w *world) receive(l *link, p gap.Publish) {
	f := l.feed(p.Topic)
	switch {
	case p.Type == gap.TypeDrop && p.SourceSeq == 0:
		w.require(f.barred, "a topic leaves a link only for a cause", p.Element())
		w.require(!f.live || !f.deleted || f.awaited || len(f.owed) == 0, "a link gets every publish or a reset", f.owed, "before", p.Element())
		l.leave(f)
		return
	case p.Type == gap.TypeImage && p.Prev == 0:
		w.require(f.awaited || !f.repairable(), "only a change that bears on the journal resets a link", p.Element())
		f.awaited, f.forged, f.owed = true, false, nil
	case p.Part == "":
		w.require(p.Prev == f.last, "a link gets every publish or a reset", "after", f.last, p.Element())
	}
	for _, field := range p.Fields {
		if i := slices.Index(f.owed, field.Payload.Text()); i >= 0 {
			w.require(i == 0, "a link gets every publish or a reset", f.owed[:i], "before", p.Element())
			f.owed = f.owed[i+1:]
		}
	}
	if f.image.Apply(p); p.SourceSeq != 0 {
		f.last, f.heard, f.awaited = p.SourceSeq, w.turn, false
	} else {
		f.last = 0 // an image in parts is of no use until its last
	}
}

// checkLinks requires that nothing is left to send.
func (w *world) checkLinks() {
	for _, subscriber := range sortedJIDs(w.links) {
		feeds := w.links[subscriber].feeds
		for _, topic := range slices.Sorted(maps.Keys(feeds)) {
			switch f, n := feeds[topic], w.nodes[topic]; {
			case !f.live:
			case !n.mayFollow(subscriber):
				// The service is not told when a roster changes.
				w.require(n.followsRoster() && n.isTopic() && n.is(subscriber, "none"), "a link gets a drop when it loses a topic", subscriber, topic)
			default:
				w.require(!f.awaited && len(f.owed) == 0, "a link gets every publish or a reset", subscriber, topic, "lacks", f.owed)
				if f.barred, f.deleted = false, false; !f.forged {
					w.checkImage(&f.image, n, subscriber)
				}
			}
		}
	}
}

func (w *world) checkImage(image *gap.Image, n *node, reader wire.JID) {
	got, want := map[string]string{}, n.view(reader)
	for _, f := range image.Fields() {
		got[f.Key()] = f.Payload.Text()
	}
	w.require(maps.Equal(got, want), "a copy kept by gap is what its reader would fetch", reader, n.name, "has", got, "and not", want)
}

// follow puts a topic on the sender's link, with an image.
type follow struct{ NewLink bool }

func (a follow) stanza(c *call) wire.Stanza {
	return iq("set", gap.Query{NewLink: a.NewLink, Subscribe: []gap.Subscription{{Topics: []string{c.node}}}}.Element())
}

func (follow) verdict(c *call) verdict {
	return grantedIf(c.n.mayFollow(c.from) && c.n.takesSubscription(c.from))
}

func (a follow) apply(c *call) {
	l := c.link(c.from)
	if a.NewLink {
		l.close()
	}
	f := l.feed(c.node)
	f.live, f.awaited, f.barred, f.deleted = true, true, false, false
}

// resume asks for source repair, from the sender's copy or from a forged number.
type resume struct{ Back uint64 }

func (a resume) stanza(c *call) wire.Stanza {
	after := c.link(c.from).feed(c.node).last
	if a.Back > 0 || after == 0 {
		after = c.forge(max(a.Back, 1) - 1)
	}
	return iq("set", gap.Query{SourceGaps: []gap.SourceGap{{Source: address.String() + "/" + c.node, After: after}}}.Element())
}

func (resume) after(c *call) uint64 {
	q, _ := gap.DecodeQuery(c.sent.First())
	return q.SourceGaps[0].After
}

func (a resume) verdict(c *call) verdict {
	if f := c.link(c.from).feed(c.node); a.after(c) != f.last || !f.repairable() {
		return all(follow{}.verdict(c), either)
	}
	return follow{}.verdict(c)
}

func (a resume) apply(c *call) {
	f := c.link(c.from).feed(c.node)
	if after := a.after(c); after != f.last {
		f.last, f.forged = after, true
	}
	if f.forged {
		f.owed = nil
	}
	f.live, f.awaited, f.barred, f.deleted = true, false, false, false
}

// recall asks for link repair of the latest publishes.
type recall struct{ Count int }

func (a recall) stanza(c *call) wire.Stanza {
	next := max(len(c.link(c.from).got), 1)
	return iq("set", gap.Query{LinkGaps: []gap.LinkGap{{From: uint64(max(next-a.Count, 0)), To: uint64(next - 1)}}}.Element())
}

func (a recall) verdict(c *call) verdict {
	l := c.link(c.from)
	for _, r := range l.got[max(len(l.got)-a.Count, 0):] {
		if f := l.feeds[r.Topic]; f == nil || !f.live || f.awaited || f.forged || f.disturbed >= r.turn || r.SourceSeq == 0 {
			return either
		}
	}
	if len(l.got) == 0 || l.ended {
		return either
	}
	return granted
}

func (recall) apply(*call) {}

type unfollow struct{}

func (unfollow) stanza(c *call) wire.Stanza {
	return iq("set", gap.Query{Unsubscribe: []gap.Subscription{{Topics: []string{c.node}}}}.Element())
}

func (unfollow) verdict(c *call) verdict { return grantedIf(c.setup.has("gap")) }

func (unfollow) apply(c *call) { c.link(c.from).leave(c.link(c.from).feed(c.node)) }

// hangUp answers the link's last stanza with an error.
type hangUp struct{ unanswered }

func (hangUp) stanza(c *call) wire.Stanza {
	return wire.Stanza{Kind: wire.IQ, ID: c.link(c.from).lastIQ}.Refuse(wire.NewError(wire.Cancel, wire.ServiceUnavailable, ""))
}

func (hangUp) apply(c *call) { c.link(c.from).close() }
