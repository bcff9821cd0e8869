package fairness

import (
	"fmt"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// These tests hold work that is done in turns to what it should come to.

func TestAnOrdinaryLinkDoesNotWaitForManyOfAnother(t *testing.T) {
	got := play(t, Case{Play: func(s *Script, n int) {
		s.create("a", "x:journal=10")
		s.create("b", "x:journal=10")
		for i := range n {
			s.set(fmt.Sprint(owner, "/", i), follow("<ns>a</ns>"))
		}
		s.set(stranger, follow("<ns>b</ns>"))
		s.Begin()
		s.set(owner, query("<publish ns='a'><p>"+strings.Repeat("x", large)+"</p></publish>"+update("b", "update", 0, 1)))
	}}, 40)
	at := slices.IndexFunc(got.told, func(j wire.JID) bool { return j.Local() == stranger })
	assert.True(t, at >= 0 && at < 10, "its publish came after %d others", at)
}

func TestASnapshotGoesOnPastHiddenItems(t *testing.T) {
	play(t, Case{Play: func(s *Script, n int) {
		s.secrets("n", n)
		s.publish("n", item(-1, 0))
		s.Begin()
		part, parts, all := "", 0, ""
		for more := true; more; parts++ {
			reply := s.ask(wire.TypeGet, stranger, query(fmt.Sprintf("<publish ns='n' type='snapshot' xmlns:x='%s' x:part='%s'/>", wire.NSPubSubX, part)))
			require.True(s.TB, succeeded(reply) && parts < 10, reply)
			next := regexp.MustCompile(`:next='([^']+)'`).FindStringSubmatch(reply)
			if all, more = all+reply, next != nil; more {
				part = next[1]
			}
		}
		assert.Equal(s.TB, 3, parts)
		assert.Equal(s.TB, 1, strings.Count(all, "<item "))
		assert.Contains(s.TB, all, "id='-1'")
	}}, 9000)
}

func TestWhatIsDeletedInTurnsGoesInTheEnd(t *testing.T) {
	type left struct {
		node, space string
		records     int
	}
	for name, want := range map[string][]left{
		"journal":         {{"lowered", "gap.journal", 1}, {"cleared", "gap.journal", 0}, {"dropped", "gap.journal", 1}},
		"watchers-delete": {{"", "seq.watchers", 1}, {"", "seq.watched", 1}, {"", "seq.ended", 0}},
		"queue-off":       {{"q", "queue", 0}, {"q", "queue.job", 0}, {"q", "queue.index", 0}, {"q", "queue.worker", 0}, {"q", "queue.chore", 0}},
	} {
		t.Run(name, func(t *testing.T) {
			c := Cases()[slices.IndexFunc(Cases(), func(c Case) bool { return c.Name == name })]
			play(t, Case{Play: func(s *Script, n int) {
				c.Play(s, n)
				s.Quiet()
				for _, w := range want {
					key, n := pubsub.NodeKey{Service: wire.MustParseJID(service), Node: w.node}, 0
					require.NoError(s.TB, s.Driver.(*rig).service.View(s.TB.Context(), key, func(tx *pubsub.Tx) error {
						for range tx.Space(w.space).Scan(pubsub.RecordQuery{}) {
							n++
						}
						return nil
					}))
					assert.Equal(s.TB, w.records, n, "%+v", w)
				}
			}}, c.Small)
		})
	}
}
