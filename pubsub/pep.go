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

// RosterChanged tells the service that a contact's subscription to an account's
// presence, or its groups, have changed. Call it once [Rosters] gives the new answer;
// was is the contact's entry in the old one, or nil if it had none.
//
// On the account's nodes, it ends the contact's subscriptions that have lost access,
// and sends the last items that the contact has gained (XEP-0163 §7.1). It waits for
// the commit. Access follows the roster even without it.
func (s *Service) RosterChanged(ctx context.Context, account, contact wire.JID, was *Contact) error {
	return s.Update(ctx, NodeKey{Service: account.Bare()}, func(root *Tx) error {
		if root.Len() == 0 {
			return nil
		}
		root.ResetHistory() // the contact may now discover other nodes
		names := root.subscribedNodes(contact)
		interested := map[string][]wire.JID{}
		for _, r := range root.account(root.key.Service).online {
			if r.JID.Bare() == contact.Bare() {
				for _, name := range r.nodes() {
					names, interested[name] = append(names, name), append(interested[name], r.JID)
				}
			}
		}
		slices.Sort(names)
		return root.eachNode(slices.Compact(names), func(node *Tx) error {
			return node.reviewContact(contact, was, interested[node.key.Node])
		})
	})
}

// reviewContact is [Service.RosterChanged] for one node.
func (tx *Tx) reviewContact(contact wire.JID, was *Contact, interested []wire.JID) error {
	cfg := tx.Config()
	if !tx.exists || !cfg.followsRoster() || tx.standing(contact) != None {
		return nil
	}
	if err := tx.reviewEntity(contact); err != nil {
		return err
	}
	if cfg.sendLast == sendNever || (was != nil && cfg.admits(*was)) {
		return nil
	}
	for _, resource := range interested {
		if tx.wantsImplicitly(resource) {
			tx.sendLastItem(resource)
		}
	}
	return nil
}

// admits says whether the presence or roster model lets a contact in.
func (c *Config) admits(contact Contact) bool {
	allowed := func(group string) bool { return slices.Contains(c.rosterGroups, group) }
	return c.AccessModel == AccessPresence || slices.ContainsFunc(contact.Groups, allowed)
}

// nodes returns Notify in order, without repeats and what cannot name a node.
func (r Resource) nodes() []string {
	nodes := slices.Compact(slices.Sorted(slices.Values(r.Notify)))
	return slices.DeleteFunc(nodes, func(node string) bool { return node == "" || len(node) > maxAddress })
}

// account is what the host said of an account, before the transaction began.
type account struct {
	contacts map[wire.JID]Contact
	online   []Resource
	err      error
}

// personal says whether the node is an account's.
func (tx *Tx) personal() bool { return tx.key.Service.Local() != "" }

// maxLacking is how often one run may miss an account before it is cut short.
const maxLacking = 256

// account returns what is known of an account, or has the job run again with it. This
// run goes on, to find the other accounts that it lacks.
func (tx *Tx) account(jid wire.JID) *account {
	b := tx.batch
	a := b.job.accounts[jid]
	switch {
	case a == nil:
		b.job.want(jid)
		if b.lacking++; b.lacking >= maxLacking {
			b.fail(errRerun)
		}
		return &account{}
	case a.err != nil:
		b.check(a.err)
	}
	return a
}

func (j *job) want(jid wire.JID) {
	if j.accounts == nil {
		j.accounts = map[wire.JID]*account{}
	}
	if _, wanted := j.accounts[jid]; !wanted {
		j.accounts[jid] = nil
	}
}

// lookUpAccounts asks the host about the accounts that jobs want, once for each.
func (s *Service) lookUpAccounts(ctx context.Context, jobs []*job) {
	known := map[wire.JID]*account{}
	for _, j := range jobs {
		if j.needs.Write && j.key.Service.Local() != "" {
			j.want(j.key.Service) // for its notifications
		}
		for jid, has := range j.accounts {
			if has != nil {
				continue // asked since the job was accepted, which is recent enough
			}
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
	if tx.state.Subscribers > 0 {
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

// replyTo names who is to get replies to an event, in XEP-0033's form.
func replyTo(jids ...wire.JID) *wire.Element {
	const ns = "http://jabber.org/protocol/address"
	addresses := wire.New(ns, "addresses")
	for _, jid := range jids {
		addresses.Add(wire.New(ns, "address", "type", "replyto", "jid", jid.String()))
	}
	return addresses
}
