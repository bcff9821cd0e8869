package pubsub

import (
	"slices"
	"strconv"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Keys in spaceMeta.
const (
	metaCreated = "created" // creator, time
	metaFloor   = "floor"   // the highest revision of any deleted node
)

func prepareCreate(tx *Tx, c *Change) (err error) {
	limits := &tx.svc.limits
	switch {
	case !tx.root().need(true):
		return tx.batch.err
	case tx.exists:
		return refuse(wire.Cancel, wire.Conflict, "", "the node already exists")
	case len(tx.key.Node) > limits.NameLength:
		return errLimit("the length of a node name", limits.NameLength)
	case !isText(tx.key.Node):
		return errNotText("a node name")
	case tx.quota(quotaNodes, c.Actor, 0) >= limits.NodesPerEntity:
		return errLimit("the number of nodes per entity", limits.NodesPerEntity)
	}
	c.Config, err = tx.svc.reconfigure(tx.Config(), c.Options)
	return err
}

func writeCreate(tx *Tx, c *Change) error {
	root := tx.root()
	if !root.edit() || !tx.begin(root.floor(), c.Config.encoded) {
		return nil
	}
	if moved, ok := root.space(spaceRedirects).Get(tx.key.Node); ok {
		_, creator, _ := split(moved)
		tx.quota(quotaNodes, tx.storedJID(creator), -1)
		root.space(spaceRedirects).Delete(tx.key.Node)
	}
	owner := c.Actor.Bare()
	tx.space(spaceMeta).Put(metaCreated, join(owner.String(), tx.Now().UTC().Format(time.RFC3339)))
	if !owner.IsZero() {
		tx.quota(quotaNodes, owner, +1)
		tx.setAffiliation(owner, None, Owner)
	}
	tx.countFollower(c.Config, +1)
	root.put(&Item{ID: tx.key.Node}, false)
	return nil
}

func (tx *Tx) floor() uint64 {
	value, _ := tx.space(spaceMeta).Get(metaFloor)
	floor, _ := strconv.ParseUint(value, 10, 64) // zero if absent
	return floor
}

// created returns who created the node, and when as XEP-0082 writes it.
func (tx *Tx) created() (creator wire.JID, stamp string) {
	value, _ := tx.space(spaceMeta).Get(metaCreated)
	jid, stamp, _ := split(value)
	return tx.storedJID(jid), stamp
}

func prepareConfigure(tx *Tx, c *Change) (err error) {
	c.Previous = tx.Config()
	if c.Config, err = tx.svc.reconfigure(c.Previous, c.Options); err != nil {
		return err
	}
	if cfg := c.Config; cfg.Persistent && cfg.whenFull == fullReject && tx.Len() > cfg.MaxItems {
		return errNotAcceptable("the node has %d items and may not evict any, so max_items cannot be %d", tx.Len(), cfg.MaxItems)
	}
	c.Notify = c.Notify || c.Config.notifyConfig
	return nil
}

func writeConfigure(tx *Tx, c *Change) error {
	if !tx.edit() {
		return nil
	}
	tx.state.Config, tx.config = c.Config.encoded, c.Config
	if accessChanged(c) {
		tx.root().ResetHistory()
		tx.countFollower(c.Previous, -1)
		tx.countFollower(c.Config, +1)
		// Before the event, which those who lose access must not get.
		for sub := range tx.Subscriptions() {
			if err := tx.review(sub); err != nil {
				return err
			}
		}
	}
	if c.Config.showPublisher != c.Previous.showPublisher && tx.Len() > 0 {
		tx.ResetHistory() // every item now reads differently
	}
	if c.Config.Title != c.Previous.Title {
		tx.root().put(&Item{ID: tx.key.Node}, true)
	}
	return nil
}

func accessChanged(c *Change) bool {
	return c.Config.AccessModel != c.Previous.AccessModel || !slices.Equal(c.Config.rosterGroups, c.Previous.rosterGroups)
}

func settleConfigure(tx *Tx, _ *Change) error {
	if !tx.Config().Persistent && tx.Len() > 0 {
		return tx.change(&Change{Kind: Purge})
	}
	return tx.shed()
}

func prepareDelete(tx *Tx, c *Change) error {
	if len(c.Redirect) > maxRedirect {
		return errLimit("the length of a redirect", maxRedirect)
	}
	if !isText(c.Redirect) {
		return errNotText("a redirect")
	}
	tx.root().need(true)
	return tx.batch.err
}

const maxRedirect = 4096

// writeDelete takes the node out of the directory. The node itself stays until the
// hooks have run and its subscribers have been told.
func writeDelete(tx *Tx, c *Change) error {
	root := tx.root()
	if !tx.edit() || !root.edit() {
		return nil
	}
	public := tx.Config().listed() && tx.consult(wire.JID{}, ActionDiscover) == nil
	for entity, affiliation := range tx.affiliations() {
		public = public && affiliation != Outcast
		tx.indexAffiliation(entity, None)
	}
	tx.countFollower(tx.Config(), -1)
	root.remove(&Item{ID: tx.key.Node})
	if !public {
		root.ResetHistory() // the tombstone would give the name away
	}
	if creator, _ := tx.created(); c.Redirect != "" {
		// It takes space, so it goes on counting as one of the creator's nodes.
		root.space(spaceRedirects).Put(tx.key.Node, join(c.Redirect, creator.String()))
	} else {
		tx.quota(quotaNodes, creator, -1)
	}
	return nil
}

func settleDelete(tx *Tx, _ *Change) error {
	for sub := range tx.Subscriptions() {
		tx.indexSubscription(sub, Subscription{JID: sub.JID})
	}
	root := tx.root()
	root.space(spaceMeta).Put(metaFloor, strconv.FormatUint(max(root.floor(), tx.Revision()), 10))
	if tx.edit() && tx.batch.check(tx.node.Drop()) {
		*tx = Tx{svc: tx.svc, batch: tx.batch, key: tx.key, node: tx.node, held: tx.held, edited: true}
	}
	return nil
}
