package seams

import (
	"cmp"
	"maps"
	"slices"
	"strconv"
	"time"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// The fields of XEP-0060 that the model follows.
const (
	fieldAccess    = "pubsub#access_model"
	fieldGroups    = "pubsub#roster_groups_allowed"
	fieldPublish   = "pubsub#publish_model"
	fieldSubscribe = "pubsub#subscribe"
	fieldTempsub   = "pubsub#tempsub"
	fieldPersist   = "pubsub#persist_items"
	fieldMaxItems  = "pubsub#max_items"
	fieldExpire    = "pubsub#item_expire"
	fieldFull      = "pubsub#publish_node_full"
	fieldNotify    = "pubsub#deliver_notifications"
	fieldPayloads  = "pubsub#deliver_payloads"
	fieldTitle     = "pubsub#title"
)

// node is what the acknowledged requests have made of a node.
type node struct {
	w            *world
	name         string
	creator      wire.JID
	config       pubsub.Values
	affiliations map[wire.JID]pubsub.Affiliation
	subs         map[wire.JID]*subscription
	items        []*item // oldest first
	changes      uint64  // how many items it has had written or removed
	// unsettled says that the queue has had no request since it last ran without its
	// extension, and noticed is by when it must have acted on a new roster or a restart.
	unsettled bool
	noticed   time.Time
}

type subscription struct {
	pending, paused, temporary, overdue bool
	credit                              int
	resource                            wire.JID // that subscribed a bare JID
}

// entry is an item as a request gives it. Its payload is a word that no other has.
type entry struct{ ID, Payload, Token string }

type item struct {
	entry
	publisher wire.JID
	published time.Time
	revision  uint64 // zero until the service is next at rest
	job
}

func (w *world) create(name string, creator wire.JID, config pubsub.Values) *node {
	n := &node{
		w: w, name: name, creator: creator.Bare(),
		affiliations: map[wire.JID]pubsub.Affiliation{creator.Bare(): pubsub.Owner}, subs: map[wire.JID]*subscription{},
		config: pubsub.Values{
			fieldAccess: {"open"}, fieldPublish: {"publishers"}, fieldSubscribe: {"1"}, fieldPersist: {"1"},
			fieldNotify: {"1"}, fieldPayloads: {"1"}, fieldMaxItems: {strconv.Itoa(cmp.Or(w.setup.ItemsPerNode, 1000))},
			gap.FieldGrant: {"* *"}, queue.FieldLockTimeout: {"30"},
		},
	}
	maps.Copy(n.config, config)
	w.nodes[name] = n
	return n
}

func (w *world) sortedNodes() []*node {
	return slices.SortedFunc(maps.Values(w.nodes), func(a, b *node) int { return cmp.Compare(a.name, b.name) })
}

func sortedJIDs[V any](m map[wire.JID]V) []wire.JID {
	return slices.SortedFunc(maps.Keys(m), func(a, b wire.JID) int { return cmp.Compare(a.String(), b.String()) })
}

func (n *node) seconds(field string) time.Duration {
	return time.Duration(n.config.Int(field)) * time.Second
}

func (n *node) isQueue() bool { return n.keeps() && n.w.setup.has("queue") }

func (n *node) isTopic() bool {
	return n.config.Int(gap.FieldJournal) > 0 && n.config.Bool(fieldPersist) && n.w.setup.has("gap")
}

// keeps says whether the node drops no item, which holds even without the queue extension.
func (n *node) keeps() bool { return n.config.Bool(queue.FieldQueue) }

func (n *node) evicts() bool { return !n.keeps() && n.config.Get(fieldFull) != "reject" }

func (n *node) maxItems() int {
	return cmp.Or(int(n.config.Int(fieldMaxItems)), n.w.setup.ItemsPerNode, pubsub.DefaultLimits().ItemsPerNode)
}

func (n *node) item(id string) *item {
	if i := slices.IndexFunc(n.items, func(it *item) bool { return it.ID == id }); i >= 0 {
		return n.items[i]
	}
	return nil
}

func (n *node) write(by wire.JID, entries []entry, notBefore time.Time) {
	for _, e := range entries {
		it := &item{entry: e, publisher: by.Bare(), published: n.w.now, job: job{ready: notBefore}}
		if old := n.item(e.ID); old != nil {
			it.served = old.served
			n.remove(old, by)
		}
		n.items = append(n.items, it)
		n.w.owe(n, it)
	}
	if len(entries) > 0 {
		n.w.secrets.study(n) // while what is about to go is still there
		n.shed()
	}
}

// remove takes an item away; by is zero for the service.
func (n *node) remove(it *item, by wire.JID) {
	n.w.secrets.removed(n, it, by)
	n.w.journalled(n)
	if c := n.w.current; c != nil && it.heldBy(by) {
		c.ended = append(c.ended, it)
	}
	n.items = slices.DeleteFunc(n.items, func(other *item) bool { return other == it })
}

func (n *node) purge(by wire.JID) {
	n.w.secrets.acted(n, by, "")
	n.items = nil
	n.w.disturb(n)
}

// shed removes what the configuration does not keep.
func (n *node) shed() {
	for len(n.items) > 0 && (!n.config.Bool(fieldPersist) || (n.evicts() && len(n.items) > n.maxItems())) {
		n.remove(n.items[0], wire.JID{})
	}
	n.expire()
}

func (n *node) expire() {
	life := n.seconds(fieldExpire)
	for life > 0 && !n.keeps() && len(n.items) > 0 && !n.items[0].published.Add(life).After(n.w.now) {
		n.remove(n.items[0], wire.JID{})
	}
}

// review ends the subscriptions that have lost access, and approves those that no longer
// need it: an entity's, or everybody's if it is zero.
func (n *node) review(entity wire.JID) {
	for jid, sub := range n.subs {
		switch {
		case !entity.IsZero() && jid.Bare() != entity:
		case !n.admits(jid):
			delete(n.subs, jid)
		case !n.needsApproval(jid):
			sub.pending = false
		}
	}
}

// noteOverdue marks the subscriptions that a change of rosters or admins has outdated. When
// the service ends or approves one is up to the service, which tells the subscriber.
func (n *node) noteOverdue() {
	for jid, sub := range n.subs {
		sub.overdue = sub.overdue || !n.admits(jid) || (sub.pending && !n.needsApproval(jid))
	}
}

func (n *node) overdue(jid wire.JID) bool {
	return n != nil && n.subs[jid] != nil && n.subs[jid].overdue
}

// checkStored requires the store to hold the model's items, so that a loss shows at once.
func (n *node) checkStored() {
	_, stored := n.w.stored(n.name)
	if len(stored) <= n.maxItems() {
		n.shed() // under a lowered limit, the surplus goes whenever the node next wakes
	}
	same := slices.EqualFunc(n.items, stored, func(it *item, s pubsub.Item) bool {
		it.revision = s.Revision
		return it.ID == s.ID && it.Token == s.Label
	})
	if !same {
		var want, got []string
		for _, it := range n.items {
			want = append(want, it.ID)
		}
		for _, it := range stored {
			got = append(got, it.ID)
		}
		n.w.require(false, "an item leaves only for a cause", n.name, "should hold", want, "and holds", got)
	}
}
