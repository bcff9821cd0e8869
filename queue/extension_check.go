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
		if err := checkConfig(tx, c.Config); err != nil {
			return err
		}
	}
	if !isQueue(tx) {
		if c.Options.Get(FieldNotBefore) != "" && c.Kind == pubsub.Publish {
			return wire.NewError(wire.Cancel, wire.Conflict, FieldNotBefore+" needs a node that is a queue",
				wire.New(wire.NSErrors, "precondition-not-met"))
		}
		return nil
	}
	if c.Kind == pubsub.Retract && c.Origin == name {
		return nil // handleVerb has judged it, and synced the ledger
	}
	l := ledger.Open(tx, e.rules)
	switch sub := c.Subscription; {
	case c.Kind == pubsub.Publish:
		err = checkPublish(tx, l, c)
	case c.Kind == pubsub.Subscribe && c.Actor.Bare() == sub.JID.Bare() && sub.Options.Int(FieldRequests) == 0:
		err = ConfigurationRequired(tx.Key().Node, sub.JID)
	case (c.Kind == pubsub.Retract || c.Kind == pubsub.Purge) && !c.Actor.IsZero() && !owns(tx, c.Actor):
		err = errNotOwner() // whatever another extension lets publishers do
	}
	if err != nil {
		return err
	}
	return l.Sync().Save()
}

// checkConfig refuses the settings under which a job would be dropped in silence.
func checkConfig(tx *pubsub.Tx, cfg *pubsub.Config) error {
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
	case tx.Len() > cfg.MaxItems:
		need = fmt.Sprintf("pubsub#max_items of at least %d, the number of its jobs", tx.Len())
	default:
		return nil
	}
	return wire.NewError(wire.Modify, wire.NotAcceptable, "a queue drops no job in silence, so it needs "+need)
}

func checkPublish(tx *pubsub.Tx, l *ledger.Ledger, c *pubsub.Change) error {
	if _, err := notBefore(tx, c.Options); err != nil {
		return err
	}
	size, limit := tx.Len()+len(c.Items), tx.Config().MaxItems
	for _, it := range c.Items {
		j, _ := l.Job(it.ID)
		if j.State != ledger.Locked && size <= limit {
			continue
		}
		old, replaces := tx.Item(it.ID)
		if j.State == ledger.Locked && j.Revision == old.Revision {
			// Its holder would delete the new payload, unseen.
			return errLocked()
		}
		if replaces {
			size--
		}
	}
	if size > limit {
		return wire.NewError(wire.Cancel, wire.Conflict, fmt.Sprintf("the queue is full: its max_items is %d", limit),
			wire.New(wire.NSErrors, "node-full"))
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
