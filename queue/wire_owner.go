package queue

import (
	"math"
	"strconv"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Stats describes a queue.
type Stats struct {
	// Waiting, Delayed, Locked and Parked count the jobs in each [State].
	Waiting, Delayed, Locked, Parked int
	// Workers counts the subscribers that take jobs.
	Workers int
	// Oldest is how long ago the oldest waiting job was published, in whole seconds;
	// zero if none waits.
	Oldest time.Duration
}

type statsAttr struct {
	name  string
	value *int
}

func (s *Stats) attrs(oldest *int) []statsAttr {
	return []statsAttr{
		{"waiting", &s.Waiting}, {"delayed", &s.Delayed}, {"locked", &s.Locked}, {"parked", &s.Parked},
		{"workers", &s.Workers}, {"oldest", oldest},
	}
}

func (s Stats) element(node string) *wire.Element {
	el := wire.New(wire.NSPubSubX, "stats", "node", node)
	for _, a := range s.attrs(new(int(s.Oldest / time.Second))) {
		el.Set(a.name, strconv.Itoa(*a.value))
	}
	return el
}

func decodeStats(el *wire.Element) (s Stats, err error) {
	if el == nil {
		return Stats{}, badRequest("", "there is no <stats/>")
	}
	var oldest int
	for _, a := range s.attrs(&oldest) {
		if *a.value, err = count(el, a.name); err != nil {
			return Stats{}, err
		}
	}
	s.Oldest = time.Duration(min(oldest, math.MaxInt32)) * time.Second
	return s, nil
}

// ParkedJob is a job that has used up its attempts.
type ParkedJob struct {
	client.Item
	// Attempts is how often it was delivered.
	Attempts int
	// Worker is who held it last.
	Worker wire.JID
}

// decodeParked reads a page of parked jobs from a <pubsub/>, and the cursor of the next
// page, which is empty after the last.
func decodeParked(pubsub *wire.Element) (jobs []ParkedJob, next string, err error) {
	list := pubsub.Child(wire.NSPubSubX, "parked")
	if list == nil {
		return nil, "", badRequest("", "there is no <parked/>")
	}
	for el := range list.All(wire.NSPubSubX, "item") {
		j := ParkedJob{Item: client.DecodeItem(el)}
		if j.Attempts, err = count(el, "attempts"); err == nil && el.Attr("worker") != "" {
			j.Worker, err = wire.AsRouted.ParseJID(el.Attr("worker"))
		}
		if err != nil {
			return nil, "", err
		}
		jobs = append(jobs, j)
	}
	page, err := wire.DecodePage(pubsub.Child(wire.NSRSM, "set"))
	if page != nil && len(jobs) > 0 {
		next = page.Last
	}
	return jobs, next, err
}
