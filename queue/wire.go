package queue

import (
	"fmt"
	"strconv"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// NS is the XEP's namespace, and the disco feature of a service and of a queue.
	NS = "urn:xmpp:pubsub:queueing:0"
	// FeatureAttempts is the disco feature of a service that numbers its deliveries
	// and takes the requests that are not in the XEP.
	FeatureAttempts = wire.NSPubSubX + "#queue"

	// nsExample is what the XEP's example of an unlock event has in place of NS.
	nsExample = "urn:xmpp:queueing:0"
)

// The form fields. Only FieldRequests is in the XEP.
const (
	FieldRequests    = "pubsub#queue_requests"                // subscription: the most jobs held at once
	FieldQueue       = "{" + wire.NSPubSubX + "}queue"        // node: whether it is a queue
	FieldLockTimeout = "{" + wire.NSPubSubX + "}lock-timeout" // node: seconds
	FieldMaxAttempts = "{" + wire.NSPubSubX + "}max-attempts" // node
	FieldRetryDelay  = "{" + wire.NSPubSubX + "}retry-delay"  // node: seconds
	FieldNotBefore   = "{" + wire.NSPubSubX + "}not-before"   // publish-option: an XEP-0082 date and time
)

// maxSeconds bounds the durations on the wire: a year.
const maxSeconds = 365 * 24 * 60 * 60

// Fields returns the configuration that makes a node a queue with this policy.
// Durations are rounded up to seconds.
func (p Policy) Fields() []wire.Field {
	return []wire.Field{
		wire.BoolField(FieldQueue, true),
		wire.IntField(FieldLockTimeout, seconds(p.lockTimeout())),
		wire.IntField(FieldMaxAttempts, int64(p.MaxAttempts)),
		wire.IntField(FieldRetryDelay, seconds(p.RetryDelay)),
	}
}

func seconds(d time.Duration) int64 { return int64((d + time.Second - 1) / time.Second) }

// NotBefore returns the publish-option that keeps a job from the workers until t, by
// the service's clock.
func NotBefore(t time.Time) wire.Field {
	return wire.TextField(FieldNotBefore, t.UTC().Format(time.RFC3339Nano))
}

// ConfigurationRequired returns the answer to a subscription that lacks
// [FieldRequests]: an error, with the form to fill in.
func ConfigurationRequired(node string, subscriber wire.JID) *wire.Error {
	form := wire.Form{
		Type: wire.FormForm, Namespace: wire.NSPubSub + "#subscribe_options",
		Fields: []wire.Field{{Var: FieldRequests, Type: wire.FieldText, Required: true}},
	}
	e := wire.NewError(wire.Modify, wire.NotAcceptable, "a subscription to a queue needs "+FieldRequests,
		wire.New(wire.NSErrors, "configuration-required"))
	e.Echo = wire.New(wire.NSPubSub, "pubsub").Add(
		wire.New(wire.NSPubSub, "subscribe", "jid", subscriber.String(), "node", node),
		wire.New(wire.NSPubSub, "options", "jid", subscriber.String(), "node", node).Add(form.Element()))
	return e
}

// Verb says what a [Request] asks for. It is the name of the request's element.
type Verb string

// The verbs. Only the first two are in the XEP.
const (
	Retract Verb = "retract" // delete the job
	Unlock  Verb = "unlock"  // give it back
	Extend  Verb = "extend"  // renew its lock
	Revive  Verb = "revive"  // as the owner, make it wait again with no failures
	Cancel  Verb = "cancel"  // as the owner, delete it
)

func verbs() []Verb { return []Verb{Retract, Unlock, Extend, Revive, Cancel} }

func (v Verb) space() string {
	switch v {
	case Retract:
		return wire.NSPubSub
	case Unlock:
		return NS
	}
	return wire.NSPubSubX
}

// Request asks for something to be done to jobs: to all of them, or to none.
type Request struct {
	// Verb says what.
	Verb Verb
	// Node names the queue, and IDs the jobs.
	Node string
	IDs  []string
	// Attempt, unless zero, is the delivery that the sender means.
	Attempt int
}

// Element encodes the request as a <pubsub/>.
func (r Request) Element() *wire.Element {
	verb := wire.New(r.Verb.space(), string(r.Verb), "node", r.Node)
	for _, id := range r.IDs {
		verb.Add(wire.New(verb.Space, "item", "id", id))
	}
	return wire.New(wire.NSPubSub, "pubsub").Add(verb, attemptElement(r.Attempt, 0))
}

// DecodeRequest reads the request in a <pubsub/>. If there is none its Verb is empty.
// The error is a [*wire.Error].
func DecodeRequest(pubsub *wire.Element) (r Request, err error) {
	for el := range pubsub.Elements() {
		for _, v := range verbs() {
			if !el.Is(v.space(), string(v)) {
				continue
			}
			if r.Verb != "" {
				return Request{}, badRequest("", "<%s/> cannot follow <%s/> in one request", v, r.Verb)
			}
			r = Request{Verb: v, Node: el.Attr("node")}
			if r.IDs, err = decodeIDs(el); err != nil {
				return Request{}, err
			}
		}
	}
	if r.Verb == "" {
		return Request{}, nil
	}
	if r.Node == "" {
		return Request{}, badRequest("nodeid-required", "the request names no node")
	}
	if r.Attempt, _, err = decodeAttempt(pubsub.Child(wire.NSPubSubX, "attempt")); err != nil {
		return Request{}, err
	}
	return r, nil
}

func decodeIDs(verb *wire.Element) (ids []string, _ error) {
	seen := map[string]bool{}
	for el := range verb.Elements() {
		if !el.Is(verb.Space, "item") && !el.Is(wire.NSPubSub, "item") {
			continue
		}
		id := el.Attr("id")
		if seen[id] && id != "" {
			return nil, badRequest("", "the item id %.64q is given twice", id)
		}
		seen[id], ids = true, append(ids, id)
	}
	if len(ids) == 0 || seen[""] {
		return nil, badRequest("item-required", "the request needs an item with an id")
	}
	return ids, nil
}

// NoticeKind says what a [Notice] tells a worker.
type NoticeKind int

// The kinds of [Notice].
const (
	Delivered NoticeKind = iota + 1 // the job is the worker's
	Deleted                         // the worker's delete took effect
	Unlocked                        // the job is the worker's no longer
)

// Notice is an event about one job, for one worker.
type Notice struct {
	// Kind says what happened.
	Kind NoticeKind
	// Node names the queue.
	Node string
	// Item is the job; unless it is being delivered, it has only an ID.
	Item client.Item
	// Attempt is the number of the delivery, or zero from a service that gives none.
	Attempt int
	// LockTimeout is how long a delivered job's lock lasts, or zero if not known.
	LockTimeout time.Duration
}

// Payload encodes the notice as the children of a message.
func (n Notice) Payload() []wire.Content {
	var el *wire.Element
	switch n.Kind {
	case Delivered:
		el = wire.New(wire.NSEvent, "item", "id", n.Item.ID, "publisher", n.Item.Publisher.String()).Add(n.Item.Payload)
	case Deleted:
		el = wire.New(wire.NSEvent, "retract", "id", n.Item.ID)
	default:
		el = wire.New(NS, "unlock", "id", n.Item.ID)
	}
	event := wire.New(wire.NSEvent, "event").Add(wire.New(wire.NSEvent, "items", "node", n.Node).Add(el))
	if n.Attempt == 0 {
		return []wire.Content{event}
	}
	return []wire.Content{event, attemptElement(n.Attempt, n.LockTimeout)}
}

// DecodeNotices reads the notices in a message, if it has any. Anyone can send one,
// so check the sender.
func DecodeNotices(st wire.Stanza) ([]Notice, error) {
	items := st.Child(wire.NSEvent, "event").Child(wire.NSEvent, "items")
	if st.Kind != wire.Message || st.Type == wire.TypeError || items == nil {
		return nil, nil
	}
	attempt, timeout, err := decodeAttempt(st.Child(wire.NSPubSubX, "attempt"))
	if err != nil {
		return nil, err
	}
	var notices []Notice
	for el := range items.Elements() {
		n := Notice{Node: items.Attr("node"), Item: client.Item{ID: el.Attr("id")}, Attempt: attempt, LockTimeout: timeout}
		switch {
		case el.Is(wire.NSEvent, "item"):
			n.Kind, n.Item = Delivered, client.DecodeItem(el)
		case el.Is(wire.NSEvent, "retract"):
			n.Kind = Deleted
		case el.Is(NS, "unlock"), el.Is(nsExample, "unlock"):
			n.Kind = Unlocked
		default:
			continue
		}
		if n.Item.ID == "" {
			return nil, badRequest("", "<%s/> in an event needs an id", el.Name)
		}
		notices = append(notices, n)
	}
	return notices, nil
}

// attemptElement returns an <attempt/>, or nil for the number zero.
func attemptElement(number int, timeout time.Duration) *wire.Element {
	if number == 0 {
		return nil
	}
	var lasts string
	if timeout > 0 {
		lasts = strconv.FormatInt(seconds(timeout), 10)
	}
	return wire.New(wire.NSPubSubX, "attempt", "number", strconv.Itoa(number), "timeout", lasts)
}

// decodeAttempt reads an <attempt/>, which may be nil.
func decodeAttempt(el *wire.Element) (number int, timeout time.Duration, err error) {
	if el == nil {
		return 0, 0, nil
	}
	if number, err = count(el, "number"); err != nil || number == 0 {
		return 0, 0, badRequest("", "an attempt needs a number above zero, not %.64q", el.Attr("number"))
	}
	s, err := count(el, "timeout")
	return number, time.Duration(min(s, maxSeconds)) * time.Second, err
}

// count reads an attribute that is a whole number; absent is zero.
func count(el *wire.Element, name string) (int, error) {
	text, ok := el.Lookup(name)
	if !ok {
		return 0, nil
	}
	n, err := strconv.Atoi(strings.TrimSpace(text))
	if err != nil || n < 0 {
		return 0, badRequest("", "%s must be a whole number, not %.64q", name, text)
	}
	return n, nil
}

// badRequest makes that error, with one of XEP-0060's conditions unless app is empty.
func badRequest(app, format string, args ...any) *wire.Error {
	e := wire.NewError(wire.Modify, wire.BadRequest, fmt.Sprintf(format, args...))
	if app != "" {
		e.App = []*wire.Element{wire.New(wire.NSErrors, app)}
	}
	return e
}
