package seq

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// RosterItem is a contact in a roster (RFC 6121 §2.1.2). Its [Change.ID] is its JID.
type RosterItem struct {
	// JID is the contact's address.
	JID wire.JID
	// Name and Groups are the account's own labels for the contact.
	Name   string
	Groups []string
	// To says that the account gets the contact's presence, and From the reverse.
	To, From bool
	// Ask says that the account has asked for To, and Approved that it has granted
	// From before being asked.
	Ask, Approved bool
}

const subscriptionRemove = "remove"

// subscriptionStates is indexed by To + 2*From.
var subscriptionStates = [...]string{"none", "to", "from", "both"}

func rosterElement(c Change[RosterItem]) *wire.Element {
	item := c.Value
	if c.Removed {
		return wire.New(NSRoster, "item", "jid", item.JID.String(), "subscription", subscriptionRemove)
	}
	state := 0
	if item.To {
		state++
	}
	if item.From {
		state += 2
	}
	el := wire.New(NSRoster, "item", "jid", item.JID.String(), "name", item.Name, "subscription", subscriptionStates[state])
	if item.Ask {
		el.Set("ask", "subscribe")
	}
	if item.Approved {
		el.Set("approved", "true")
	}
	for _, group := range item.Groups {
		el.Add(wire.New(NSRoster, "group").Add(wire.Text(group)))
	}
	return el
}

func decodeRosterItem(el *wire.Element) (Change[RosterItem], error) {
	jid, err := wire.AsRouted.ParseJID(el.Attr("jid"))
	if err != nil {
		return Change[RosterItem]{}, badRequest("the jid of a roster item is not an address: %.64q", el.Attr("jid"))
	}
	item := RosterItem{JID: jid}
	if el.Attr("subscription") == subscriptionRemove {
		return Change[RosterItem]{ID: jid.String(), Value: item, Removed: true}, nil
	}
	state := max(slices.Index(subscriptionStates[:], el.Attr("subscription")), 0)
	item.Name, item.To, item.From, item.Ask = el.Attr("name"), state&1 != 0, state&2 != 0, el.Attr("ask") == "subscribe"
	item.Approved, _ = wire.ParseBool(el.Attr("approved")) // false if absent
	for group := range el.All(NSRoster, "group") {
		item.Groups = append(item.Groups, group.Text())
	}
	return Change[RosterItem]{ID: jid.String(), Value: item}, nil
}

// DecodeRosterRequest reads the <query/> of a roster get: where the client's copy
// stands, and how it numbers it. If it uses both ways, <seq/> counts. A ver that is
// not a number is no copy. The error matches [wire.BadRequest].
func DecodeRosterRequest(query *wire.Element) (from Position, v Versioning, err error) {
	if !query.Is(NSRoster, "query") {
		return from, v, badRequest("the request is not for a roster")
	}
	from, v.Seq, err = DecodePosition(query)
	if _, v.Ver = query.Lookup("ver"); !v.Seq {
		from, _ = parsePosition(query.Attr("ver"))
	}
	if from.Cursor != 0 {
		from = Position{} // a roster has no pages
	}
	return from, v, err
}

// EncodeRosterResult returns the <query/> that answers a client which speaks v, or
// nil where the result is empty. Decide with neither Inline, Room nor Max.
func EncodeRosterResult(v Versioning, a Answer[RosterItem]) *wire.Element {
	if a.Kind == Unchanged || (a.Kind == Interim && !v.Seq) {
		return nil
	}
	query := wire.New(NSRoster, "query")
	if a.Kind == Complete {
		for _, c := range a.Changes {
			query.Add(rosterElement(c))
		}
		if v.Ver {
			query.Set("ver", a.Position.String())
		}
	}
	if v.Seq {
		a.mark(query)
	}
	return query
}

// DecodeRosterResult reads the payload of the result of a roster get with <seq/>,
// which is nil if the roster is unchanged. The error matches [wire.BadRequest].
func DecodeRosterResult(query *wire.Element) (Answer[RosterItem], error) {
	if query == nil {
		return Answer[RosterItem]{}, nil
	}
	if !query.Is(NSRoster, "query") {
		return Answer[RosterItem]{}, badRequest("the result is not a roster")
	}
	a, err := decodeMarks[RosterItem](query, Interim)
	for el := range query.All(NSRoster, "item") {
		c, bad := decodeRosterItem(el)
		a.Kind, a.Changes, err = Complete, append(a.Changes, c), cmp.Or(err, bad)
	}
	return a, err
}

// EncodeRosterPush returns the <query/> of a roster push for a client that speaks v.
func EncodeRosterPush(v Versioning, p Push[RosterItem]) *wire.Element {
	query := wire.New(NSRoster, "query").Add(rosterElement(p.Change))
	if v.Ver {
		query.Set("ver", strconv.FormatUint(p.Num, 10))
	}
	if v.Seq {
		query.Add(numElement(p.Num), sinceElement(p.Since, ""))
	}
	return query
}

// DecodeRosterPush reads the <query/> of a roster push, or of a client's roster set.
// Num is zero if it has no <seq/>. The error matches [wire.BadRequest].
func DecodeRosterPush(query *wire.Element) (p Push[RosterItem], err error) {
	items := slices.Collect(query.All(NSRoster, "item"))
	if !query.Is(NSRoster, "query") || len(items) != 1 {
		return p, badRequest("a roster set holds one item")
	}
	p.Change, err = decodeRosterItem(items[0])
	err = cmp.Or(err, p.decodeNumbers(query, query.Child(wire.NSPubSubX, "since")))
	return p, err
}
