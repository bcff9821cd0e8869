package epoch

import (
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

var today = time.Date(2026, 1, 1, 0, 0, 0, 0, time.UTC)

func TestNextNeedsNoClock(t *testing.T) {
	dice := rand.New(rand.NewPCG(1, 2))
	for name, clock := range map[string]func(i int) time.Time{
		"sound":     func(i int) time.Time { return today.AddDate(0, 0, i) },
		"stopped":   func(int) time.Time { return today },
		"backwards": func(i int) time.Time { return today.Add(-time.Duration(i) * time.Hour) },
		"wild":      func(int) time.Time { return time.Date(1900+dice.IntN(2000), 1, 1, 0, 0, 0, 0, time.UTC) },
	} {
		e, highest := Epoch{}, uint64(today.AddDate(1000, 0, 0).UnixMicro())
		for i := range 1000 {
			e = e.Next(clock(i))
			require.Greater(t, e.Floor, highest, name)
			highest = e.Floor + stride - 1
			require.Less(t, highest, uint64(math.MaxInt64), name)
		}
	}
}

func TestRestoresOfOneBackupDiffer(t *testing.T) {
	for _, backup := range []Epoch{{}, Epoch{}.Next(today)} {
		var later, same []uint64
		for i := range 10 {
			later = append(later, backup.Next(today.Add(time.Duration(i)*100*time.Millisecond)).Floor)
			same = append(same, backup.Next(today.Add(-time.Hour)).Floor)
		}
		assert.True(t, slices.IsSorted(later), "with a sound clock they rise")
		slices.Sort(same)
		assert.Len(t, slices.Compact(same), 10)
	}
}

func TestEncoding(t *testing.T) {
	for _, e := range []Epoch{{}, {Ended: true}, {Floor: 1 << 60, Began: -5}} {
		got, err := Decode(e.Encode())
		require.NoError(t, err)
		assert.Equal(t, e, got)
	}
	damaged, err := Decode(7, "x")
	require.Error(t, err)
	assert.EqualValues(t, 7, damaged.Floor)
}
