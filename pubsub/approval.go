package pubsub

import (
	"fmt"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	fieldNode       = "pubsub#node"
	fieldSubscriber = "pubsub#subscriber_jid"
	fieldAllow      = "pubsub#allow"

	commandPending = wire.NSPubSub + "#get-pending"
	// maxPending is the most nodes offered, and requests resent, by one command.
	maxPending = 1000
)

// askApproval sends owners the form for a pending subscription. It is a normal
// message, so that servers keep it for an owner who is offline.
func (tx *Tx) askApproval(subscriber wire.JID, owners []wire.JID) {
	form := &wire.Form{Type: wire.FormForm, Namespace: formApproval, Title: "Subscription request", Fields: []wire.Field{
		{Var: fieldNode, Type: wire.FieldText, Label: "Node", Values: []string{tx.key.Node}},
		{Var: fieldSubscriber, Type: wire.FieldJID, Label: "Subscriber", Values: []string{subscriber.String()}},
		{Var: fieldAllow, Type: wire.FieldBoolean, Label: "Allow the subscription", Values: []string{"false"}},
	}}
	if len(owners) > 0 {
		tx.deliver(wire.Stanza{Kind: wire.Message, From: tx.key.Service, Payload: []wire.Content{form.Element().Raw()}}, owners)
	}
}

// isApproval says whether a message is an owner's answer to askApproval. A client that sends back
// only what the owner filled in leaves out the FORM_TYPE.
func isApproval(st wire.Stanza) bool {
	x := st.Child(wire.NSData, "x")
	if x.Attr("type") != string(wire.FormSubmit) {
		return false
	}
	decides := false
	for field := range x.All(wire.NSData, "field") {
		if value := strings.TrimSpace(field.Child(wire.NSData, "value").Text()); field.Attr("var") == "FORM_TYPE" && value != "" {
			return value == formApproval
		}
		decides = decides || field.Attr("var") == fieldAllow
	}
	return decides
}

func handleApproval(root *Tx, st wire.Stanza) error {
	answer, err := submitted(wire.New(wire.NSClient, "message").Add(st.Payload...), formApproval)
	if err != nil {
		return err
	}
	tx := root.Node(answer.Get(fieldNode))
	if !tx.need(true) {
		return tx.batch.err
	}
	if err := tx.Authorize(st.From, ActionManage); err != nil {
		return err
	}
	jid, err := tx.svc.addresses.ParseJID(strings.TrimSpace(answer.Get(fieldSubscriber)))
	if err != nil {
		return errBadRequest("invalid-jid", "%s must be a JID", fieldSubscriber)
	}
	allow, err := wire.ParseBool(answer.Get(fieldAllow))
	if err != nil {
		return errBadRequest("", "%s must be true or false", fieldAllow)
	}
	if sub, _ := tx.Subscription(jid); !sub.Pending {
		return refuse(wire.Cancel, wire.UnexpectedRequest, "", "that subscription is not pending")
	}
	c := &Change{Kind: Unsubscribe, Actor: st.From, Subscription: Subscription{JID: jid}}
	if allow {
		c.Kind, c.Amends = Subscribe, true
	}
	return tx.Submit(c)
}

// handleCommand serves the one ad-hoc command, get-pending. It keeps no session: the
// submitted form says all that the second step needs.
func handleCommand(root *Tx, req Request) (*wire.Element, error) {
	if req.Element.Attr("node") != commandPending {
		return nil, wire.NewError(wire.Cancel, wire.ItemNotFound, "there is no such command")
	}
	session := req.Element.Attr("sessionid")
	if session == "" {
		session = generateID()
	}
	reply := func(status string) *wire.Element {
		return wire.New(nsCommands, "command", "node", commandPending, "sessionid", session, "status", status)
	}
	switch action, given := req.Element.Lookup("action"); {
	case action == "cancel":
		return reply("canceled"), nil
	case given && !slices.Contains([]string{"execute", "next", "prev", "complete"}, action):
		return nil, wire.NewError(wire.Modify, wire.BadRequest, fmt.Sprintf("%.64q is not an action", action), wire.New(nsCommands, "malformed-action"))
	}
	chosen, err := submitted(req.Element, formApproval)
	if err != nil {
		return nil, err
	}
	if chosen != nil {
		return reply("completed"), root.Node(chosen.Get(fieldNode)).resendPending(req.Stanza.From)
	}
	owner, nodes := root.awaitingApproval(req.Stanza.From)
	if !owner {
		return nil, refuse(wire.Cancel, wire.Forbidden, "", "you own no node here")
	}
	return root.Fit(len(nodes), func(n int) *wire.Element {
		form := &wire.Form{Type: wire.FormForm, Namespace: formApproval, Fields: []wire.Field{
			{Var: fieldNode, Type: wire.FieldList, Label: "Node", Options: nodes[:n]},
		}}
		return reply("executing").Add(form.Element())
	})
}

// awaitingApproval says whether an entity owns any node, and which of its nodes can
// have pending subscriptions.
func (tx *Tx) awaitingApproval(entity wire.JID) (owner bool, nodes []string) {
	for _, value := range tx.space(record.Affiliated).Scan(tx.indexRange(entity)) {
		if m := record.DecodeMembership(value); Affiliation(m.State) == Owner {
			owner = true
			if tx.Node(m.Node).Config().AccessModel == AccessAuthorize {
				if nodes = append(nodes, m.Node); len(nodes) == maxPending {
					break
				}
			}
		}
	}
	return owner || tx.admin(entity), nodes
}

func (tx *Tx) resendPending(owner wire.JID) error {
	if err := tx.Authorize(owner, ActionManage); err != nil {
		return err
	}
	sent := 0
	for sub := range tx.Subscriptions() {
		if sub.Pending {
			tx.askApproval(sub.JID, []wire.JID{owner})
			if sent++; sent == maxPending {
				break
			}
		}
	}
	return nil
}
