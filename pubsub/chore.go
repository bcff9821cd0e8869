package pubsub

import (
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
)

// A change takes effect in one commit, but what follows from it can be too much for one turn:
// ending 100,000 subscriptions, or deleting a million rows. The node then stores a chore. Reads
// are right meanwhile. A job that would write the node first helps to finish the chore, and
// the job that left it goes on with it before its sender's next request.

// choreRetry is when a chore is taken up if the job that left it is lost.
const choreRetry = time.Second

// chores returns those that the node has.
func (tx *Tx) chores() record.Chores {
	if tx.remains != nil {
		return record.ChoreDrop
	}
	if tx.state.Chores == 0 || tx.damaged() {
		return 0
	}
	return record.Chores(tx.state.Chores)
}

// addChore starts on a chore, and leaves what does not fit into the turn.
func (tx *Tx) addChore(chore record.Chores) error {
	if !tx.edit() {
		return nil
	}
	tx.state.Chores |= uint64(chore)
	return tx.startChores()
}

func (tx *Tx) startChores() error {
	tx.choresBy = tx.batch.job
	err := tx.doChores(tx.Spent)
	if tx.chores() != 0 {
		tx.leaveChores()
	}
	return err
}

// leaveChores has the running job go on with the node's chores in its next turn.
func (tx *Tx) leaveChores() {
	if tx.choresBy = tx.batch.job; tx.exists {
		tx.WakeAt(tx.Now().Add(choreRetry))
	}
	if j := tx.batch.job; !slices.Contains(j.choresAt, tx.key) {
		j.choresAt = append(j.choresAt, tx.key)
	}
}

// doChores works until the node has no chore, or enough says to stop.
func (tx *Tx) doChores(enough func() bool) error {
	if tx.choring || !tx.need(true) {
		return tx.batch.err
	}
	tx.choring = true
	defer func() { tx.choring = false }()
	switch {
	case tx.uncounted():
		tx.count(enough)
	case tx.remains != nil:
		tx.dropRemains(enough)
	default:
		if tx.chores()&record.ChoreReview != 0 {
			if err := tx.reviewSome(enough); err != nil {
				return err
			}
		}
		if tx.chores()&record.ChoreSweep != 0 && tx.sweep(tx.state.Cleared, enough) {
			tx.endChores(record.ChoreSweep)
			tx.state.Cleared = 0
		}
		if tx.chores()&record.ChoreAuthors != 0 && tx.indexAuthors(enough) {
			tx.endChores(record.ChoreAuthors)
		}
		if tx.chores() == record.ChoreEvict {
			tx.endChores(record.ChoreEvict)
			return tx.evict()
		}
	}
	return tx.batch.err
}

func (tx *Tx) endChores(chores record.Chores) {
	if tx.edit() {
		tx.state.Chores &^= uint64(chores)
	}
}

// clearWay makes sure that no chore stands in the way of a change.
func (tx *Tx) clearWay(kind ChangeKind) error {
	switch j := tx.batch.job; {
	case tx.chores() == 0 || tx.choring:
	case tx.choresBy != j: // so it did not name the node, or it would have waited
		j.needs.Keys = append(j.needs.Keys, tx.key)
		tx.batch.fail(errRerun)
	case kind == Create || kind == Configure:
		// Its own chore, of which this change would undo the premise.
		return tx.doChores(func() bool { return false })
	}
	return tx.batch.err
}

// prepare readies the nodes that a job will write, so that what it reads before its first change
// still stands then. It says whether it has used the job's turn for their chores.
func (b *batch) prepare(keys []NodeKey) (busy bool, _ error) {
	if b.svc.countsBytes() {
		if root := b.open(NodeKey{Service: keys[0].Service}); root.uncounted() {
			return true, root.doChores(root.Spent)
		}
	}
	for _, key := range keys {
		tx := b.open(key)
		if err := tx.prepareWrite(); err != nil {
			return false, err
		}
		if tx.chores() != 0 {
			return true, tx.doChores(tx.Spent)
		}
	}
	return false, b.err
}

// reviewAll ends the subscriptions that have lost their access, and approves those that no
// longer need it. More names the chores that go with that.
func (tx *Tx) reviewAll(more record.Chores) error {
	if tx.chores()&record.ChoreReview != 0 {
		tx.space(record.Meta).Delete(record.KeyProgress) // it starts again
	}
	return tx.addChore(record.ChoreReview | more)
}

func (tx *Tx) reviewSome(enough func() bool) error {
	meta := tx.space(record.Meta)
	from, resumed := meta.Get(record.KeyProgress)
	for key, value := range tx.space(record.Subscriptions).Scan(RecordQuery{From: from}) {
		if enough() {
			meta.Put(record.KeyProgress, key)
			return nil
		}
		sub := tx.decodeSubscription(key, value)
		if tx.chores()&record.ChoreAdmit != 0 && tx.standing(sub.JID) == None {
			tx.noteAdmission(sub.JID, tx.state.Opened)
		}
		if err := tx.review(sub); err != nil {
			return err
		}
	}
	if resumed {
		meta.Delete(record.KeyProgress)
	}
	announce := tx.chores()&record.ChoreAnnounce != 0
	if tx.endChores(record.ChoreReview | record.ChoreAdmit | record.ChoreAnnounce); announce {
		announceConfiguration(tx, &Change{Kind: Configure, Notify: true, Config: tx.Config(), Previous: tx.Config()})
	}
	return nil
}

// sweep deletes the stored items up to a revision, and says whether it has finished.
func (tx *Tx) sweep(upTo uint64, enough func() bool) bool {
	for tx.edit() {
		items, err := tx.node.Items(ItemQuery{Before: upTo + 1, Limit: maxLightRead, NoPayload: true})
		if !tx.batch.check(err) {
			break
		}
		for _, it := range items {
			if enough() || !tx.batch.check(tx.node.DeleteItem(it.ID)) {
				return false
			}
			if tx.Config().purgeOffline {
				tx.space(record.Sources).Delete(it.ID)
			}
		}
		if len(items) < maxLightRead {
			return true
		}
	}
	return false
}

// bury ends the node, and leaves its remains to be dropped.
func (tx *Tx) bury() error {
	if tx.WakeAt(tx.Now().Add(choreRetry)); !tx.edit() {
		return nil
	}
	remains := tx.state
	remains.Chores = uint64(record.ChoreDrop)
	*tx = Tx{svc: tx.svc, batch: tx.batch, key: tx.key, node: tx.node, held: tx.held, edited: true, remains: &remains}
	return tx.startChores()
}

// dropRemains takes a deleted node out of the root's index and out of the store. For that
// while, and only here, it exists again.
func (tx *Tx) dropRemains(enough func() bool) {
	tx.exists, tx.state = true, *tx.remains
	done := tx.sweep(tx.Revision(), enough) && tx.dropRecords(enough)
	if done && tx.edit() {
		tx.chargeNode(-1)
		done = tx.batch.check(tx.node.Drop())
	}
	if tx.exists, tx.state, tx.config = false, (nodeState{}), nil; done {
		tx.remains, tx.payer = nil, nil
	}
}

func (tx *Tx) dropRecords(enough func() bool) bool {
	names, err := tx.node.Spaces()
	tx.batch.check(err)
	// Meta stays, since it says who pays for the others.
	return !slices.ContainsFunc(names, func(name string) bool { return name != record.Meta && !tx.dropSpace(name, enough) }) && err == nil
}

// dropSpace empties a space, with the root's entries for its records, and says whether it has finished.
func (tx *Tx) dropSpace(name string, enough func() bool) bool {
	last, stopped := "", false
	for key, value := range tx.space(name).Scan(RecordQuery{}) {
		if stopped = enough(); stopped {
			break
		}
		switch last = key; name {
		case record.Subscriptions:
			sub := tx.decodeSubscription(key, value)
			tx.indexSubscription(sub, Subscription{JID: sub.JID})
		case record.Affiliations:
			tx.indexAffiliation(tx.storedJID(key), None)
		case record.Authors:
			tx.root().space(record.Authored).Delete(record.EntityNodeKey(tx.storedJID(key), tx.key.Node))
		}
	}
	if last != "" {
		tx.space(name).DeleteRange("", last+"\x00")
	}
	return !stopped && tx.batch.err == nil
}
