package queue

import (
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/queue/internal/ledger"
)

// StatsOf describes a node, if it is a queue, for a host's metrics. It only reads, so it may be
// called in [pubsub.Service.View].
func StatsOf(tx *pubsub.Tx) (_ Stats, ok bool) {
	if !tx.Exists() || !isQueue(tx) {
		return Stats{}, false
	}
	return statsOf(tx, ledger.Open(tx, nil)), true
}

func statsOf(tx *pubsub.Tx, l *ledger.Ledger) Stats {
	s := Stats{
		Waiting: l.Count(ledger.Waiting), Delayed: l.Count(ledger.Delayed), Locked: l.Count(ledger.Locked), Parked: l.Count(ledger.Parked),
		Workers: l.Workers(),
	}
	if it, ok := l.Oldest(); ok {
		s.Oldest = max(tx.Now().Sub(it.Published), 0)
	}
	return s
}
