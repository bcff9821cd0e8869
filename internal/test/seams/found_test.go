package seams

import (
	"testing"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// TestHistoriesThatFailed keeps what only a long run found.
func TestHistoriesThatFailed(t *testing.T) {
	owner, reader := wire.MustParseJID("user1@example.org/a"), wire.MustParseJID("user2@example.org/a")
	by := func(from wire.JID, act action) step { return step{from: from, node: "node1", act: act} }
	noGap := []string{"gap"}
	// Without gap only owners see what has a token, and the reader ceases to be one between two pages.
	demoted := func(up, down step) history {
		return history{
			by(owner, publish{Items: []entry{{"id1", "text1", "token1"}}}),
			by(owner, publish{Items: []entry{{"id2", "text2", ""}}}),
			{act: restart{Off: noGap}},
			up, by(reader, catchUp{Max: 1}), down, by(reader, catchUp{}),
		}
	}
	for name, h := range map[string]history{
		"an administrator goes between pages": demoted(
			step{act: restart{Off: noGap, Admins: []wire.JID{reader.Bare()}}}, step{act: restart{Off: noGap}}),
		"an owner goes between pages": demoted(
			by(owner, affiliate{reader.Bare(), pubsub.Owner}), by(owner, affiliate{reader.Bare(), pubsub.Member})),
	} {
		t.Run(name, func(t *testing.T) {
			inBubble(t, "memory", func(r *rig) {
				w := newWorld(r)
				w.play(h)
				require.Nil(r.t, w.broken)
			})
		})
	}
}
