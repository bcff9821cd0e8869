package pubsub

import (
	"context"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// reliefAfter is how long an update may wait for its locks before reads go round it.
const reliefAfter = 100 * time.Millisecond

// update is [Store.Update]. Another program may keep the store locked for seconds, and all
// workers waiting. It can still be read, so other senders' reads then run beside them.
func (s *Service) update(ctx context.Context, keys []NodeKey, fn func(StoreTx) error) error {
	if s.info.Volatile {
		return s.store.Update(ctx, keys, fn)
	}
	ended := make(chan struct{})
	s.workers.Add(1)
	timer := time.AfterFunc(reliefAfter, func() {
		defer s.workers.Done()
		s.relieve(ctx, ended)
	})
	callOff := func() {
		if timer.Stop() {
			s.workers.Done()
		}
	}
	defer close(ended)
	defer callOff()
	return s.store.Update(ctx, keys, func(stx StoreTx) error {
		callOff()
		return fn(stx)
	})
}

func (s *Service) relieve(ctx context.Context, until <-chan struct{}) {
	stuck, stop := context.WithCancel(ctx)
	s.workers.Go(func() {
		<-until
		stop()
	})
	reads := func(j *job) bool { return j.stanza.Kind == wire.IQ && !j.inTurn }
	for l := s.queue.Relieve(stuck, reads); l != nil; l = s.queue.Relieve(stuck, reads) {
		s.serve(ctx, l)
	}
}
