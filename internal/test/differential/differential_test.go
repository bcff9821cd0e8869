package differential

import (
	"flag"
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

var (
	firstSeed = flag.Uint64("seed", 1, "the seed of the first history")
	duration  = flag.Duration("for", 0, "go on playing histories for this long")
)

// leastHistories are played however short the run.
const leastHistories = 10

func TestAgainstPeers(t *testing.T) {
	prosody, ejabberd := openPeers(t)
	tr := trio{prosody, ejabberd, open(t, "ours", ourTarget())}

	t.Run("histories", func(t *testing.T) {
		var n tally
		reported := map[string]bool{}
		seed, start := *firstSeed, time.Now()
		for ; seed < *firstSeed+leastHistories || time.Since(start) < *duration; seed++ {
			for _, f := range unexcused(tr.play(t, history(seed), &n)) {
				if kind := f.kind(); !reported[kind] {
					reported[kind] = true
					t.Errorf("seed %d:\n%s", seed, tr.shrink(t, f))
				}
			}
		}
		t.Logf("%d histories: %s", seed-*firstSeed, n)
		assert.Greater(t, n.compared, n.played*3/4, "the peers agree on too few steps")
		assert.Greater(t, n.accepted, n.played/3, "too few steps get past the first check")
	})

	t.Run("every exception is needed", func(t *testing.T) {
		for _, e := range exceptions {
			for i := range e.rules {
				r := &e.rules[i]
				found := tr.play(t, r.witness, new(tally))
				assert.Empty(t, unexcused(found))
				assert.True(t, slices.ContainsFunc(found, func(f finding) bool { return excuse(f) == r }),
					"rule %d of the exception for %s excuses nothing in %v", i+1, e.sections, r.witness)
			}
		}
	})

	t.Run("faults are found", func(t *testing.T) {
		steps := given("pubsub#max_items=2 pubsub#send_last_published_item=on_sub",
			publishA, publish(keeper, news, item("b", "2")), bobSubscribes,
			publish(carol, news, item("c", "3")),
			// The peers part here, as one lets a publisher purge. What follows must be compared all the same.
			edit(keeper, news, "affiliation", bare(bob), "publisher"), set(bob, owner(verb(wire.NSOwner, "purge", news))),
			get(carol, user(verb(wire.NSPubSub, "items", news, "max_items", "1"))))
		var n tally
		require.Empty(t, unexcused(tr.play(t, steps, &n)))
		require.Equal(t, 1, n.undone)
		for _, fault := range []struct{ old, new, difference string }{
			{"<forbidden", "<not-allowed", "condition: theirs forbidden, ours not-allowed"},
			{">2</note></item></items></event>", ">1</note></item></items></event>", "item[b] > payload"},
			{"max_items='1'", "max_items='2'", "ids: theirs b, ours a b"},
			{"affiliation='publisher'/></affiliations></pubsub></iq>", "affiliation='member'/></affiliations></pubsub></iq>", "affiliation[bob]: theirs publisher, ours member"},
			{"<subscribe ", "<unsubscribe ", "theirs result, ours error"},
		} {
			faulty := trio{prosody, ejabberd, open(t, "ours", rewriting(ourTarget(), fault.old, fault.new))}
			assert.Contains(t, fmt.Sprint(unexcused(faulty.play(t, steps, new(tally)))), fault.difference)
		}
	})
}

func unexcused(found []finding) []finding {
	return slices.DeleteFunc(slices.Clone(found), func(f finding) bool { return excuse(f) != nil })
}

func TestHistoriesDependOnTheSeedAlone(t *testing.T) {
	first := fmt.Sprint(history(1))
	assert.Equal(t, first, fmt.Sprint(history(1)))
	assert.NotEqual(t, first, fmt.Sprint(history(2)))
}

func TestExceptionsAreInTheManual(t *testing.T) {
	table := "| Sections | The service, unlike both |\n|---|---|\n"
	for _, e := range exceptions {
		table += "| " + e.sections + " | " + e.ours + " |\n"
	}
	manual, err := os.ReadFile("../../../docs/conformance.md")
	require.NoError(t, err)
	assert.Contains(t, string(manual), table+"\n", "docs/conformance.md must have this table:\n%s", table)
}
