package fairness

import (
	"fmt"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/seq"
)

const (
	fromStart = "<seq xmlns='" + seq.NS + "' num='0'/>"
	watchIt   = "<subscribe xmlns='" + wire.NSPubSub + "' node='" + wire.NSDiscoItems + "'/>"
)

// watch has n accounts watch a node's items, or the directory.
func (s *Script) watch(node string, n int) {
	for i := range n {
		s.presence(user(i), "")
		s.get(user(i), discoItems(node, watchIt))
	}
}

// perWatcher is the steps that it takes to read a watcher and ask for its affiliation. A change
// that concerns every watcher does so once in a transaction.
const perWatcher = 6

func seqCases() []Case {
	return []Case{
		{Name: "watchers", Title: "seq: 1,000 affiliations under 5,000 watchers", Full: 5000, Small: 1000, Turns: 6, Play: func(s *Script, n int) {
			s.create("n", "access_model=whitelist")
			s.watch("", n)
			s.Begin()
			s.affiliate("n", most, "member")
		}},
		{Name: "watchers-items", Title: "seq: 100 items to 5,000 watchers", Full: 5000, Small: 200, Each: perWatcher, Play: func(s *Script, n int) {
			s.create("n", "x:journal=10")
			s.watch("n", n)
			s.Begin()
			s.set(owner, query(join(0, 100, func(i int) string { return update("n", "update", i, i+1) })))
		}},
		{Name: "watchers-delete", Small: 1500, Each: perWatcher, Play: func(s *Script, n int) {
			s.create("n")
			s.watch("n", n)
			s.Begin()
			s.set(owner, ownerVerb("<delete node='n'/>"))
			s.create("n")
			s.expect(wire.TypeGet, user(0), discoItems("n", watchIt), "subscription='subscribed'")
		}},
		{Name: "watch-hidden", Small: 1500, Play: func(s *Script, n int) {
			s.hide(n)
			s.Begin()
			s.presence(stranger, "")
			s.expect(wire.TypeGet, stranger, discoItems("", fromStart+watchIt), "subscription='subscribed'")
		}},
		{Name: "seq-hidden", Title: "seq: 100 syncs of 100,000 hidden items", Full: 100_000, Small: 10_000, Play: func(s *Script, n int) {
			s.secrets("n", n)
			s.Begin()
			s.flood(max(n*n/1e8, 1), wire.TypeGet, stranger, verb("<items node='n'/>%s", fromStart))
		}},
		{Name: "cap-hidden", Title: "cap: 100 comparisons behind 100,000 hidden items", Full: 100_000, Small: 9000, Play: func(s *Script, n int) {
			s.secrets("n", max(n, 9000)) // more than the search passes over
			s.Begin()
			for range n / 1000 {
				s.expect(wire.TypeSet, stranger, verb("<publish node='n'>%s</publish>%s", item(-1, 0), latestIsAbsent), "<policy-violation")
			}
		}},
		{Name: "caching", Title: "caching: 1,000 questions about a node of 100,000 items", Full: 100_000, Small: 10_000, Play: func(s *Script, n int) {
			s.create("n")
			s.fill("n", n)
			s.Begin()
			s.flood(n/100, wire.TypeGet, stranger, fmt.Sprintf("<query xmlns='%s' node='n'/>", wire.NSDiscoInfo))
		}},
	}
}

const latestIsAbsent = "<publish-options><x xmlns='jabber:x:data' type='submit'><field var='" + cap.FieldLatest + "'><value/></field></x></publish-options>"
