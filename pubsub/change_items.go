package pubsub

import (
	"crypto/rand"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// generatedLength is the length of the ids and node names that the service makes up.
const generatedLength = 26

func generateID() string { return rand.Text()[:generatedLength] }

func preparePublish(tx *Tx, c *Change) error {
	cfg := tx.Config()
	if err := tx.checkIDs(c.Items); err != nil {
		return err
	}
	if cfg.Persistent && len(c.Items) > tx.Capacity() {
		return refuse(wire.Cancel, wire.NotAllowed, "max-items-exceeded", "the request has more items than the node's max_items of %d", cfg.MaxItems)
	}
	c.Replaced = nil
	added, held := len(c.Items), payloadRoom(0)
	for i := range c.Items {
		it := &c.Items[i]
		if tx.payloadExceeds(it.Payload, cfg.maxPayload) {
			return refuse(wire.Modify, wire.NotAcceptable, "payload-too-big", "the payload size is limited to %d bytes", cfg.maxPayload)
		}
		if tx.svc.stock() {
			if err := checkStreamElements(it.Payload); err != nil {
				return err
			}
		}
		it.Publisher = c.Actor.Bare()
		if it.ID == "" {
			it.ID = generateID()
		} else if old, ok := tx.Item(it.ID); ok && cfg.Persistent {
			if err := tx.admitReplace(c, old); err != nil {
				return err
			}
			if c.Replaced == nil {
				c.Replaced = make([]Item, len(c.Items))
			}
			c.Replaced[i] = held.keep(old)
			added--
		}
	}
	if cfg.Persistent && added > 0 && tx.Len()+added > cfg.MaxItems && !tx.evicts() {
		return refuse(wire.Cancel, wire.Conflict, "node-full", "the node is full: its max_items is %d", cfg.MaxItems)
	}
	return nil
}

// payloadExceeds holds a payload to a limit: under the stock profile, as a server will write it.
func (tx *Tx) payloadExceeds(payload wire.Raw, limit int) bool {
	return len(payload) > limit || (tx.svc.stock() && payload.RelayedSize() > limit)
}

// payloadRoom counts the bytes of old payloads that a change holds.
type payloadRoom int

const maxOldPayloads = 1 << 20

// keep returns an item, without its payload if there is no more room for that.
func (r *payloadRoom) keep(it Item) Item {
	if *r += payloadRoom(len(it.Payload)); *r > maxOldPayloads {
		it.Payload = ""
	}
	return it
}

// checkIDs holds the items of one request to the limits, and to distinct ids.
func (tx *Tx) checkIDs(items []Item) error {
	limits := &tx.svc.limits
	if len(items) > limits.ItemsPerRequest {
		return errLimit("the number of items per request", limits.ItemsPerRequest)
	}
	seen := map[string]bool{}
	for _, it := range items {
		if len(it.ID) > limits.NameLength {
			return errLimit("the length of an item id", limits.NameLength)
		}
		if !record.IsText(it.ID) {
			return errNotText("an item id")
		}
		if it.ID != "" && len(items) > 1 {
			if seen[it.ID] {
				return errBadRequest("", "the item id %.64q is given twice", it.ID)
			}
			seen[it.ID] = true
		}
	}
	return nil
}

func writePublish(tx *Tx, c *Change) error {
	// Some who saw an item may not see its successor under another label. To them it
	// is removed, which takes a revision and a tombstone of its own.
	relabelled := Change{Kind: Retract, Actor: c.Actor, Origin: c.Origin, Removal: Relabelled, Notify: true}
	for i, old := range c.Replaced {
		if old.ID != "" && old.Label != c.Items[i].Label {
			relabelled.Items = append(relabelled.Items, old)
			c.Replaced[i] = Item{}
		}
	}
	if relabelled.Items != nil {
		if err := tx.change(new(relabelled)); err != nil {
			return err
		}
	}
	for i := range c.Items {
		tx.put(&c.Items[i], c.Replaced != nil && c.Replaced[i].ID != "")
	}
	if len(c.Items) == 0 && tx.edit() {
		tx.state.Revision++
	}
	return nil
}

func settlePublish(tx *Tx, c *Change) error {
	tx.noteSources(c)
	if life := tx.Config().ItemExpire; life > 0 && tx.Len() > 0 {
		tx.WakeAt(tx.Now().Add(life))
	}
	tx.awaitKeeper()
	return tx.evict()
}

func prepareRetract(tx *Tx, c *Change) error {
	if len(c.Items) == 0 {
		return errItemRequired()
	}
	if err := tx.checkIDs(c.Items); err != nil {
		return err
	}
	var held payloadRoom
	for i, named := range c.Items {
		it, _ := tx.Item(named.ID)
		if err := tx.admitRemoval(c, named.ID, it); err != nil {
			return err
		}
		c.Items[i] = held.keep(it)
	}
	return nil
}

func writeRemoval(tx *Tx, c *Change) error {
	for i := range c.Items {
		tx.remove(&c.Items[i])
	}
	return nil
}

func writePurge(tx *Tx, _ *Change) error {
	tx.clear()
	return nil
}
