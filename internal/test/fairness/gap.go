package fairness

import (
	"fmt"
	"strings"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func query(children string) string { return "<query xmlns='" + gap.NS + "'>" + children + "</query>" }

// update is a publish of some fields.
func update(topic, typ string, from, to int) string {
	field := func(i int) string { return fmt.Sprintf("<f%d xmlns='urn:example'/>", i) }
	return fmt.Sprintf("<publish ns='%s' type='%s'>%s</publish>", topic, typ, join(from, to, field))
}

func follow(topics string) string { return query("<subscribe>" + topics + "</subscribe>") }

// secrets makes a topic of n items that only the owner sees, to which anybody may publish.
func (s *Script) secrets(node string, n int) {
	s.create(node, "x:journal=10", "publish_model=open", "x:grant=gold "+s.bare(owner))
	s.fill(node, n, "x:permtoken=gold")
}

func gapCases() []Case {
	return []Case{
		{Name: "image", Title: "gap: an image over 100,000 fields", Full: 100_000, Small: 5000, Play: func(s *Script, n int) {
			s.create("n", "x:journal=10")
			s.fill("n", n)
			s.secrets("secret", n/2+most)
			s.Begin()
			for _, topic := range []string{"n", "secret"} {
				s.set(owner, query(update(topic, "image", 0, 1)))
				reply := s.ask(wire.TypeGet, owner, discoItems(topic, ""))
				require.Equal(s.TB, 1, strings.Count(reply, "<item "), "%.1000s", reply)
			}
		}},
		{Name: "journal", Small: 10_000, Play: func(s *Script, n int) {
			for _, topic := range []string{"lowered", "cleared", "dropped"} {
				s.create(topic, "x:journal=1000000")
				for range n / most {
					s.fill(topic, most)
				}
			}
			s.Begin()
			s.configure("lowered", "x:journal=1")
			s.configure("cleared", "x:journal=0")
			s.set(owner, query(update("dropped", "drop", 0, 0)))
		}},
		{Name: "journal-large", Title: "gap: repair and trimming of 256 entries of 250 KB", Full: 256, Small: 40, Play: func(s *Script, n int) {
			s.create("n", "x:journal=1000")
			reply := s.ask(wire.TypeSet, owner, query(update("n", "update", 0, 1)))
			_, position, _ := strings.Cut(reply, "sourceseq='")
			position, _, _ = strings.Cut(position, "'")
			for range n {
				s.publish("n", item(0, large))
			}
			s.Begin()
			s.set(stranger, query(fmt.Sprintf("<gap ns='n' after='%s'/>", position)))
			s.Quiet()
			s.configure("n", "x:journal=1")
		}},
		{Name: "snapshot-hidden", Small: 10_000, Play: func(s *Script, n int) {
			s.secrets("n", n)
			s.Begin()
			s.set(stranger, query(update("n", "snapshot", 0, 0)))
			s.set(stranger, follow("<ns>n</ns>"))
		}},
		{Name: "topics", Title: "gap: queries of 1,000 topics and 5,000 fields", Full: 5, Small: 1, Turns: 14, Play: func(s *Script, n int) {
			s.Begin()
			for range n {
				s.set(owner, query(join(0, most, func(i int) string { return update(fmt.Sprint("t", i), "image", 0, 5) })))
			}
			s.Wait()
			s.set(stranger, follow(join(0, most, func(i int) string { return fmt.Sprint("<ns>t", i, "</ns>") })))
			s.expect(wire.TypeSet, owner, query(strings.Repeat(update("t0", "update", 0, 6), most)), "<policy-violation")
		}},
		{Name: "links", Title: "gap: 250 KB to 1,000 links of one account", Full: 1000, Small: 20, Play: func(s *Script, n int) {
			s.create("n", "x:journal=10")
			for i := range n {
				s.set(fmt.Sprint(owner, "/", i), follow("<ns>n</ns>"))
			}
			s.Begin()
			s.publish("n", item(0, large))
		}},
	}
}
