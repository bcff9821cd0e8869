package seq

import (
	"context"
	"fmt"
	"hash/maphash"
	"iter"
	"slices"
	"sync"
	"sync/atomic"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// A roster is the node rosterName of the service ACCOUNT/rosterName, which no stanza
// can reach because it is a full JID. An item's id is the contact's JID, and its
// payload the roster <item/>.
const (
	rosterName = "roster"
	// spaceRequests has a key, and no value, for each JID in [RosterState.Requested].
	spaceRequests = "seq.requests"
)

const (
	rosterShards  = 64
	cachedRosters = 1024
)

// Rosters keeps a host's rosters in the store of a [pubsub.Service], answers requests
// for them and pushes their changes. It is a [pubsub.Rosters], and is safe for
// concurrent use. The rules of presence subscriptions stay with the host.
type Rosters struct {
	send     func(wire.Stanza)
	service  atomic.Pointer[pubsub.Service]
	ready    chan struct{}
	seed     maphash.Seed
	shards   [rosterShards]rosterShard
	contacts *lru.Cache[wire.JID, contactList]
}

// rosterShard keeps some accounts' results and pushes in the order of their numbers.
type rosterShard struct {
	sync.Mutex
	interested map[wire.JID]map[wire.JID]Versioning // by account, then by resource
}

// contactList is what [Rosters.Contacts] found at one revision.
type contactList struct {
	revision uint64
	contacts []pubsub.Contact
}

// RosterState is what an account keeps about one contact.
type RosterState struct {
	RosterItem
	// Listed says that the item is in the roster. If not, only its JID is kept.
	Listed bool
	// Requested says that the contact waits for an answer to its subscription
	// request, which the roster does not show.
	Requested bool
}

// NewRosters returns rosters whose results and pushes leave through send, which must
// not block or call them. Their methods wait for [Rosters.Use].
func NewRosters(send func(wire.Stanza)) *Rosters {
	r := &Rosters{send: send, ready: make(chan struct{}), seed: maphash.MakeSeed()}
	r.contacts, _ = lru.New[wire.JID, contactList](cachedRosters) // fails only for a size that is not positive
	for i := range r.shards {
		r.shards[i].interested = map[wire.JID]map[wire.JID]Versioning{}
	}
	return r
}

// Use names the service that stores the rosters. It is a step of its own so that the
// service can be made with [pubsub.WithRosters].
func (r *Rosters) Use(s *pubsub.Service) {
	if r.service.Swap(s) == nil {
		close(r.ready)
	}
}

// Answer answers a roster get from a resource of the host's, as [AnswerRoster] does,
// and pushes later changes to it until [Rosters.Leave]. After an error nothing was
// sent, and the host refuses the request.
func (r *Rosters) Answer(ctx context.Context, get wire.Stanza) error {
	account := get.From.Bare()
	shard := r.lock(account)
	defer shard.Unlock()
	var stanzas []wire.Stanza
	var v Versioning
	err := r.view(ctx, account, func(tx *pubsub.Tx) (err error) {
		stanzas, v, err = AnswerRoster(get, storedRoster{tx})
		return err
	})
	if err != nil {
		return err
	}
	if shard.interested[account] == nil {
		shard.interested[account] = map[wire.JID]Versioning{}
	}
	shard.interested[account][get.From] = v
	for _, st := range stanzas {
		r.send(st)
	}
	return nil
}

// Leave ends the pushes to a resource whose session has ended.
func (r *Rosters) Leave(resource wire.JID) {
	account := resource.Bare()
	shard := r.lock(account)
	defer shard.Unlock()
	if delete(shard.interested[account], resource); len(shard.interested[account]) == 0 {
		delete(shard.interested, account)
	}
}

// Update changes what an account keeps about a contact, and returns it as it was. If
// the roster then differs, it gets a new number and the change is pushed. Change
// runs inside a transaction, perhaps more than once, and must not block.
func (r *Rosters) Update(ctx context.Context, account, contact wire.JID, change func(*RosterState)) (before RosterState, err error) {
	s, key, err := r.node(ctx, account)
	if err != nil {
		return RosterState{}, err
	}
	if contact.IsZero() {
		return RosterState{}, badRequest("a roster item needs a JID")
	}
	shard := r.lock(account.Bare())
	defer shard.Unlock()
	var p Push[RosterItem]
	// Not abandoned with ctx: a change that is stored must be pushed.
	err = s.Update(context.WithoutCancel(ctx), key, func(tx *pubsub.Tx) (err error) {
		before, p, err = storedRoster{tx}.update(contact, change)
		return err
	})
	if err != nil {
		return RosterState{}, err
	}
	if p.Num != 0 {
		for resource, v := range shard.interested[account.Bare()] {
			r.send(RosterPush(resource, v, p))
		}
	}
	return before, nil
}

// States returns all that an account keeps: its roster, oldest change first, and
// then the requests of those who are not in it.
func (r *Rosters) States(ctx context.Context, account wire.JID) (states []RosterState, err error) {
	err = r.view(ctx, account, func(tx *pubsub.Tx) error {
		states = nil
		index := map[string]int{}
		for c, err := range (storedRoster{tx}).Entries(0) {
			if err != nil {
				return err
			}
			index[c.ID] = len(states)
			states = append(states, RosterState{RosterItem: c.Value, Listed: true})
		}
		for id := range tx.Space(spaceRequests).Scan(pubsub.RecordQuery{}) {
			if i, listed := index[id]; listed {
				states[i].Requested = true
			} else if jid, err := wire.AsRouted.ParseJID(id); err == nil {
				states = append(states, RosterState{RosterItem: RosterItem{JID: jid}, Requested: true})
			}
		}
		return nil
	})
	return states, err
}

// Contacts returns those who get an account's presence. The slice is shared.
func (r *Rosters) Contacts(ctx context.Context, account wire.JID) ([]pubsub.Contact, error) {
	var list contactList
	err := r.view(ctx, account, func(tx *pubsub.Tx) error {
		if list, _ = r.contacts.Get(account); list.revision == tx.Revision() {
			return nil
		}
		list = contactList{revision: tx.Revision()}
		for c, err := range (storedRoster{tx}).Entries(0) {
			if err != nil {
				return err
			}
			if c.Value.From {
				list.contacts = append(list.contacts, pubsub.Contact{JID: c.Value.JID, Groups: c.Value.Groups})
			}
		}
		return nil
	})
	if err != nil {
		return nil, err
	}
	r.contacts.Add(account, list)
	return list.contacts, nil
}

// Delete forgets the roster of an account that has been closed. It pushes nothing.
func (r *Rosters) Delete(ctx context.Context, account wire.JID) error {
	s, key, err := r.node(ctx, account)
	if err != nil {
		return err
	}
	return s.Update(ctx, key, func(tx *pubsub.Tx) error {
		if !tx.Exists() {
			return nil
		}
		return tx.Change(&pubsub.Change{Kind: pubsub.Delete})
	})
}

func (r *Rosters) lock(account wire.JID) *rosterShard {
	shard := &r.shards[maphash.String(r.seed, account.String())%rosterShards]
	shard.Lock()
	return shard
}

// node says where an account's roster is kept.
func (r *Rosters) node(ctx context.Context, account wire.JID) (*pubsub.Service, pubsub.NodeKey, error) {
	select {
	case <-r.ready:
	case <-ctx.Done():
		return nil, pubsub.NodeKey{}, ctx.Err()
	}
	private, err := account.WithResource(rosterName)
	if err != nil {
		return nil, pubsub.NodeKey{}, fmt.Errorf("seq: the roster of %q: %w", account, err)
	}
	return r.service.Load(), pubsub.NodeKey{Service: private, Node: rosterName}, nil
}

func (r *Rosters) view(ctx context.Context, account wire.JID, fn func(*pubsub.Tx) error) error {
	s, key, err := r.node(ctx, account)
	if err != nil {
		return err
	}
	return s.View(ctx, key, fn)
}

// storedRoster is the [Set] in a roster's node.
type storedRoster struct{ tx *pubsub.Tx }

func (s storedRoster) latest() uint64 { return max(s.tx.Revision(), emptyNum) }

func (s storedRoster) History() (History, error) {
	return History{Latest: s.latest(), Horizon: s.tx.Horizon()}, nil
}

func (s storedRoster) Entries(after uint64) iter.Seq2[Change[RosterItem], error] {
	return rosterChanges(s.tx.Items(pubsub.ItemQuery{After: after}))
}

func (s storedRoster) Removals(after uint64) iter.Seq2[Change[RosterItem], error] {
	return rosterChanges(s.tx.Removals(after))
}

func rosterChanges(items iter.Seq[pubsub.Item]) iter.Seq2[Change[RosterItem], error] {
	return func(yield func(Change[RosterItem], error) bool) {
		for it := range items {
			if !it.Damaged && !yield(rosterChange(it)) {
				return
			}
		}
	}
}

// rosterChange reads a stored item or its tombstone.
func rosterChange(it pubsub.Item) (c Change[RosterItem], err error) {
	el := wire.New(NSRoster, "item", "jid", it.ID, "subscription", subscriptionRemove)
	if it.Payload != "" {
		el, err = it.Payload.Element()
	}
	if err == nil {
		c, err = decodeRosterItem(el)
	}
	if err != nil {
		// Not wrapped: it would pass for a fault in the request.
		return c, fmt.Errorf("seq: the stored roster item %q is damaged: %s", it.ID, err.Error())
	}
	c.Num = it.Revision
	return c, nil
}

// update returns the state before a change, and its push if clients can see it.
func (s storedRoster) update(contact wire.JID, change func(*RosterState)) (before RosterState, p Push[RosterItem], err error) {
	tx, id := s.tx, contact.String()
	old, listed := tx.Item(id)
	before = RosterState{RosterItem: RosterItem{JID: contact}, Listed: listed}
	if listed {
		c, err := rosterChange(old)
		if err != nil {
			return before, p, err
		}
		before.RosterItem = c.Value
	}
	_, before.Requested = tx.Space(spaceRequests).Get(id)
	after := before
	after.Groups = slices.Clone(before.Groups)
	change(&after)
	after.JID = contact

	p = Push[RosterItem]{Change: Change[RosterItem]{ID: id, Value: after.RosterItem, Removed: !after.Listed}, Since: s.latest()}
	if !tx.Exists() && (after.Listed || after.Requested) {
		err = tx.Change(&pubsub.Change{Kind: pubsub.Create, Options: pubsub.Values{
			"pubsub#access_model":      {string(pubsub.AccessWhitelist)},
			"pubsub#max_items":         {"max"},
			"pubsub#publish_node_full": {"reject"},
		}})
	}
	write := pubsub.Change{Kind: pubsub.Retract, Items: []pubsub.Item{{ID: id}}}
	if after.Listed {
		write.Kind, write.Items[0].Payload = pubsub.Publish, rosterElement(p.Change).Raw()
	}
	if err == nil && write.Items[0].Payload != old.Payload {
		err = tx.Change(&write)
		p.Num = tx.Revision()
	}
	switch {
	case err != nil || after.Requested == before.Requested:
	case after.Requested:
		tx.Space(spaceRequests).Put(id, "")
	default:
		tx.Space(spaceRequests).Delete(id)
	}
	return before, p, err
}
