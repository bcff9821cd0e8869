package gap_test

import (
	"encoding/json"
	"math"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestLinkNumbersWrapToOne(t *testing.T) {
	assert.EqualValues(t, 1, gap.Width(16).Next(0))
	assert.EqualValues(t, 65535, gap.Width(16).Next(65534))
	assert.EqualValues(t, 1, gap.Width(16).Next(65535))
	assert.EqualValues(t, 2, gap.Width(64).Add(math.MaxUint64-1, 3))

	const w = gap.Width(4)
	for from := range w.Max() + 1 {
		to := from
		for steps := range w.Max() {
			require.Equal(t, to, w.Add(from, steps))
			got, ahead := w.Distance(from, to)
			require.Equal(t, steps, got)
			require.Equal(t, steps <= 7, ahead, "from %d to %d", from, to)
			to = w.Next(to)
		}
	}
	for _, to := range []uint64{0, 16} {
		_, ahead := w.Distance(15, to)
		assert.False(t, ahead, "%d never follows", to)
	}
}

func TestReorder(t *testing.T) {
	r := gap.Reorder{Width: 4, Limit: 6}
	add := func(n uint64) gap.Verdict { return r.Add(gap.Publish{LinkSeq: n}) }
	drain := func() (numbers []uint64) {
		for p, ok := r.Next(); ok; p, ok = r.Next() {
			numbers = append(numbers, p.LinkSeq)
		}
		return numbers
	}
	add(1)
	assert.Equal(t, []gap.LinkGap{{From: 0, To: 0}}, r.Gaps())
	add(0)
	assert.Equal(t, []uint64{0, 1}, drain())
	for n := uint64(2); n < 14; n++ {
		add(n)
		drain()
	}
	assert.Equal(t, []gap.Verdict{gap.Accepted, gap.Accepted, gap.Duplicate, gap.Duplicate, gap.TooFar, gap.Zero},
		[]gap.Verdict{add(2), add(4), add(2), add(13), add(5), add(0)})
	assert.Equal(t, []gap.LinkGap{{From: 14, To: 1}, {From: 3, To: 3}}, r.Gaps())
	add(15)
	add(1)
	assert.Empty(t, drain())
	add(14)
	assert.Equal(t, []uint64{14, 15, 1, 2}, drain())
	r.Reset()
	assert.Equal(t, gap.Accepted, add(0))
	assert.Equal(t, 1, r.Len())
}

func TestReorderUndoesAnyShuffleWithinHalfItsNumbers(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		r, next := gap.Reorder{Width: 5}, uint64(0)
		for next < 100 {
			base := next
			for _, offset := range rapid.Permutation([]uint64{0, 1, 2, 3, 4, 5, 6, 7, 0, 3, 7}).Draw(t, "order") {
				r.Add(gap.Publish{LinkSeq: r.Width.Add(0, base+offset), SourceSeq: base + offset})
				for p, ok := r.Next(); ok; p, ok = r.Next() {
					require.Equal(t, next, p.SourceSeq)
					next++
				}
			}
			require.Equal(t, base+8, next)
		}
	})
}

func TestImageFollowsTheTypes(t *testing.T) {
	var m gap.Image
	for _, step := range []struct {
		gap.Publish
		want string
	}{
		{update("a=1 b=1"), "a=1 b=1"},
		{pub(gap.TypeCorrection, "a=2"), "a=2 b=1"},
		{gap.Publish{Type: gap.TypeUpdate, Fields: update("c=1").Fields, Keep: 2}, "a=2 c=1"},
		{gap.Publish{Type: gap.TypeUpdate, Fields: []gap.Field{{ID: "a", Retract: true}}}, "c=1"},
		{pub("merge", "z=1"), "c=1"},
		{pub(gap.TypeImage, "d=1"), "d=1"},
		{pub(gap.TypeAdd, "e=1"), "e=1"},
		{pub(gap.TypeDrop, "f=1"), ""},
	} {
		m.Apply(step.Publish)
		assert.Equal(t, step.want, describeImage(&m), describe(step.Publish))
	}
	m.Apply(pub(gap.TypeNone, "a=1 a=2"))
	assert.Equal(t, 2, m.Len())
}

func TestACheckpointSurvivesJSON(t *testing.T) {
	saved := &gap.Checkpoint{Source: "s", Seq: 1 << 62}
	saved.Image.Apply(update("a=<1>"))
	saved.Image.Apply(gap.Publish{Type: gap.TypeUpdate, Token: "gold", Fields: []gap.Field{{ID: "x,y", Payload: wire.New("", "b")}}})
	text, err := json.Marshal(saved)
	require.NoError(t, err)
	var loaded gap.Checkpoint
	require.NoError(t, json.Unmarshal(text, &loaded))
	assert.Equal(t, saved.Seq, loaded.Seq)
	assert.Equal(t, "a=<1> x,y=", describeImage(&loaded.Image))
	assert.Equal(t, "gold", loaded.Image.Fields()[1].Token)
}

func TestACheckpointSurvivesJSONAsAValue(t *testing.T) {
	var c gap.Checkpoint
	c.Image.Apply(update("a=1"))
	saved, err := json.Marshal(map[string]gap.Checkpoint{topic: c})
	require.NoError(t, err)
	var loaded map[string]gap.Checkpoint
	require.NoError(t, json.Unmarshal(saved, &loaded))
	c = loaded[topic]
	c.Image.Apply(update("b=1"))
	assert.Equal(t, "a=1 b=1", describeImage(&c.Image))
}

func TestRules(t *testing.T) {
	r, err := gap.ParseRules([]string{"gold Example.ORG", "", " * dave@example.net ", "free *"}, []string{"gold carol@example.org", "* example.com"})
	require.NoError(t, err)
	for _, c := range []struct {
		who, token string
		want       bool
	}{
		{bob, "gold", true}, {bob, "silver", false}, {carol, "gold", false}, {carol, "free", true},
		{"dave@example.net", "silver", true}, {"eve@example.com", "free", false}, {"eve@example.com", "", true},
	} {
		assert.Equal(t, c.want, r.Allows(wire.MustParseJID(c.who), c.token), "%+v", c)
	}
	for _, line := range []string{"gold", "gold a b", "gold a@b/c", "gold @", "gold *@example.org"} {
		_, err := gap.ParseRules(nil, []string{line})
		assert.ErrorContains(t, err, line)
	}
}
