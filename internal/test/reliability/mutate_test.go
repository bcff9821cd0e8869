//go:build unix

package reliability

import (
	"crypto/sha256"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func digest(s string) [32]byte { return sha256.Sum256([]byte(s)) }

// mutator changes scripts by whole stanzas, elements and values. The fuzzer's own
// changes, to bytes, seldom leave XML that gets past the parser.
type mutator struct {
	scripts  [][]string
	children map[string][]wire.Raw  // by the parent's name
	attrs    map[string][]wire.Attr // by the element's name
	texts    []string
}

func newMutator(scripts []string) *mutator {
	m := &mutator{children: map[string][]wire.Raw{}, attrs: map[string][]wire.Attr{}}
	seen := map[string]bool{}
	first := func(key ...string) bool {
		was := seen[strings.Join(key, " ")]
		seen[strings.Join(key, " ")] = true
		return !was
	}
	for _, script := range scripts {
		lines := strings.Split(strings.TrimSpace(script), "\n")
		m.scripts = append(m.scripts, lines)
		for _, line := range lines {
			stanza, _ := wire.Parse(line)
			for _, e := range descendants(stanza) {
				for child := range e.Elements() {
					if raw := child.Raw(); first(e.Name, string(raw)) {
						m.children[e.Name] = append(m.children[e.Name], raw)
					}
				}
				for _, a := range e.Attrs {
					if (e != stanza || a.Name != "id") && first(e.Name, a.Name, a.Value) {
						m.attrs[e.Name] = append(m.attrs[e.Name], a)
					}
				}
				if e.Name == "value" && first(e.Text()) {
					m.texts = append(m.texts, e.Text())
				}
			}
		}
	}
	return m
}

func descendants(e *wire.Element) (all []*wire.Element) {
	if e == nil {
		return nil
	}
	all = append(all, e)
	for child := range e.Elements() {
		all = append(all, descendants(child)...)
	}
	return all
}

func pick[T any](dice *rand.Rand, from []T) (v T) {
	if len(from) > 0 {
		v = from[dice.IntN(len(from))]
	}
	return v
}

// These bound an input's cost: an edit can make a stanza thirty times as long.
const maxEdits, maxLines, maxEdited = 24, 200, 64 << 10

// mutate makes one change for each two bytes of edits.
func (m *mutator) mutate(script string, edits []byte) []string {
	lines := strings.Split(strings.TrimSpace(script), "\n")
	for edit := range slices.Chunk(edits[:min(len(edits), 2*maxEdits)], 2) {
		dice := rand.New(rand.NewChaCha8(digest(string(edit) + strconv.Itoa(len(lines)))))
		at, to := dice.IntN(len(lines)), dice.IntN(len(lines)+1)
		switch dice.IntN(12) {
		case 0:
			lines = slices.Insert(lines, to, pick(dice, m.scripts)...)
		case 1:
			lines = slices.Insert(lines, to, pick(dice, pick(dice, m.scripts)))
		case 2:
			lines = slices.Insert(lines, to, lines[at])
		case 3:
			lines = slices.Insert(lines, to, pick(dice, []string{"1s", "6s", "31s", "5m"}))
		default:
			if stanza, err := wire.Parse(lines[at]); err == nil && len(lines[at]) < maxEdited {
				m.change(dice, pick(dice, descendants(stanza)))
				// Keeping the original keeps the set-up that later stanzas rely on.
				lines = slices.Replace(lines, at, at+dice.IntN(2), stanza.String())
			}
		}
	}
	return lines[:min(len(lines), maxLines)]
}

func (m *mutator) change(dice *rand.Rand, e *wire.Element) {
	switch kind := dice.IntN(8); {
	case kind == 0 && len(e.Attrs) > 0:
		i := dice.IntN(len(e.Attrs))
		e.Attrs = slices.Delete(e.Attrs, i, i+1)
	case kind <= 2 && len(e.Attrs) > 0:
		a := &e.Attrs[dice.IntN(len(e.Attrs))]
		a.Value = m.value(dice, a.Value)
	case kind == 3 && len(m.attrs[e.Name]) > 0:
		a := pick(dice, m.attrs[e.Name])
		e.Set(a.Name, a.Value)
	case kind == 4 && len(e.Children) > 0:
		i := dice.IntN(len(e.Children))
		e.Children = slices.Delete(e.Children, i, i+1)
	case kind == 5 && len(e.Children) > 0:
		e.Add(slices.Repeat([]wire.Content{pick(dice, e.Children)}, pick(dice, []int{1, 1, 2, 30}))...)
	case len(m.children[e.Name]) > 0:
		e.Children = slices.Insert(e.Children, dice.IntN(len(e.Children)+1), wire.Content(pick(dice, m.children[e.Name])))
	default:
		e.Children = []wire.Content{wire.Text(m.value(dice, e.Text()))}
	}
}

func (m *mutator) value(dice *rand.Rand, old string) string {
	switch n, err := strconv.ParseInt(old, 10, 64); {
	case err == nil && dice.IntN(2) == 0:
		return strconv.FormatInt(n+dice.Int64N(7)-3, 10)
	case dice.IntN(4) == 0:
		return pick(dice, m.texts)
	case dice.IntN(3) == 0:
		return old + strings.Repeat(pick(dice, []string{"a", "'", "&", "é"}), pick(dice, []int{1, 127, 990, 1023, 3000, 9000}))
	}
	return pick(dice, []string{
		"", " ", "0", "1", "-1", "2", "true", "max", "*", "/", "@", "\t", "%s", "2147483648", "4294967296",
		"9223372036854775807", "18446744073709551615", "99999999999999999999", "1e9", "error", "result", "unavailable",
		"0001-01-01T00:00:00Z", "9999-12-31T23:59:59Z", "pubsub.example.org", "alice@example.org", "node-x",
	})
}
