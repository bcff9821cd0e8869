package pubsub

import (
	"context"
	"fmt"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Rosters is what the presence and roster access models need from a host.
//
// It is asked outside transactions, each time a request needs it, and other
// requests wait meanwhile. It may call [Service.View], but no other method.
type Rosters interface {
	// Contacts returns those who are subscribed to an account's presence
	// (subscription "from" or "both"); nobody for an account that is not the host's.
	Contacts(ctx context.Context, account wire.JID) ([]Contact, error)
}

// Contact is an entry in a roster.
type Contact struct {
	// JID is bare.
	JID wire.JID
	// Groups are the roster groups that it is in.
	Groups []string
}

// Presences is what implicit subscriptions need from a host. It is asked as
// [Rosters] is, and also from within [Service.Handle].
//
// To have last items sent, the host hands the service a resource's presence, once
// addressed to each account that receives it and to its own, as soon as its entity
// capabilities are known. Only new interests cause anything to be sent.
type Presences interface {
	// Online returns the available resources whose presence an account receives,
	// its own included, leaving out any that the account has blocked.
	Online(ctx context.Context, account wire.JID) ([]Resource, error)
}

// Resource is an available full JID.
type Resource struct {
	// JID is full.
	JID wire.JID
	// Notify holds the nodes for which it advertises a "+notify" feature, without
	// that suffix.
	Notify []string
}

// account is what the host said of an account, before the transaction began.
type account struct {
	contacts map[wire.JID]Contact
	online   []Resource
	err      error
}

// personal says whether the node is an account's.
func (tx *Tx) personal() bool { return tx.key.Service.Local() != "" }

// account returns what is known of an account, or has the job run again with it.
func (tx *Tx) account(jid wire.JID) *account {
	j := tx.batch.job
	a := j.accounts[jid]
	switch {
	case a == nil:
		j.want(jid)
		tx.batch.fail(errRerun)
		return &account{}
	case a.err != nil:
		tx.batch.check(a.err)
	}
	return a
}

func (j *job) want(jid wire.JID) {
	if j.accounts == nil {
		j.accounts = map[wire.JID]*account{}
	}
	j.accounts[jid] = nil
}

// lookUpAccounts asks the host about the accounts that jobs want, once for each.
func (s *Service) lookUpAccounts(ctx context.Context, jobs []*job) {
	known := map[wire.JID]*account{}
	for _, j := range jobs {
		if j.write && j.key.Service.Local() != "" {
			j.want(j.key.Service) // for its notifications
		}
		for jid := range j.accounts {
			if known[jid] == nil {
				a := new(account)
				a.err = protect(func() error { return s.lookUp(ctx, jid, a) })
				known[jid] = a
			}
			j.accounts[jid] = known[jid]
		}
	}
}

func (s *Service) lookUp(ctx context.Context, jid wire.JID, a *account) (err error) {
	if !jid.IsBare() {
		return nil
	}
	if s.rosters != nil {
		contacts, err := s.rosters.Contacts(ctx, jid)
		if err != nil {
			return fmt.Errorf("roster of %s: %w", jid, err)
		}
		a.contacts = make(map[wire.JID]Contact, len(contacts))
		for _, c := range contacts {
			a.contacts[c.JID.Bare()] = c
		}
	}
	if s.presences != nil {
		if a.online, err = s.presences.Online(ctx, jid); err != nil {
			return fmt.Errorf("presences of %s: %w", jid, err)
		}
	}
	return nil
}

// withInterested adds to an account's explicit subscribers the resources that asked
// for the node and may read it. Such resources take the place of their bare JID.
func (tx *Tx) withInterested(subscribers []wire.JID) []wire.JID {
	var to []wire.JID
	served := map[wire.JID]bool{}
	for _, r := range tx.account(tx.key.Service).online {
		if !served[r.JID] && slices.Contains(r.Notify, tx.key.Node) && tx.wantsImplicitly(r.JID) {
			to = append(to, r.JID)
			served[r.JID], served[r.JID.Bare()] = true, true
		}
	}
	for _, jid := range subscribers {
		if !served[jid] {
			to = append(to, jid)
		}
	}
	return to
}

// wantsImplicitly says whether an interested resource is notified: it must have
// access, and must not have switched delivery off.
func (tx *Tx) wantsImplicitly(resource wire.JID) bool {
	if tx.state.subscribers > 0 {
		for _, jid := range []wire.JID{resource, resource.Bare()} {
			if sub, ok := tx.Subscription(jid); ok && !sub.Pending && !sub.Receives() {
				return false
			}
		}
	}
	return tx.Authorize(resource, ActionRetrieve) == nil
}

// splitContacts parts those who see the account's presence from those who do not.
func (tx *Tx) splitContacts(jids []wire.JID) (contacts, others []wire.JID) {
	a := tx.account(tx.key.Service)
	for _, jid := range jids {
		if _, ok := a.contacts[jid.Bare()]; ok || jid.Bare() == tx.key.Service {
			contacts = append(contacts, jid)
		} else {
			others = append(others, jid)
		}
	}
	return contacts, others
}

// replyTo names the resource that published, in XEP-0033's form.
func replyTo(publisher wire.JID) *wire.Element {
	const ns = "http://jabber.org/protocol/address"
	return wire.New(ns, "addresses").Add(wire.New(ns, "address", "type", "replyto", "jid", publisher.String()))
}
