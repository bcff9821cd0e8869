package pubsub

import (
	"context"
	"encoding/xml"
	"errors"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	nsCommands = "http://jabber.org/protocol/commands"
	nsPing     = "urn:xmpp:ping"
)

type handleFunc = func(*Tx, Request) (*wire.Element, error)

// verb is one of the service's own requests.
type verb struct {
	get, set handleFunc
	// prepare, if given, returns set. It does the work that needs no node before the
	// request waits for its turn, and says how many bytes that has taken.
	prepare func(*wire.Element, *Limits) (set handleFunc, size int)
	// root says that a set is likely to write the root as well as its node.
	root bool
}

func coreVerbs() map[claim]verb {
	in := func(space, name string) claim {
		return claim{xml.Name{Space: space, Local: "pubsub"}, xml.Name{Space: space, Local: name}}
	}
	whole := func(space, name string) claim { return claim{payload: xml.Name{Space: space, Local: name}} }
	return map[claim]verb{
		in(wire.NSPubSub, "create"):        {set: handleCreate, root: true},
		in(wire.NSPubSub, "publish"):       {prepare: readPublish},
		in(wire.NSPubSub, "retract"):       {set: handleRetract},
		in(wire.NSPubSub, "items"):         {get: handleItems},
		in(wire.NSPubSub, "subscribe"):     {set: handleSubscribe, root: true},
		in(wire.NSPubSub, "unsubscribe"):   {set: handleUnsubscribe, root: true},
		in(wire.NSPubSub, "options"):       {get: handleGetOptions, set: handleSetOptions},
		in(wire.NSPubSub, "default"):       {get: handleDefaultOptions},
		in(wire.NSPubSub, "subscriptions"): {get: handleOwnSubscriptions},
		in(wire.NSPubSub, "affiliations"):  {get: handleOwnAffiliations},
		in(wire.NSOwner, "configure"):      {get: handleGetConfig, set: handleSetConfig, root: true},
		in(wire.NSOwner, "default"):        {get: handleDefaultConfig},
		in(wire.NSOwner, "delete"):         {set: handleDelete, root: true},
		in(wire.NSOwner, "purge"):          {set: handlePurge},
		in(wire.NSOwner, "subscriptions"):  {get: handleGetSubscriptions, set: handleSetSubscriptions, root: true},
		in(wire.NSOwner, "affiliations"):   {get: handleGetAffiliations, set: handleSetAffiliations, root: true},
		whole(wire.NSDiscoInfo, "query"):   {get: handleDiscoInfo},
		whole(wire.NSDiscoItems, "query"):  {get: handleDiscoItems},
		whole(nsCommands, "command"):       {set: handleCommand},
		whole(nsPing, "ping"):              {get: func(*Tx, Request) (*wire.Element, error) { return nil, nil }},
	}
}

// plan turns a stanza into a job, or into nil if there is nothing to do.
func (s *Service) plan(ctx context.Context, st wire.Stanza, size int) *job {
	if st.Kind == wire.IQ && (st.Type == wire.TypeResult || st.Type == wire.TypeError) {
		for i := range s.extensions {
			if hook := s.extensions[i].Reply; hook != nil {
				s.guard("reply", func() { hook(st) })
			}
		}
		return nil
	}
	j := &job{op: string(st.Kind), key: NodeKey{Service: st.To}}
	err := s.checkEnvelope(st, size)
	switch {
	case st.Kind == wire.IQ:
		if err == nil {
			err = protect(func() error { return s.planRequest(j, st) })
		}
	case st.Kind == wire.Message && st.Type != wire.TypeError:
		if !isApproval(st) {
			return nil
		}
		if err == nil {
			j.run, j.needs.Write = func(root *Tx) error { return handleApproval(root, st) }, true
		}
	case err != nil:
	case st.Kind == wire.Message:
		// An entity that cannot be reached bounces every event, and each bounce visits all its subscriptions.
		j.needs.Repeat = string(st.Err().Condition)
		j.run = planBounce(st)
	case st.Kind == wire.Presence:
		j.run = s.planPresence(ctx, st)
	}
	if err != nil && st.Kind != wire.Presence && st.Type != wire.TypeError {
		// Queued all the same, so that the sender's answers stay in order.
		j.key, j.needs.Keys, j.needs.Write = NodeKey{Service: st.To.Domain()}, nil, false
		j.run = func(*Tx) error { return err }
		return j
	}
	if j.run == nil {
		return nil
	}
	if j.needs.Keys == nil {
		j.needs.Keys = []NodeKey{j.key}
	}
	return j
}

func (s *Service) checkEnvelope(st wire.Stanza, size int) error {
	switch {
	case !st.To.IsBare() || (st.To.Local() != "" && !s.pep):
		return wire.NewError(wire.Cancel, wire.ServiceUnavailable, "there is no service at this address")
	case size > s.limits.StanzaSize:
		return errLimit("the size of a stanza in bytes", s.limits.StanzaSize)
	case len(st.From.String()) > maxAddress || len(st.To.String()) > maxAddress:
		return errLimit("the length of an address", maxAddress)
	}
	for el := range st.Elements() {
		if 1+el.Depth() > s.limits.Depth {
			return errLimit("the depth of nesting", s.limits.Depth)
		}
	}
	return nil
}

// candidate is a handler with the element that it claimed.
type candidate struct {
	handle  handleFunc
	element *wire.Element
}

// request is an IQ with the handlers that may take it.
type request struct {
	Request
	candidates []candidate
	room       [2]candidate
}

// planRequest finds an IQ's handlers and the nodes that it is expected to need.
func (s *Service) planRequest(j *job, st wire.Stanza) error {
	req, children := &request{Request: Request{Stanza: st}}, 0
	for el := range st.Elements() {
		req.Payload = el
		children++
	}
	if !st.IsRequest() || children != 1 {
		return errBadRequest("", "an IQ request is a get or a set with one child")
	}
	var err error
	if req.Payload, err = s.withOwnVerb(req.Payload); err != nil {
		return err
	}
	payload := nameOf(req.Payload)
	own, element, err := s.findVerb(req.Payload)
	if err != nil {
		return err
	}

	candidates := req.room[:0]
	var nodes []string
	consider := func(c claim, el *wire.Element) {
		if h, ok := s.handlers[c]; ok {
			if candidates = append(candidates, candidate{h.Handle, el}); len(candidates) == 1 && h.Nodes != nil {
				nodes = h.Nodes(Request{Stanza: st, Payload: req.Payload, Element: el})
			}
		}
	}
	if len(s.handlers) > 0 {
		for el := range req.Payload.Elements() {
			consider(claim{payload, nameOf(el)}, el)
		}
		consider(claim{payload: payload}, req.Payload)
	}
	switch {
	case element != nil:
		if own.prepare != nil {
			own.set, j.prepared = own.prepare(element, &s.limits)
		}
		if st.Type == wire.TypeSet && own.set != nil {
			if err := s.checkShape(req.Payload, element); err != nil {
				own.set = func(*Tx, Request) (*wire.Element, error) { return nil, err }
			}
		}
		candidates = append(candidates, candidate{own.handler(st.Type, element.Name), element})
	case len(candidates) > 0:
		element = candidates[0].element
	default:
		return errUnknown(req.Payload)
	}

	j.op, j.needs.Write = opName(element), st.Type == wire.TypeSet
	if len(nodes) == 0 {
		nodes = []string{requestNode(element)}
	}
	if own.root && j.needs.Write {
		nodes = append(nodes, "")
	}
	if err := s.setNodes(j, nodes); err != nil {
		return err
	}
	req.candidates, j.run = candidates, req.serve
	return nil
}

func (s *Service) setNodes(j *job, nodes []string) error {
	if len(nodes) > s.limits.ItemsPerRequest+1 {
		return errLimit("the number of items per request", s.limits.ItemsPerRequest)
	}
	j.needs.Keys = make([]NodeKey, len(nodes))
	for i, name := range nodes {
		if len(name) > maxAddress {
			return errLimit("the length of a node name", s.limits.NameLength)
		}
		j.needs.Keys[i] = NodeKey{j.key.Service, name}
	}
	j.key = j.needs.Keys[0]
	return nil
}

// findVerb returns the service's own verb in a payload, and its element, if any.
func (s *Service) findVerb(payload *wire.Element) (found verb, element *wire.Element, err error) {
	if v, ok := s.verbs[claim{payload: nameOf(payload)}]; ok {
		return v, payload, nil
	}
	for el := range payload.Elements() {
		v, ok := s.verbs[claim{nameOf(payload), nameOf(el)}]
		switch {
		case !ok:
		case element == nil:
			found, element = v, el
		case element.Name != "subscribe" || el.Name != "options":
			return verb{}, nil, errBadRequest("", "<%s/> cannot follow <%s/> in one request", el.Name, element.Name)
		}
	}
	return found, element, nil
}

func (v verb) handler(iqType, name string) handleFunc {
	handle := v.get
	if iqType == wire.TypeSet {
		handle = v.set
	}
	if handle != nil {
		return handle
	}
	return func(*Tx, Request) (*wire.Element, error) {
		return nil, errBadRequest("", "<%s/> cannot be sent in an IQ of type %s", name, iqType)
	}
}

// requestNode returns the node that a verb works on.
func requestNode(verb *wire.Element) string {
	name := verb.Attr("node")
	switch {
	case verb.Is(nsCommands, "command"):
		return ""
	case name == "" && verb.Is(wire.NSPubSub, "create"):
		return generateID()
	}
	return name
}

// opName names a request for the [Observer].
func opName(verb *wire.Element) string {
	switch verb.Space {
	case wire.NSDiscoInfo:
		return "disco#info"
	case wire.NSDiscoItems:
		return "disco#items"
	}
	return verb.Name
}

// serve gives a request to the first handler that takes it.
func (req *request) serve(tx *Tx) error {
	for _, c := range req.candidates {
		req.Element = c.element
		result, err := c.handle(tx, req.Request)
		if errors.Is(err, ErrPass) {
			continue
		}
		if j := tx.batch.job; errors.Is(err, ErrAgain) {
			j.rest, j.restKeys, j.restReads = j.run, j.needs.Keys, req.Stanza.Type == wire.TypeGet
			return nil
		}
		if err != nil {
			return err
		}
		size, err := tx.resultSize(result)
		if err != nil {
			return err
		}
		tx.batch.job.result, tx.batch.job.resultSize = result, size
		return nil
	}
	return errUnknown(req.Payload)
}

func errUnknown(payload *wire.Element) error {
	if payload.Is(wire.NSPubSub, "pubsub") || payload.Is(wire.NSOwner, "pubsub") {
		for el := range payload.Elements() {
			return refuse(wire.Cancel, wire.FeatureNotImplemented, "", "this service has no request %.64q", el.Name)
		}
		return errBadRequest("", "<pubsub/> is empty")
	}
	return refuse(wire.Cancel, wire.ServiceUnavailable, "", "this service does not answer requests in %.128q", payload.Space)
}

func nameOf(el *wire.Element) xml.Name { return xml.Name{Space: el.Space, Local: el.Name} }

// envelope wraps children in <pubsub/>.
func envelope(space string, children ...wire.Content) *wire.Element {
	return wire.New(space, "pubsub").Add(children...)
}
