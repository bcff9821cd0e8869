package queue

import (
	"fmt"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue/internal/ledger"
)

// maxDelayYears bounds how far ahead a job may be due.
const maxDelayYears = 100

// check refuses the changes that would break a queue's guarantees. For the others it
// syncs the records, now that they can still be compared with the node.
func (e extension) check(tx *pubsub.Tx, c *pubsub.Change) (err error) {
	if c.Config != nil && c.Config.Values.Bool(FieldQueue) {
		if err := checkConfig(tx, c); err != nil {
			return err
		}
	}
	if !isQueue(tx) {
		if c.Options.Get(FieldNotBefore) != "" && c.Kind == pubsub.Publish {
			return wire.NewError(wire.Cancel, wire.Conflict, FieldNotBefore+" needs a node that is a queue",
				wire.New(wire.NSErrors, "precondition-not-met"))
		}
		return noteResource(tx, c)
	}
	switch sub := c.Subscription; {
	case c.Kind == pubsub.Publish:
		err = checkPublish(tx, c)
	case c.Kind == pubsub.Subscribe && c.Actor.Bare() == sub.JID.Bare() && sub.Options.Int(FieldRequests) == 0:
		err = ConfigurationRequired(tx.Key().Node, sub.JID)
	case c.Removal == pubsub.Swept && !c.Actor.IsZero() && !owns(tx, c.Actor):
		err = errNotOwner() // a holder deletes its job by name
	}
	if err != nil {
		return err
	}
	if err := ledger.Open(tx, e.rules).Sync().Save(); err != nil {
		return err
	}
	return noteResource(tx, c)
}

// noteResource remembers which resource subscribes a bare JID as a worker. It does so on
// any node, since that may become a queue.
func noteResource(tx *pubsub.Tx, c *pubsub.Change) error {
	sub := c.Subscription
	if (c.Kind != pubsub.Subscribe && c.Kind != pubsub.Unsubscribe) || !sub.JID.IsBare() || !sub.Options.Has(FieldRequests) {
		return nil
	}
	own := c.Actor.Bare() == sub.JID
	switch {
	case c.Kind == pubsub.Unsubscribe && (own || c.Actor.IsZero()):
		return ledger.SetResource(tx, sub.JID, wire.JID{})
	case !own || c.Actor.IsBare():
		return nil // an owner that ends a subscription may put it back as pending
	case c.Amends:
		// To set options makes a resource the worker only if no other is.
		if old, _ := tx.Subscription(sub.JID); old.Options.Has(FieldRequests) && !ledger.Resource(tx, sub.JID).IsZero() {
			return nil
		}
	}
	return ledger.SetResource(tx, sub.JID, c.Actor)
}

// checkConfig refuses the settings under which a job would be dropped in silence.
func checkConfig(tx *pubsub.Tx, c *pubsub.Change) error {
	cfg := c.Config
	var need string
	switch {
	case !cfg.Persistent:
		need = "pubsub#persist_items on"
	case !cfg.DeliverNotifications:
		need = "pubsub#deliver_notifications on"
	case !cfg.DeliverPayloads:
		need = "pubsub#deliver_payloads on"
	case cfg.ItemExpire != 0:
		need = "pubsub#item_expire at 'max'"
	case tx.Len() > cfg.MaxItems && (!isQueue(tx) || cfg.MaxItems < c.Previous.MaxItems): // not if the service's limit did that
		need = fmt.Sprintf("pubsub#max_items of at least %d, the number of its jobs", tx.Len())
	default:
		return nil
	}
	return wire.NewError(wire.Modify, wire.NotAcceptable, "a queue drops no job in silence, so it needs "+need)
}

func checkPublish(tx *pubsub.Tx, c *pubsub.Change) error {
	if _, err := notBefore(tx, c.Options); err != nil {
		return err
	}
	for _, old := range c.Replaced {
		if !ledger.Holder(tx, old, wire.JID{}).IsZero() {
			return errLocked() // its holder would delete the new payload, unseen
		}
	}
	return nil
}

// notBefore reads that publish-option, which is zero if absent.
func notBefore(tx *pubsub.Tx, options pubsub.Values) (time.Time, error) {
	text := strings.TrimSpace(options.Get(FieldNotBefore))
	if text == "" {
		return time.Time{}, nil
	}
	t, err := time.Parse(time.RFC3339, text)
	if err != nil || t.After(tx.Now().AddDate(maxDelayYears, 0, 0)) {
		return time.Time{}, badRequest("", "%s must be a date and time with its zone, within %d years, not %.64q", FieldNotBefore, maxDelayYears, text)
	}
	return t.Add(time.Microsecond - 1).Truncate(time.Microsecond), nil
}
