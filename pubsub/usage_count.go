package pubsub

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// uncounted says whether the Tx is a root whose sums must be made before anything is written.
func (tx *Tx) uncounted() bool {
	return tx.key.Node == "" && tx.exists && tx.svc.countsBytes() && tx.state.Counted != tx.svc.payersDigest
}

// needUsage is called before a node of a service is first written. With the limit, every write
// holds the root. Without, the first notes there that the sums are no longer kept.
func (tx *Tx) needUsage() bool {
	s, b := tx.svc, tx.batch
	if s.countsBytes() {
		root := tx.root()
		if root.uncounted() && !root.choring {
			b.job.needs.Keys, b.job.needs.Write = append(b.job.needs.Keys, root.key), true
			b.fail(errRerun)
		}
		return root.need(true)
	}
	if b.unmetered == tx.key.Service || s.unmetered.Contains(tx.key.Service) {
		return true
	}
	b.unmetered = tx.key.Service
	if root := tx.root(); root.state.Counted != 0 && root.edit() {
		root.state.Counted = 0
		root.space(record.Meta).Delete(record.KeyProgress)
	} else if b.err == nil && !root.edited {
		s.unmetered.Add(tx.key.Service, struct{}{})
	}
	if b.err != nil {
		b.unmetered = wire.JID{}
	}
	return b.err == nil
}

// count makes the root's sums: for itself, and then for each node in the directory. Nothing
// else is written meanwhile, so it can go on where it stopped.
func (tx *Tx) count(enough func() bool) {
	meta := tx.space(record.Meta)
	stored, resumed := meta.Get(record.KeyProgress)
	at, err := record.DecodeCounting(stored)
	if !tx.edit() {
		return
	}
	if !resumed || err != nil || tx.state.Counted != record.Counting+tx.svc.payersDigest {
		at, tx.state.Counted = record.CountingAt{}, record.Counting+tx.svc.payersDigest
		tx.space(record.Usage).DeleteRange("", "")
	}
	done := at.Node > 0 || tx.countRecords(&at, enough)
	if done {
		for entry := range tx.Items(ItemQuery{After: max(at.Node, 1) - 1, NoPayload: true}) {
			if done = !enough(); !done {
				break
			}
			node := tx.Node(entry.ID)
			if at.Node != entry.Revision {
				at = record.CountingAt{Node: entry.Revision}
				node.chargeNode(+1)
			}
			if done = node.countItems(&at, enough) && node.countRecords(&at, enough); !done {
				break
			}
		}
	}
	if done {
		tx.state.Counted = tx.svc.payersDigest
		meta.Delete(record.KeyProgress)
	} else {
		meta.Put(record.KeyProgress, at.Encode())
	}
}

func (tx *Tx) countItems(at *record.CountingAt, enough func() bool) bool {
	done := true
	// Past the purge's mark too, since the sweep gives back what it deletes.
	readAhead(tx, 0, maxHeavyRead, func(n int) ([]Item, error) {
		return tx.node.Items(ItemQuery{After: at.Item, Limit: n})
	}, func(it Item) bool {
		if done = !enough(); done {
			tx.chargeItem(it, +1)
			at.Item = it.Revision
		}
		return done
	})
	return done
}

func (tx *Tx) countRecords(at *record.CountingAt, enough func() bool) bool {
	if !tx.readable() {
		return true
	}
	spaces, err := tx.node.Spaces()
	tx.batch.check(err)
	first, _ := slices.BinarySearch(spaces, at.Space)
	for _, space := range spaces[first:] {
		if !tx.pays(space) {
			continue
		}
		if space != at.Space {
			at.Space, at.Key = space, ""
		}
		for key, value := range tx.space(space).Scan(RecordQuery{From: at.Key}) {
			if enough() {
				return false
			}
			tx.chargeRecord(space, Record{Key: key, Value: value}, +1)
			at.Key = key + "\x00"
		}
	}
	return true
}
