package pubsub

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/outbox"
	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// delivery is a stanza of a node that waits for its commit.
type delivery struct {
	key NodeKey
	outbox.Delivery
}

// What one job sends at once. Its further output leaves in turns.
const (
	maxPromptBytes  = sched.Turn * sentBytesPerStep
	maxPromptCopies = 4096
)

// volume returns how many bytes the deliveries come to, and whether they must leave in turns.
func (o *outcome) volume() (size int, wide bool) {
	copies := 0
	for i := range o.deliveries {
		d := &o.deliveries[i]
		copies, size = copies+d.Copies(), size+d.Copies()*d.Size
	}
	return size, copies > maxPromptCopies || (size > maxPromptBytes && copies > 1)
}

// deliver sends a job's deliveries, or leaves them to be sent in turns: all if they are too much,
// and otherwise those of nodes whose earlier output has yet to leave.
func (s *Service) deliver(w *outbox.Writer, j *job) {
	_, wide := j.volume()
	var parcels []*job
	for i := range j.deliveries {
		d := &j.deliveries[i]
		at := slices.IndexFunc(parcels, func(p *job) bool { return p.key == d.key })
		if at < 0 && !wide && s.queue.Owed(d.key) == nil {
			w.Deliver(&d.Delivery)
			continue
		}
		if at < 0 {
			at, parcels = len(parcels), append(parcels, &job{key: d.key, parcel: new(outbox.Parcel)})
		}
		parcels[at].parcel.Add(d.Delivery)
	}
	for _, p := range parcels {
		s.queue.Owe(p, p.key, j)
	}
}

// catchUp sends a job's sender its part of the output that the job's nodes still owe. Its result
// then comes after the events that were committed before it.
func (s *Service) catchUp(w *outbox.Writer, j *job) {
	if j.stanza.From.IsZero() || j.needs.Mode == sched.Aside {
		return
	}
	for _, key := range j.needs.Keys {
		for _, owed := range s.queue.Owed(key) {
			j.needs.Cost += owed.parcel.Advance(w, j.stanza.From) / sentBytesPerStep
		}
	}
}

// sendTurn sends the next part of a parcel. The part is a fraction of a turn, since whatever is
// sent next waits behind it in the host and on the network too.
func (s *Service) sendTurn(l *lease) {
	w := s.out.Writer()
	done := l.Jobs[0].parcel.Send(w, l.Budget*sentBytesPerStep/4)
	if w.Close(); done {
		s.queue.Finish(l, nil)
	} else {
		s.queue.Finish(l, l.Jobs)
	}
}

func (d *delivery) isFor(jid wire.JID) bool {
	return (d.To == nil && d.Stanza.To == jid) || (len(d.To) == 1 && d.To[0] == jid)
}
