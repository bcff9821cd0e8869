package pubsub

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Nobody may learn of what left a node before they could read it. So the node knows since
// which revision each reader has had access: for most from a few numbers in its state, and
// for one who was let in later than those say from a record. To let one reader in thereby
// costs the others none of their history.

// ResetHistory raises the revision, and ends every reader's claim to what came before it.
// Call it when the rules of [Extension.Visible] change, or those by which
// [Extension.Authorize] lets entities read, so that no old copy passes for current.
// Every [Extension.Review] then runs on the node, at the end of the request.
func (tx *Tx) ResetHistory() {
	if tx.resetHistory(); !tx.readable() {
		return
	}
	tx.state.View = tx.terms().view
	if b := tx.batch; tx.key.Node != "" && !slices.Contains(b.unreviewed, tx) {
		b.unreviewed = append(b.unreviewed, tx)
	}
}

func (tx *Tx) resetHistory() {
	if tx.forgetRemovals(); !tx.readable() {
		return
	}
	if tx.state.Admitted != 0 {
		tx.space(record.Admissions).DeleteRange("", "")
	}
	tx.state.Since, tx.state.Opened, tx.state.Admitted, tx.state.AdminsSince = tx.state.Revision, 0, 0, 0
}

// since is [Reader.Since] for an entity that may read the node.
func (tx *Tx) since(entity wire.JID) (revision uint64, known bool) {
	revision, known = tx.sinceByStanding(entity)
	if tx.state.Admitted > revision {
		value, _ := tx.space(record.Admissions).Get(entity.Bare().String())
		revision = max(revision, record.DecodeNumber(value))
	}
	return revision, known
}

// sinceByStanding is since for an entity that has no record.
func (tx *Tx) sinceByStanding(entity wire.JID) (revision uint64, known bool) {
	s := &tx.state
	if tx.key.Node == "" {
		return s.Since, true
	}
	affiliation := tx.Affiliation(entity)
	switch r, _ := rightsOf(affiliation); {
	case affiliation != Owner && tx.admin(entity) && s.Admins != tx.svc.adminsDigest:
		return s.Revision, true // the node has not been written since the administrators changed
	case affiliation != Owner && tx.admin(entity):
		return max(s.Since, s.AdminsSince), true
	case r.granted&ActionRetrieve != 0:
		return s.Since, true
	case tx.Config().followsRoster():
		return max(s.Since, s.Opened), false
	case s.Opened <= s.Since || (tx.chores()&record.ChoreAdmit == 0 && tx.subscribed(entity)): // a subscription ends with its access
		return s.Since, true
	}
	return s.Opened, true
}

// alterStanding runs a write that may give an entity access or take it away, and carries
// over since when it has had it.
func (tx *Tx) alterStanding(entity wire.JID, write func()) {
	since := tx.Revision()
	if tx.may(entity, ActionRetrieve) {
		if before, known := tx.since(entity); known {
			since = before
		}
	}
	write()
	implied, _ := tx.sinceByStanding(entity)
	if tx.admin(entity) {
		implied = tx.state.Since // what it is given here may outlast its office
	}
	if since > implied && tx.may(entity, ActionRetrieve) {
		tx.noteAdmission(entity, since)
	} else if tx.state.Admitted != 0 {
		tx.space(record.Admissions).Delete(entity.Bare().String())
	}
}

func (tx *Tx) noteAdmission(entity wire.JID, since uint64) {
	if tx.edit() {
		tx.state.Admitted = max(tx.state.Admitted, since)
		tx.space(record.Admissions).Put(entity.Bare().String(), record.EncodeNumber(since))
	}
}

// shedAhead removes what a new configuration does not keep while the old one still says who
// may read, if the new one may let in others. They would be told of the removals otherwise.
func (tx *Tx) shedAhead(c *Change) error {
	if tx.Len() == 0 {
		return nil
	}
	tx.config = c.Config
	next := tx.terms()
	tx.config = c.Previous
	private := func(f Field) bool {
		return !f.Public && !slices.Equal(c.Config.Values[f.Var], c.Previous.Values[f.Var])
	}
	widens := (accessChanged(c) && c.Previous.AccessModel != AccessOpen) || next.view != tx.state.View ||
		slices.ContainsFunc(tx.svc.nodeFields, private)
	if !widens || next.keeper != "" {
		return nil
	}
	tx.state.Keeper = "" // that promise ends with this change
	if c.Previous.Persistent && !c.Config.Persistent {
		return tx.change(&Change{Kind: Purge})
	}
	interim := *c.Previous
	interim.MaxItems, interim.ItemExpire = c.Config.MaxItems, c.Config.ItemExpire
	interim.whenFull, interim.NotifyRetract = c.Config.whenFull, c.Config.NotifyRetract
	tx.config = &interim
	err := tx.shed()
	for n := maxRemovals; err == nil && n < maxEvictions && tx.holdsExpired(); n += maxRemovals {
		err = tx.expire()
	}
	return err
}

// reopen follows a change of the access model, or of its roster groups.
func (tx *Tx) reopen(previous *Config) error {
	if previous.AccessModel != AccessOpen {
		tx.state.Opened = tx.Revision()
	}
	if previous.followsRoster() {
		return tx.reviewAll(record.ChoreAdmit)
	}
	return tx.reviewAll(0)
}

// removals is how far back the running job's own removals from a node go.
type removals struct {
	by    *job
	after uint64
}

// justRemoved says whether the running job left a tombstone, so that whoever has access now
// had it then.
func (tx *Tx) justRemoved(it Item) bool {
	return tx.removed.by == tx.batch.job && it.Revision > tx.removed.after
}

// lastRemoval returns the revision of the newest tombstone, or zero.
func (tx *Tx) lastRemoval() uint64 {
	if tx.state.Tombstones == 0 {
		return 0
	}
	for key := range tx.space(record.Tombstones).Scan(RecordQuery{Reverse: true, Limit: 1}) {
		revision, err := record.DecodeRevisionKey(key)
		if err != nil {
			return tx.Revision()
		}
		return min(revision, tx.Revision())
	}
	return 0
}
