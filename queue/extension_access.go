package queue

import (
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue/internal/ledger"
)

func owns(tx *pubsub.Tx, entity wire.JID) bool {
	return tx.Authorize(entity, pubsub.ActionManage) == nil
}

// authorize keeps retrieval to the owners. To hide the items one by one would make a
// request walk the whole backlog.
func authorize(tx *pubsub.Tx, entity wire.JID, action pubsub.Action) error {
	if action == pubsub.ActionRetrieve && isQueue(tx) && !owns(tx, entity) {
		return wire.NewError(wire.Auth, wire.Forbidden, "only its owner may read a queue; subscribe to get jobs")
	}
	return nil
}

// visible shows a job to its holder and to the owners, on whatever path is left.
func visible(tx *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
	if !isQueue(tx) {
		return true
	}
	_, held := holder(tx, viewer, it)
	return held || owns(tx, viewer)
}

// holder says whether an entity holds a job, and as which worker.
func holder(tx *pubsub.Tx, entity wire.JID, it pubsub.Item) (wire.JID, bool) {
	worker := ledger.Holder(tx, it, entity)
	return worker, !worker.IsZero() && speaksFor(entity, worker)
}

// mayRemove lets a holder delete its job, for as long as it has access.
func (e extension) mayRemove(tx *pubsub.Tx, entity wire.JID, it pubsub.Item) bool {
	if !isQueue(tx) {
		return false
	}
	worker, held := holder(tx, entity, it)
	return held && e.hasAccess(tx, worker)
}

// hasAccess is admits for a worker that holds a job.
func (e extension) hasAccess(tx *pubsub.Tx, worker wire.JID) bool {
	return admits(tx, worker, false) || ledger.Open(tx, e.rules).Admits(worker)
}

// admits says whether an entity may be given jobs.
func admits(tx *pubsub.Tx, entity wire.JID, approved bool) bool {
	return tx.Authorize(entity, pubsub.ActionSubscribe) == nil && (approved || !needsApproval(tx, entity))
}

func needsApproval(tx *pubsub.Tx, entity wire.JID) bool {
	return tx.Config().AccessModel == pubsub.AccessAuthorize && tx.Affiliation(entity) == pubsub.None && !owns(tx, entity)
}

// othersShow says whether the other extensions let an entity see a job.
func othersShow(tx *pubsub.Tx, entity wire.JID, it pubsub.Item) bool {
	return tx.VisibleWithout(name, entity, it)
}

func followsRoster(tx *pubsub.Tx) bool {
	model := tx.Config().AccessModel
	return model == pubsub.AccessPresence || model == pubsub.AccessRoster
}

func unsteady(tx *pubsub.Tx) bool { return followsRoster(tx) || tx.Traits().Unsteady }
