package gap

import (
	"fmt"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// NS is the namespace of XEP-0024 and XEP-0040, and the feature in disco#info.
const NS = "jabber:iq:pubsub"

// HeartbeatTopic is the topic of a heartbeat. No node of that name can be a topic.
const HeartbeatTopic = "link.heartbeat"

// Query is the payload of every IQ of the protocol.
type Query struct {
	// Link identifies the link that the query is about, or is zero. Of a
	// subscriber's links the later has the higher number. It is our addition.
	Link uint64
	// NewLink asks that any link the sender has be replaced. It is our addition.
	NewLink bool

	// Publishes come from a publisher, or over a link.
	Publishes []Publish
	// LinkGaps ask for link repair, and SourceGaps for source repair.
	LinkGaps   []LinkGap
	SourceGaps []SourceGap
	// Subscribe and Unsubscribe add topics to the sender's link, and remove them.
	Subscribe, Unsubscribe []Subscription
}

// LinkGap is a run of link numbers, both ends included. It may wrap.
type LinkGap struct{ From, To uint64 }

// SourceGap asks for what a source has published after a source number.
type SourceGap struct {
	// Source is the [Publish.Source] of the topic.
	Source string
	// After is the last [Publish.SourceSeq] received in order.
	After uint64
}

// Subscription is a <subscribe/> or an <unsubscribe/>.
type Subscription struct {
	// To narrows it to one source; it is usually empty.
	To string
	// Topics are the topics meant. None means all.
	Topics []string
}

const newLink = "new"

// Element returns the <query/> element.
func (q Query) Element() *wire.Element {
	el := wire.New(NS, "query")
	if q.NewLink {
		setOurs(el, "link", newLink)
	} else {
		setOurs(el, "link", nonZero(q.Link))
	}
	for _, p := range q.Publishes {
		el.Add(p.Element())
	}
	for _, g := range q.LinkGaps {
		el.Add(wire.New(NS, "gap", "linkfrom", decimal(g.From), "linkto", decimal(g.To)))
	}
	for _, g := range q.SourceGaps {
		el.Add(wire.New(NS, "gap", "ns", g.Source, "after", decimal(g.After)))
	}
	for _, s := range q.Subscribe {
		el.Add(s.element("subscribe"))
	}
	for _, s := range q.Unsubscribe {
		el.Add(s.element("unsubscribe"))
	}
	return el
}

func (s Subscription) element(name string) *wire.Element {
	el := wire.New(NS, name, "to", s.To)
	for _, topic := range s.Topics {
		el.Add(wire.New(NS, "ns").Add(wire.Text(topic)))
	}
	return el
}

// DecodeQuery reads a <query/>, and skips the children that it does not know. Its
// error matches [wire.BadRequest].
func DecodeQuery(el *wire.Element) (Query, error) {
	if !el.Is(NS, "query") {
		return Query{}, errBadRequest("the payload is not a <query/> in %s", NS)
	}
	var r attrReader
	var q Query
	if q.NewLink = ours(el, "link") == newLink; !q.NewLink {
		q.Link = r.optional("link", ours(el, "link"))
	}
	for child := range el.Elements() {
		switch {
		case child.Space != NS:
		case child.Name == "publish":
			q.Publishes = append(q.Publishes, r.publish(child))
		case child.Name == "subscribe":
			q.Subscribe = append(q.Subscribe, r.subscription(child))
		case child.Name == "unsubscribe":
			q.Unsubscribe = append(q.Unsubscribe, r.subscription(child))
		case child.Name == "gap":
			r.gap(child, &q)
		}
	}
	if r.err != nil {
		return Query{}, r.err
	}
	return q, nil
}

// attrReader decodes, and keeps the first fault.
type attrReader struct{ err error }

func (r *attrReader) fail(format string, args ...any) {
	if r.err == nil {
		r.err = errBadRequest(format, args...)
	}
}

func (r *attrReader) number(name, text string) uint64 {
	n, err := strconv.ParseUint(strings.TrimSpace(text), 10, 64)
	if err != nil {
		r.fail("%s must be a whole number, not %.64q", name, text)
	}
	return n
}

func (r *attrReader) optional(name, text string) uint64 {
	if text == "" {
		return 0
	}
	return r.number(name, text)
}

// gap reads either form of <gap/>, or both from one element.
func (r *attrReader) gap(el *wire.Element, q *Query) {
	source, from, to := el.Attr("ns"), el.Attr("linkfrom"), el.Attr("linkto")
	if source != "" {
		q.SourceGaps = append(q.SourceGaps, SourceGap{source, r.number("after", el.Attr("after"))})
	}
	if from != "" || to != "" {
		q.LinkGaps = append(q.LinkGaps, LinkGap{r.number("linkfrom", from), r.number("linkto", to)})
	} else if source == "" {
		r.fail("<gap/> needs linkfrom and linkto, or ns and after")
	}
}

func (r *attrReader) subscription(el *wire.Element) Subscription {
	s := Subscription{To: el.Attr("to")}
	for ns := range el.All(NS, "ns") {
		topic := strings.TrimSpace(ns.Text())
		if topic == "" {
			r.fail("<ns/> is empty")
		}
		s.Topics = append(s.Topics, topic)
	}
	return s
}

// setOurs sets an attribute in our namespace, unless the value is empty.
func setOurs(el *wire.Element, name, value string) {
	if value != "" {
		el.Attrs = append(el.Attrs, wire.Attr{Space: wire.NSPubSubX, Prefix: "x", Name: name, Value: value})
	}
}

func ours(el *wire.Element, name string) string {
	for _, a := range el.Attrs {
		if a.Name == name && a.Space == wire.NSPubSubX {
			return a.Value
		}
	}
	return ""
}

func decimal(n uint64) string { return strconv.FormatUint(n, 10) }

func nonZero(n uint64) string {
	if n == 0 {
		return ""
	}
	return decimal(n)
}

func refuse(t wire.ErrorType, c wire.Condition, format string, args ...any) *wire.Error {
	return wire.NewError(t, c, fmt.Sprintf(format, args...))
}

func errBadRequest(format string, args ...any) *wire.Error {
	return refuse(wire.Modify, wire.BadRequest, format, args...)
}

func errLimit(what string, limit int) *wire.Error {
	return refuse(wire.Modify, wire.PolicyViolation, "%s is limited to %d", what, limit)
}

// unrepairable is the application condition that names a source which cannot be
// repaired from the number that was asked for.
const unrepairable = "unrepairable"
