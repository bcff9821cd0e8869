package seq

import (
	"crypto/rand"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// AnswerRoster answers a client's roster get from a host's own roster, with <seq/>,
// ver or neither, as the client asks. It returns the result and any interim pushes,
// and the way in which to write this client's later pushes: see [RosterPush].
//
// The host has checked that the roster is the sender's. It sends these stanzas in
// order, and before the push of any later change. An error that is not the roster's
// matches [wire.BadRequest].
func AnswerRoster(get wire.Stanza, roster Set[RosterItem]) ([]wire.Stanza, Versioning, error) {
	from, v, err := DecodeRosterRequest(get.First())
	if err != nil {
		return nil, v, err
	}
	a, err := Decide(roster, from, Terms[RosterItem]{
		Size: func(c Change[RosterItem]) int { return childSize(rosterElement(c)) },
		PushSize: func(c Change[RosterItem]) int {
			return RosterPush(get.From, v, Push[RosterItem]{Change: c, Since: c.Num}).Size()
		},
	})
	if err != nil {
		return nil, v, err
	}
	stanzas := []wire.Stanza{get.Result(EncodeRosterResult(v, a))}
	for _, p := range a.Pushes() {
		stanzas = append(stanzas, RosterPush(get.From, v, p))
	}
	return stanzas, v, nil
}

// RosterPush returns the IQ that tells a resource of a change to its account's
// roster. Since is the roster's number before the change.
func RosterPush(to wire.JID, v Versioning, p Push[RosterItem]) wire.Stanza {
	return wire.Stanza{
		Kind: wire.IQ, Type: wire.TypeSet, ID: rand.Text(), From: to.Bare(), To: to,
		Payload: []wire.Content{EncodeRosterPush(v, p)},
	}
}
