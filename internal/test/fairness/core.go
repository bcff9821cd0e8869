package fairness

import (
	"fmt"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// wide begins with one publish of 50 KB to n subscribers.
func wide(s *Script, n int) {
	s.create("n")
	s.subscribe("n", n, user)
	s.Begin()
	s.publish("n", item(0, 50_000))
}

func coreCases() []Case {
	return []Case{
		{Name: "fanout", Title: "50 KB to 4,000 subscribers", Full: 4000, Small: 200, Play: wide},
		{Name: "fanout-subscribe", Title: "The same to 4,200, then a subscribe", Full: 4200, Small: 200, Play: func(s *Script, n int) {
			wide(s, n)
			s.set(stranger, verb("<subscribe node='n' jid='%s'/>", s.jid(stranger)))
		}},
		{Name: "fanout-reads", Title: "The same, then 1,030 reads", Full: 4200, Small: 100, Play: func(s *Script, n int) {
			wide(s, n)
			s.flood(n*1030/4200, wire.TypeGet, stranger, verb("<items node='n'/>"))
		}},
		{Name: "index", Title: "100 reads at index 100,000 of 300,000 items", Full: 300_000, Small: 10_000, Play: func(s *Script, n int) {
			s.create("n")
			s.fill("n", n)
			s.Begin()
			s.flood(max(n/3000, 1), wire.TypeGet, stranger, verb("<items node='n'/>%s", page(fmt.Sprintf("<max>1</max><index>%d</index>", min(n-1, 100_000)))))
		}},
		{Name: "directory", Title: "A page of 200,000 hidden nodes", Full: 200_000, Small: 1500, Play: func(s *Script, n int) {
			s.hide(n)
			s.Begin()
			s.get(stranger, discoItems("", page("<max>20</max>")))
			s.get(owner, verb("<affiliations/>"))
		}},
		{Name: "retract", Title: "A retract of 1,000 items of 250 KB", Full: 1000, Small: 20, Each: large>>10 + 20, Play: func(s *Script, n int) {
			s.create("n")
			s.fillLarge("n", n)
			s.Begin()
			s.set(owner, verb("<retract node='n'>%s</retract>", join(0, n, itemID)))
		}},
		{Name: "overwrite", Title: "An overwrite of 1,000 items of 250 KB", Full: 1000, Small: 20, Each: large>>10 + 20, Play: func(s *Script, n int) {
			s.create("n")
			s.fillLarge("n", n)
			s.Begin()
			s.fill("n", n)
		}},
		{Name: "whitelist", Title: "100,000 subscribers lose access", Full: 100_000, Small: 1500, Play: func(s *Script, n int) {
			s.create("n")
			s.subscribe("n", n, user)
			s.Begin()
			s.configure("n", "access_model=whitelist")
			s.expect(wire.TypeGet, user(n-1), verb("<items node='n'/>"), "<closed-node")
			s.await(owner, ownerVerb("<subscriptions node='n'/>"), "<subscriptions node='n'/>")
		}},
		{Name: "allowance", Title: "An owner subscribes 100,000 resources of another", Full: 100_000, Small: 1000, Turns: 5, Play: func(s *Script, n int) {
			s.create("n")
			s.create("other")
			s.Begin()
			s.subscribe("n", n, func(i int) string { return fmt.Sprint("bob/", i) })
			s.Wait()
			s.set("bob", verb("<subscribe node='other' jid='%s'/>", s.jid("bob")))
		}},
		{Name: "endless", Title: "Publishes without end, under a limit of 10 MB", Full: 10_000, Small: 50, BytesPerEntity: 10e6, Play: func(s *Script, n int) {
			s.create("n")
			s.Begin()
			var reply string
			for i := range n {
				if reply = s.ask(wire.TypeSet, owner, verb("<publish node='n'>%s</publish>", item(i, large))); !succeeded(reply) {
					break
				}
			}
			require.Contains(s.TB, reply, "max-bytes-per-entity")
			s.set(owner, ownerVerb("<purge node='n'/>"))
			s.publish("n", item(0, large))
		}},
		{Name: "purge", Title: "A purge of 300,000 items", Full: 300_000, Small: 10_000, Play: func(s *Script, n int) {
			s.create("n")
			s.fill("n", n)
			s.Begin()
			s.set(owner, ownerVerb("<purge node='n'/>"))
			s.publish("n", item(0, 0))
		}},
		{Name: "delete", Small: 2000, Play: func(s *Script, n int) {
			s.create("n", "notify_delete=0")
			s.fill("n", 5*n)
			s.subscribe("n", n, user)
			s.affiliate("n", n, "member")
			s.Begin()
			s.set(owner, ownerVerb("<delete node='n'/>"))
			s.create("n")
		}},
		{Name: "members", Small: 3000, Play: func(s *Script, n int) {
			s.create("n")
			s.subscribe("n", n, user)
			s.affiliate("n", n, "member")
			s.Begin()
			for _, list := range []string{"subscriptions", "affiliations", "configure"} {
				s.get(owner, ownerVerb("<%s node='n'/>", list))
			}
			s.get(owner, ownerVerb("<default/>"))
			s.get(owner, "<query xmlns='"+wire.NSDiscoInfo+"' node='n'/>")
			s.get(owner, ping)
			s.set(owner, "<command xmlns='http://jabber.org/protocol/commands' node='"+wire.NSPubSub+"#get-pending' action='execute'/>")
			for _, name := range strings.Fields("subscriptions default options") {
				s.get(user(0), verb("<%s node='n' jid='%s'/>", name, s.jid(user(0))))
			}
			s.set(user(0), verb("<unsubscribe node='n' jid='%s'/>", s.jid(user(0))))
		}},
	}
}
