package gap

import (
	"slices"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/gap/internal/remains"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// liveTopic is a topic as a [link.Topic]. The link sees its subscriber's access at every
// turn, so any position of its own that is not before since is safe.
type liveTopic struct {
	reading
	settings *settings
	holes    *lru.Cache[pubsub.NodeKey, uint64]
	pages    journal.Pages
	page     journal.Page
}

func (t *liveTopic) Revision() (revision uint64, final bool) { return t.tx.Revision(), false }
func (t *liveTopic) Horizon() uint64                         { return t.horizon(chased) }
func (t *liveTopic) Rebuilds() bool {
	return t.settings.checkRebuild(t.tx, t.entity, RebuildImage) == nil
}

// leads says whether the topic goes on from a position.
func (t *liveTopic) leads(position uint64) bool {
	return position == t.tx.Revision() || (position >= t.since && journal.Open(t.tx).Leads(position))
}

func (t *liveTopic) Next(after uint64, ahead int) (step link.Step[Publish], ok bool) {
	if after < t.since {
		return step, false
	}
	if !t.page.Follows(after) {
		if t.page, ok = t.pages.After(journal.Open(t.tx), after, ahead, room(t.tx.Limits())); !ok {
			if journal.Open(t.tx).Leads(after) { // or the subscriber would ask for the same repair for ever
				t.holes.Add(t.tx.Key(), t.tx.Revision())
			}
			return step, false
		}
	}
	var e *journal.Entry
	if e, step.To = t.page.Take(); e != nil {
		step.Frame, step.Shown = t.render(e)
	}
	return step, true
}

func (t *liveTopic) Repeats(seq uint64) bool {
	if t.tx.Traits().Unsteady && !t.tx.Spent() {
		_, ok := t.Again(seq) // only the entry tells whether it is now hidden
		return ok
	}
	return seq > t.since && journal.Open(t.tx).Repairs(seq-1)
}

func (t *liveTopic) Again(seq uint64) (frame, bool) {
	e, ok := journal.Open(t.tx).Get(seq)
	if !ok || seq <= t.since {
		return frame{}, false
	}
	return t.render(&e)
}

func (t *liveTopic) Image(at link.Place, chase bool) link.Part[Publish] {
	how := unchased
	if chase {
		how = chased
	}
	return t.image(at, room(t.tx.Limits()), maxHidden, how)
}

// Stands says whether nothing that the part holds has been purged or hidden.
func (t *liveTopic) Stands(part Publish, read uint64) bool {
	hidden := func(f Field) bool { return f.Token != "" && !t.sees(pubsub.Item{ID: f.ID, Label: f.Token}) }
	return read >= t.since && t.unpurged(read) && (!t.tx.Traits().Unsteady || !slices.ContainsFunc(part.Fields, hidden))
}

// unpurged says whether it is certain that no purge has followed a revision. The node's horizon
// moves for other reasons too, and then the journal tells.
func (t *liveTopic) unpurged(revision uint64) bool {
	if revision >= t.tx.Horizon() {
		return true
	}
	j := journal.Open(t.tx)
	for e, err := range j.After(revision, 1) { // repair reaches back to the latest purge at most
		if err != nil || Type(e.Type) == TypeDrop {
			return false
		}
	}
	return j.Repairs(revision)
}

// leaveRemains is called for a topic that is about to lose its journal, so that its links
// can send what they have not yet.
func leaveRemains(tx *pubsub.Tx) {
	filtered, named := tx.Traits().Filtered, namesPublishers(tx.Config())
	remains.Leave(tx, func(follower wire.JID) (remains.Share, bool) {
		r, err := read(tx, follower)
		share := remains.Share{Since: r.since}
		if filtered {
			share.Sight = r.sight
		}
		return share, err == nil && tx.Authorize(follower, pubsub.ActionSubscribe) == nil
	}, func(e *journal.Entry) {
		if !named {
			e.Publisher = wire.JID{}
		}
	})
}

// endedTopic is a subscriber's share of a topic's remains as a [link.Topic]. They were
// found by the link's position, so they reach back to it. They have no image, and repair
// nothing.
type endedTopic struct {
	remains.Remains
	key pubsub.NodeKey
}

func (t endedTopic) Revision() (revision uint64, final bool) { return t.End, true }
func (endedTopic) Horizon() uint64                           { return 0 }
func (endedTopic) Rebuilds() bool                            { return false }
func (endedTopic) Repeats(uint64) bool                       { return false }
func (endedTopic) Again(uint64) (frame, bool)                { return frame{}, false }
func (endedTopic) Image(link.Place, bool) link.Part[Publish] { return link.Part[Publish]{} }
func (endedTopic) Stands(Publish, uint64) bool               { return true }

func (t endedTopic) Next(after uint64, _ int) (link.Step[Publish], bool) {
	e, sees, ok := t.After(after)
	if !ok {
		return link.Step[Publish]{}, false
	}
	p, shown := render(t.key, &e, sees)
	return link.Step[Publish]{Frame: frameOf(p), Shown: shown, To: e.Seq}, true
}
