package queue

import (
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue/internal/ledger"
)

// Candidate is a worker that has room for a job.
type Candidate struct {
	// JID is bare or full, as it subscribed.
	JID wire.JID
	// Held is how many jobs it holds, and Credit the most that it takes.
	Held, Credit int
}

// Chooser picks the worker for a job, and returns its index; one that is out of range
// counts as zero. The candidates are up to 64 workers that may see the job, in the order
// of their turns, without its last holder unless there is no other. What
// [pubsub.Extension] says of hooks holds for it.
type Chooser func(node pubsub.NodeKey, job pubsub.Item, candidates []Candidate) int

// newRules returns what the ledger needs to know of the XEP. Choose may be nil.
func newRules(choose Chooser) *ledger.Rules {
	rules := &ledger.Rules{
		Credit:   credit,
		Admits:   admits,
		Unsteady: unsteady,
		Sees:     othersShow,
		Grant: func(tx *pubsub.Tx, l ledger.Lock, worker wire.JID) ledger.Lock {
			return policyOf(tx).Grant(lockOf(l), worker, tx.Now()).stored()
		},
		Lapse: func(tx *pubsub.Tx, l ledger.Lock) ledger.Lock {
			return policyOf(tx).Advance(lockOf(l), tx.Now()).stored()
		},
		Release: func(tx *pubsub.Tx, l ledger.Lock) ledger.Lock {
			return policyOf(tx).Release(lockOf(l), tx.Now()).stored()
		},
		Delivered: deliver,
		Revoked: func(tx *pubsub.Tx, j ledger.Job) {
			n := Notice{Kind: Unlocked, Node: tx.Key().Node, Item: client.Item{ID: j.ID}, Attempt: j.Attempt}
			tx.Notify([]wire.JID{lockOf(j.Lock).Holder()}, n.Payload()...)
		},
	}
	if choose != nil {
		rules.Choose = func(tx *pubsub.Tx, it pubsub.Item, workers []ledger.Candidate) int {
			candidates := make([]Candidate, len(workers))
			for i, w := range workers {
				candidates[i] = Candidate(w)
			}
			return choose(tx.Key(), it, candidates)
		}
	}
	return rules
}

// latestEnd gives the time at which a lock or a retry's delay would end if it began now. A
// time that the publisher chose stands.
func latestEnd(tx *pubsub.Tx) func(ledger.Lock) time.Time {
	p := policyOf(tx)
	return func(l ledger.Lock) time.Time {
		switch {
		case l.State == ledger.Locked:
			return p.Extend(Lock{}, tx.Now()).Until
		case l.Failures > 0:
			return p.Release(Lock{Failures: l.Failures - 1}, tx.Now()).Until
		}
		return time.Time{}
	}
}

func lockOf(l ledger.Lock) Lock {
	return Lock{State(l.State), l.Until, l.Attempt, l.Failures, l.Holders}
}

func (l Lock) stored() ledger.Lock {
	return ledger.Lock{State: ledger.State(l.State), Until: l.Until, Attempt: l.Attempt, Failures: l.Failures, Holders: l.Holders}
}

func isQueue(tx *pubsub.Tx) bool { return tx.Config().Values.Bool(FieldQueue) }

func policyOf(tx *pubsub.Tx) Policy {
	values := tx.Config().Values
	return Policy{
		LockTimeout: time.Duration(values.Int(FieldLockTimeout)) * time.Second,
		MaxAttempts: int(values.Int(FieldMaxAttempts)),
		RetryDelay:  time.Duration(values.Int(FieldRetryDelay)) * time.Second,
	}
}

func credit(sub pubsub.Subscription) int {
	if !sub.Receives() {
		return 0
	}
	return int(sub.Options.Int(FieldRequests))
}

func deliver(tx *pubsub.Tx, j ledger.Job, it pubsub.Item) {
	timeout := policyOf(tx).lockTimeout()
	if tx.Config().DeliverPayloads {
		announce(tx, j, &pubsub.Change{Kind: pubsub.Publish, Actor: it.Publisher, Origin: name, Items: []pubsub.Item{it}}, timeout)
		return
	}
	// A service without the extension let that be set. The worker has no other way to the payload.
	item := wire.New(wire.NSEvent, "item", "id", it.ID).Add(it.Payload)
	event := wire.New(wire.NSEvent, "event").Add(wire.New(wire.NSEvent, "items", "node", tx.Key().Node).Add(item))
	tx.Notify([]wire.JID{lockOf(j.Lock).Holder()}, event, attemptElement(j.Attempt, timeout))
}

// announce tells the holder of a job that it was delivered or deleted.
func announce(tx *pubsub.Tx, j ledger.Job, c *pubsub.Change, timeout time.Duration) {
	tx.Notify([]wire.JID{lockOf(j.Lock).Holder()}, append(tx.Event(c), attemptElement(j.Attempt, timeout))...)
}
