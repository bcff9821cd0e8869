package serial_test

import (
	"math/rand/v2"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap/internal/serial"
)

func TestNumbersWrapToOne(t *testing.T) {
	const w = serial.Width(4)
	assert.Equal(t, []uint64{15, 1, 15}, []uint64{w.Add(0, 15), w.Add(15, 1), w.Add(15, 15)})
	steps, ahead := w.Distance(14, 2)
	assert.True(t, ahead && steps == 3)
	_, ahead = w.Distance(2, 14)
	assert.False(t, ahead)
}

func TestAHistoryRecallsOnlyWhatItKeeps(t *testing.T) {
	h := serial.History[int]{Width: 4, Limit: 4}
	for i := range 18 { // the last four have the numbers 14, 15, 1 and 2
		_, slot := h.Push()
		require.Equal(t, max(i-4, 0), *slot, "the slot holds what is forgotten")
		*slot = i
	}
	values, ok := h.Recall([]serial.Gap{{From: 15, To: 1}})
	assert.True(t, ok)
	assert.Equal(t, []serial.Numbered[int]{{Number: 15, Value: 15}, {Number: 1, Value: 16}}, values)
	for name, gaps := range map[string][]serial.Gap{
		"forgotten": {{From: 13, To: 14}}, "unused": {{From: 2, To: 3}}, "an old zero": {{}}, "too many": {{From: 14, To: 2}, {From: 1, To: 1}},
	} {
		_, ok := h.Recall(gaps)
		assert.False(t, ok, name)
	}
}

func TestWhatAReorderMissesAHistoryRecalls(t *testing.T) {
	h, r := serial.History[int]{Width: 5, Limit: 15}, serial.Reorder[int]{Width: 5, Limit: 15}
	dice, want := rand.New(rand.NewPCG(1, 1)), 0
	for i := range 1000 {
		number, slot := h.Push()
		if *slot = i; i%10 != 9 {
			if dice.IntN(2) == 0 {
				r.Add(number, i)
			}
			continue
		}
		require.Equal(t, serial.Accepted, r.Add(number, i))
		require.Equal(t, serial.Duplicate, r.Add(number, i))
		missed, ok := h.Recall(r.Gaps())
		require.True(t, ok)
		for _, m := range missed {
			r.Add(m.Number, m.Value)
		}
		for got, ok := r.Next(); ok; got, ok = r.Next() {
			require.Equal(t, want, got)
			want++
		}
	}
	assert.Equal(t, 1000, want)
	assert.Equal(t, serial.Zero, r.Add(0, 0))
}
