package seams

import (
	"maps"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// The incidents.

type pause struct{ For time.Duration }

func (a pause) occur(*world) input { return input{pause: a.For} }

type restart setup

func (a restart) occur(w *world) input {
	old, now := w.setup, setup(a)
	w.setup = now
	rules := old.has("gap") != now.has("gap") || old.has("queue") != now.has("queue") || !slices.Equal(old.Admins, now.Admins)
	for _, l := range w.links {
		l.close()
	}
	for _, n := range w.nodes {
		n.unsettled = n.unsettled || !now.has("queue")
		if rules {
			w.disturb(n)
			n.changeUnnoticed()
		}
	}
	return input{restart: &now}
}

// befriend puts a contact into a group of an account's roster, or with no group takes it out.
type befriend struct {
	Account, Contact wire.JID
	Group            string
}

func (a befriend) occur(w *world) input {
	contacts := slices.DeleteFunc(slices.Clone(w.rosters[a.Account]), func(c pubsub.Contact) bool { return c.JID == a.Contact })
	if a.Group != "" {
		contacts = append(contacts, pubsub.Contact{JID: a.Contact, Groups: []string{a.Group}})
	}
	next := rosters{}
	maps.Copy(next, w.rosters)
	next[a.Account], w.rosters = contacts, next
	for _, n := range w.nodes {
		if n.followsRoster() {
			n.changeUnnoticed()
		}
	}
	return input{rosters: next}
}
