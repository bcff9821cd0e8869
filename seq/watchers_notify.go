package seq

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// push tells watchers of a list that the item's revision wrote or removed it.
func push(tx *pubsub.Tx, to []wire.JID, it pubsub.Item, removed bool) {
	if len(to) > 0 {
		c := Change[client.Entry]{Num: it.Revision, ID: it.ID, Value: entryOf(tx, it, removed), Removed: removed}
		tx.Notify(to, EncodeDiscoPush(tx.Key().Node, Push[client.Entry]{Change: c, Since: c.Num - 1})...)
	}
}

// notifyWatchers tells XEP-0230 subscribers of a change.
func (e extension) notifyWatchers(tx *pubsub.Tx, c *pubsub.Change) error {
	switch c.Kind {
	case pubsub.Create, pubsub.Configure, pubsub.Affiliate, pubsub.Delete:
		e.notifyDirectory(tx, c)
	}
	if !tx.Flag(flagWatched) {
		return nil
	}
	switch m := e.memos.of(tx); c.Kind {
	case pubsub.Create, pubsub.Configure, pubsub.Affiliate, pubsub.Subscribe, pubsub.Unsubscribe:
		delete(m.readers, tx.Key().Node)
	default:
		notifyList(tx, m, c)
	}
	return nil
}

// notifyList serves those who watch a node's items.
func notifyList(tx *pubsub.Tx, m *memo, c *pubsub.Change) {
	if len(m.all(tx)) == 0 {
		tx.SetFlag(flagWatched, false)
		return
	}
	readers, node, num := m.reading(tx), tx.Key().Node, tx.Revision()
	switch {
	case c.Kind == pubsub.Purge:
		tx.Notify(readers, discoEvent("purge", nil, numElement(num), sinceElement(num-1, node))...)
	case c.Kind == pubsub.Delete:
		tx.Notify(readers, discoEvent("delete", nil, numElement(num+1), sinceElement(num, node))...)
		endWatchers(tx.Node(""), node)
		m.forget()
	case tx.Config().Persistent:
		// Items that the same watchers see share their list, or the lists would be items times watchers.
		filtered, to, room := tx.Traits().Filtered, readers, []wire.JID(nil)
		for _, it := range c.Items {
			if filtered = filtered || it.Label != ""; filtered {
				room = slices.DeleteFunc(append(room[:0], readers...), func(j wire.JID) bool { return !tx.Visible(j, it) })
				if !slices.Equal(room, to) {
					to = slices.Clone(room)
				}
			}
			push(tx, to, it, c.Kind != pubsub.Publish)
		}
	}
}

// viewers is who could see a node in the directory before a change to it.
type viewers struct {
	// public stands for everybody but the node's outcasts, in place of jids.
	public bool
	jids   []wire.JID
}

func discovers(tx *pubsub.Tx) func(wire.JID) bool {
	return func(j wire.JID) bool { return tx.Authorize(j, pubsub.ActionDiscover) == nil }
}

// public says whether only its outcasts may not discover a node.
func public(tx *pubsub.Tx) bool { return discovers(tx)(wire.JID{}) }

// noteViewers records who can see a node before a change that may alter that, since
// its name must not be told to those who never could.
func (e extension) noteViewers(tx *pubsub.Tx, c *pubsub.Change) error {
	if c.Kind != pubsub.Configure && c.Kind != pubsub.Affiliate {
		return nil
	}
	root := tx.Node("")
	if !root.Flag(flagWatched) {
		return nil
	}
	switch m := e.memos.of(tx); {
	case c.Kind == pubsub.Affiliate:
		m.before[c] = viewers{jids: filter(watchersOf(root, c.Entity), discovers(tx))}
	case public(tx):
		m.before[c] = viewers{public: true}
	default:
		m.before[c] = viewers{jids: filter(m.all(root), discovers(tx))}
	}
	return nil
}

// notifyDirectory serves those who watch the service's nodes.
func (e extension) notifyDirectory(tx *pubsub.Tx, c *pubsub.Change) {
	root := tx.Node("")
	if !root.Flag(flagWatched) {
		return
	}
	m, node := e.memos.of(tx), pubsub.Item{ID: tx.Key().Node, Revision: root.Revision()}
	before := m.before[c]
	delete(m.before, c)
	retitled := c.Kind == pubsub.Configure && c.Config.Title != c.Previous.Title

	var now []wire.JID
	switch {
	case c.Kind == pubsub.Affiliate:
		now = filter(watchersOf(root, c.Entity), discovers(tx))
	case c.Kind == pubsub.Create && public(tx): // it has no outcasts yet
		now = m.all(root)
	case before.public && !retitled && public(tx):
		return
	default:
		now = filter(m.all(root), discovers(tx))
	}
	if c.Kind == pubsub.Create || c.Kind == pubsub.Delete {
		push(root, now, node, c.Kind == pubsub.Delete)
		return
	}
	if before.public {
		before.jids = filter(m.all(root), func(j wire.JID) bool { return tx.Affiliation(j) != pubsub.Outcast })
	}
	shown := now
	if !retitled {
		shown = without(now, before.jids)
	}
	push(root, shown, node, false)
	push(root, without(before.jids, now), node, true)
}

func without(jids, others []wire.JID) []wire.JID {
	set := make(map[wire.JID]bool, len(others))
	for _, j := range others {
		set[j] = true
	}
	return filter(jids, func(j wire.JID) bool { return !set[j] })
}

func filter(jids []wire.JID, keep func(wire.JID) bool) (kept []wire.JID) {
	for _, j := range jids {
		if keep(j) {
			kept = append(kept, j)
		}
	}
	return kept
}
