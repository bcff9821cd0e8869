package pubsub

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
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
	case !record.IsText(tx.key.Node):
		return errNotText("a node name")
	case tx.quota(record.QuotaNodes, c.Actor, 0) >= limits.NodesPerEntity:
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
	if moved, ok := root.space(record.Redirects).Get(tx.key.Node); ok {
		tx.quota(record.QuotaNodes, tx.redirect(moved).Creator, -1)
		root.space(record.Redirects).Delete(tx.key.Node)
	}
	owner := c.Actor.Bare()
	tx.space(record.Meta).Put(record.KeyCreated, record.EncodeCreation(owner, tx.Now()))
	tx.chargeNode(+1)
	if !owner.IsZero() {
		tx.quota(record.QuotaNodes, owner, +1)
		tx.setAffiliation(owner, None, Owner)
	}
	tx.countFollower(c.Config, +1)
	root.put(&Item{ID: tx.key.Node}, false)
	return nil
}

func (tx *Tx) floor() uint64 {
	value, _ := tx.space(record.Meta).Get(record.KeyFloor)
	return record.DecodeNumber(value)
}

// created returns who created the node, and when as XEP-0082 writes it.
func (tx *Tx) created() (creator wire.JID, stamp string) {
	value, _ := tx.space(record.Meta).Get(record.KeyCreated)
	c, err := record.DecodeCreation(value)
	if err != nil {
		tx.reportRecord(record.Meta, record.KeyCreated, value)
	}
	return tx.svc.spell(c.Creator), c.Stamp
}

func (tx *Tx) redirect(value string) record.Redirect {
	r, err := record.DecodeRedirect(value)
	if err != nil {
		tx.root().ReportDamage("the redirect to %.200q is damaged", r.URI)
	}
	r.Creator = tx.svc.spell(r.Creator)
	return r
}

func prepareConfigure(tx *Tx, c *Change) (err error) {
	c.Previous = tx.Config()
	if c.Config, err = tx.svc.reconfigure(c.Previous, c.Options); err != nil {
		return err
	}
	c.Notify = c.Notify || c.Config.notifyConfig
	return tx.checkCapacity(c)
}

func writeConfigure(tx *Tx, c *Change) error {
	if !tx.edit() {
		return nil
	}
	revives := c.Config.ItemExpire != c.Previous.ItemExpire && tx.holdsExpired()
	if err := tx.shedAhead(c); err != nil {
		return err
	}
	tx.chargeNode(-1)
	tx.state.Config, tx.config = c.Config.encoded, c.Config
	tx.chargeNode(+1)
	if c.Previous.KeepsLast && !c.Config.KeepsLast && tx.Len() > 0 {
		tx.clear() // it was not published to be kept
	}
	if revives {
		tx.ResetHistory() // readers took them for gone
	}
	if accessChanged(c) {
		tx.root().ResetHistory()
		tx.countFollower(c.Previous, -1)
		tx.countFollower(c.Config, +1)
		// Before the event, which those who lose access must not get.
		if err := tx.reopen(c.Previous); err != nil {
			return err
		}
	}
	if c.Config.showPublisher != c.Previous.showPublisher && tx.Len() > 0 {
		tx.forgetRemovals() // every item now reads differently
	}
	if c.Config.Title != c.Previous.Title {
		tx.root().put(&Item{ID: tx.key.Node}, true)
	}
	return nil
}

func accessChanged(c *Change) bool {
	return c.Config.AccessModel != c.Previous.AccessModel || !slices.Equal(c.Config.rosterGroups, c.Previous.rosterGroups)
}

func settleConfigure(tx *Tx, c *Change) error {
	if err := settlePurgeOffline(tx, c); err != nil {
		return err
	}
	if c.Previous.Persistent && !tx.Config().Persistent && tx.Len() > 0 {
		return tx.change(&Change{Kind: Purge})
	}
	return tx.shed()
}

func prepareDelete(tx *Tx, c *Change) error {
	if len(c.Redirect) > maxRedirect {
		return errLimit("the length of a redirect", maxRedirect)
	}
	if !record.IsText(c.Redirect) {
		return errNotText("a redirect")
	}
	if !tx.root().need(true) {
		return tx.batch.err
	}
	return tx.checkKept(c)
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
	for _, affiliation := range tx.affiliations() {
		if public = public && affiliation != Outcast && !tx.Spent(); !public {
			break
		}
	}
	tx.countFollower(tx.Config(), -1)
	root.remove(&Item{ID: tx.key.Node})
	if !public {
		root.ResetHistory() // the tombstone would give the name away
	}
	if creator, _ := tx.created(); c.Redirect != "" {
		// It takes space, so it goes on counting as one of the creator's nodes.
		root.space(record.Redirects).Put(tx.key.Node, record.Redirect{URI: c.Redirect, Creator: creator}.Encode())
	} else {
		tx.quota(record.QuotaNodes, creator, -1)
	}
	return nil
}

func settleDelete(tx *Tx, _ *Change) error {
	root := tx.root()
	root.space(record.Meta).Put(record.KeyFloor, record.EncodeNumber(max(root.floor(), tx.Revision())))
	return tx.bury()
}
