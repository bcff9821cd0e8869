package memory

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// model is what a table should hold.
type model map[string]entry[int]

func (m model) between(from, to string) (entries []entry[int]) {
	for _, key := range slices.Sorted(maps.Keys(m)) {
		if from <= key && key < to {
			entries = append(entries, m[key])
		}
	}
	return entries
}

func requireSound(t *testing.T, tb *table[int]) {
	t.Helper()
	var prev *page[int]
	for floor, p := range tb.pages.Scan {
		require.True(t, p.floor == floor && p.prev == prev && (prev == nil || prev.next == p), "the links of page %q", floor)
		live := 0
		for _, s := range p.slots {
			live += int(s.size)
		}
		require.Equal(t, live, p.live)
		require.LessOrEqual(t, len(p.slots), fullPage)
		require.True(t, prev == nil || max(len(prev.slots), len(p.slots)) > sparsePage, "page %q and the one before are sparse", floor)
		prev = p
	}
	require.Nil(t, prev.next)
}

func TestTableAgreesWithAMap(t *testing.T) {
	const keys = 2000
	// Keys that hints tell apart, that they cannot, and that begin with one another.
	for seed, spell := range []func(n int) string{
		func(n int) string { return fmt.Sprintf("%04d", n) },
		func(n int) string { return fmt.Sprintf("a long and common start %04d", n) },
		func(n int) string { return fmt.Sprintf("%02d then much the same %02d", n/50, n%50) },
		func(n int) string { return fmt.Sprintf("%03d", n/12) + strings.Repeat("\x00", n%12) },
	} {
		rng := rand.New(rand.NewPCG(uint64(seed), 0))
		tb, committed := newTable[int](), model{}
		var handedOut, copies []string
		for round := range 120 {
			// A round writes a run of keys up or down, or scatters them. The table grows and
			// shrinks in turns.
			at, stride := rng.IntN(keys), []int{1, keys - 1, 617}[rng.IntN(3)]
			nextKey := func() string {
				at = (at + stride) % keys
				return spell(at)
			}
			now, puts := maps.Clone(committed), []int{9, 1}[round/20%2]
			for range rng.IntN(400) {
				key := nextKey()
				want, existed := now[key]
				var old entry[int]
				var found bool
				if rng.IntN(10) < puts {
					e := entry[int]{rng.Int(), key, strings.Repeat(key[len(key)-3:], rng.IntN(1<<rng.IntN(11)))}
					old, found = tb.put(key, e.ref, e.value[:len(e.value)/2], e.value[len(e.value)/2:])
					now[key] = e
				} else {
					old, found = tb.remove(key)
					delete(now, key)
				}
				require.True(t, old == want && found == existed, "seed %d, round %d, key %s", seed, round, key)
			}
			if rng.IntN(3) == 0 {
				tb.rollback()
			} else {
				tb.commit()
				committed = now
			}

			from := nextKey()
			to := spell(at + rng.IntN(300))
			want := committed.between(from, to)
			require.Equal(t, want, slices.Collect(tb.scan(from, to, false)))
			slices.Reverse(want)
			require.Equal(t, want, slices.Collect(tb.scan(from, to, true)))
			if e, ok := tb.get(from); assert.Equal(t, committed[from], e) && ok {
				handedOut, copies = append(handedOut, e.value), append(copies, strings.Clone(e.value))
			}
			if rng.IntN(8) == 0 {
				tb.discard(from, to)
				maps.DeleteFunc(committed, func(key string, _ entry[int]) bool { return from <= key && key < to })
			}
			requireSound(t, tb)
			require.True(t, slices.Equal(committed.between("", "z"), slices.Collect(tb.scan("", "z", false))), "seed %d, round %d", seed, round)
		}
		assert.Equal(t, copies, handedOut, "a value changed after it was read")
	}
}

func TestTableGivesUpPagesAsItEmpties(t *testing.T) {
	const keys = 20_000
	key := func(i int) string { return word(uint64(i)) }
	thin := func(stride int) func(*table[int]) {
		return func(tb *table[int]) {
			for i := range keys {
				if at := i * stride % keys; at%200 != 0 {
					tb.remove(key(at))
				}
			}
		}
	}
	for name, empty := range map[string]func(*table[int]){
		"upwards": thin(1), "downwards": thin(keys - 1), "all over": thin(7919),
		"as a range": func(tb *table[int]) { tb.discard(key(50), key(keys-50)) },
	} {
		tb := newTable[int]()
		for i := range keys {
			tb.put(key(i), i, strings.Repeat("x", 500))
		}
		assert.Equal(t, keys/fullPage+1, tb.pages.Len(), "keys in order fill their pages")
		pages := tb.pages.Values()
		empty(tb)
		requireSound(t, tb)
		assert.Len(t, slices.Collect(tb.scan("", "z", false)), 100, name)
		assert.Less(t, tb.pages.Len(), 10, name)
		for _, p := range pages {
			require.True(t, slices.Contains(tb.pages.Values(), p) || p.prev == nil && p.next == nil, "%s: a page that is gone keeps others alive", name)
		}
	}
}

// Such keys all belong at or near the end of one full page, which splits each time.
func TestKeysThatArriveDownwardsSharePages(t *testing.T) {
	const keys = 5000
	for above := range 3 {
		tb := newTable[int]()
		for i := range fullPage - above {
			tb.put("a"+word(uint64(i)), i)
		}
		for i := range above {
			tb.put("c"+word(uint64(i)), i)
		}
		for i := range keys {
			tb.put("b"+word(uint64(keys-i)), i)
		}
		assert.Less(t, tb.pages.Len(), keys/(fullPage/2), "%d above", above)
		requireSound(t, tb)

		tb.rollback()
		assert.Equal(t, 1, tb.pages.Len(), "%d above", above)
	}
}

func TestKeysThatComeAndGoLeaveNoPages(t *testing.T) {
	tb := newTable[int]()
	for i := range fullPage {
		tb.put("a"+word(uint64(i)), i)
	}
	for i := uint64(1000); i > 0; i-- {
		tb.put("b"+word(i), 0)
		tb.remove("b" + word(i))
	}
	assert.LessOrEqual(t, tb.pages.Len(), 2)
}
