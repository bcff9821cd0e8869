package fairness

import (
	"fmt"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

const worker = "worker"

func (s *Script) createQueue(fields ...string) {
	s.create("q", append(fields, "x:queue=1", "x:lock-timeout=3600")...)
}

func (s *Script) work(who string, credit int) {
	options := form("subscribe_options", []string{fmt.Sprint("queue_requests=", credit)})
	s.set(who, verb("<subscribe node='q' jid='%s'/><options>%s</options>", s.jid(who), options))
}

// stats waits for some counts.
func (s *Script) stats(counts string, n int) {
	s.await(owner, verb("<stats xmlns='%s' node='q'/>", wire.NSPubSubX), fmt.Sprintf("%s='%d'", counts, n))
}

// hold begins with a worker that holds n jobs.
func (s *Script) hold(n int, fields ...string) {
	s.createQueue(fields...)
	s.fill("q", n)
	s.Wait()
	s.work(worker, n)
	s.stats("locked", n)
	s.Begin()
}

// crew makes n workers.
func (s *Script) crew(n int) {
	s.Wait()
	for i := range n {
		s.work(user(i), 1)
	}
	s.Wait()
}

func jobs(space, name string, from, to int) string {
	return verb("<%s xmlns='%s' node='q'>%s</%[1]s>", name, space, join(from, to, itemID))
}

func queueCases() []Case {
	return []Case{
		{Name: "offline", Title: "queue: the holder of 100,000 jobs goes offline", Full: 100_000, Small: 1500, Play: func(s *Script, n int) {
			s.hold(n)
			s.presence(worker, "type='unavailable'")
			s.stats("waiting", n)
		}},
		{Name: "queue-purge", Title: "queue: a purge of 100,000 locked jobs", Full: 100_000, Small: 1500, Play: func(s *Script, n int) {
			s.hold(n)
			s.set(owner, ownerVerb("<purge node='q'/>"))
			s.fill("q", 10)
			s.stats("locked", 10)
		}},
		{Name: "queue-delete", Small: 9000, Play: func(s *Script, n int) {
			s.hold(n)
			s.set(owner, ownerVerb("<delete node='q'/>"))
		}},
		{Name: "queue-off", Small: 1500, Play: func(s *Script, n int) {
			s.hold(n)
			s.configure("q", "x:queue=0")
			s.configure("q", "x:queue=1")
			s.stats("locked", n)
			s.configure("q", "x:queue=0")
		}},
		{Name: "queue-review", Small: 1500, Play: func(s *Script, n int) {
			s.hold(n)
			s.configure("q", "title=Jobs")
			s.configure("q", "access_model=whitelist")
			s.expect(wire.TypeSet, worker, jobs(wire.NSPubSub, "retract", n-1, n), "<forbidden")
			s.stats("waiting", n)
		}},
		{Name: "queue-workers", Small: 2000, Play: func(s *Script, n int) {
			s.createQueue("x:grant=gold " + s.bare(worker))
			s.crew(n)
			s.work(worker, 1)
			s.Begin()
			s.fill("q", 1, "x:permtoken=gold")
			s.stats("locked", 1)
			s.configure("q", "x:queue=0")
			s.configure("q", "x:queue=1")
			s.stats("workers", n+1)
			s.stats("locked", 1)
		}},
		{Name: "queue-stats", Small: 1500, Play: func(s *Script, n int) {
			s.createQueue()
			s.publish("q", item(-1, 0))
			s.fill("q", n, "x:not-before="+time.Now().Add(time.Hour).UTC().Format(time.RFC3339))
			s.publish("q", item(-2, 0))
			s.Begin()
			s.set(owner, jobs(wire.NSPubSubX, "cancel", -1, 0))
			s.stats("delayed", n)
		}},
		{Name: "queue-verbs", Title: "queue: each verb on 1,000 of 20,000 jobs", Full: 20_000, Small: 2000, Turns: 4, Play: func(s *Script, n int) {
			s.hold(max(n, 2*most), "x:max-attempts=1")
			s.set(worker, jobs(wire.NSPubSubX, "extend", 0, most))
			s.set(worker, jobs(wire.NSPubSub, "retract", 0, most))
			s.set(worker, jobs(queue.NS, "unlock", most, 2*most))
			s.stats("parked", most)
			s.get(owner, verb("<parked xmlns='%s' node='q'/>", wire.NSPubSubX))
			s.set(owner, jobs(wire.NSPubSubX, "cancel", most, most+1))
			s.set(owner, jobs(wire.NSPubSubX, "revive", most+1, 2*most))
		}},
	}
}
