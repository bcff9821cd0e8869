package seams

import (
	"math/rand/v2"
	"slices"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// How a history is drawn. Each has its own mix of moves and its own small cast, because
// faults lie where a few things meet again and again, and an even mix thins those out.

// accounts are the entities that act, on two resources each. The first owns the nodes.
var accounts = []wire.JID{
	wire.MustParseJID("user1@example.org"), wire.MustParseJID("user2@example.org"), wire.MustParseJID("user3@third.example"), observer,
}

const historyLength = 70

// generator draws steps that suit the state of a world.
type generator struct {
	*rand.Rand
	w      *world
	cast   []wire.JID // full JIDs, some of them repeated; the last is the observer's
	names  []string   // of nodes, likewise
	tokens []string
	words  int
	// watchful gives the observer more to do, and more to be kept from.
	watchful bool

	name string // the node of the step that is being drawn
	n    *node
}

// generate draws a history, and plays it as it goes.
func generate(w *world, seed uint64, watchful bool) (h history) {
	g := &generator{Rand: rand.New(rand.NewPCG(seed, 0)), w: w, watchful: watchful}
	g.names = pick(g, []string{"node1"}, []string{"node1"}, []string{"node1", "node1", "node1", "node2"})
	g.tokens = pick(g, []string{""}, []string{"", "token1"}, []string{"", "token1", "token1", "token2"}, []string{"token1"})
	for _, account := range accounts {
		for _, resource := range []string{"a", "b"} {
			if jid, _ := account.WithResource(resource); resource == "a" || g.chance(2) {
				g.cast = append(g.cast, jid)
			}
		}
	}
	if watchful {
		g.cast = append(g.cast, slices.Repeat(g.cast[len(g.cast)-1:], 3)...)
	}
	var deck []move
	for _, m := range slices.Concat(moves, upheavals) {
		deck = append(deck, slices.Repeat([]move{m}, m.weight*pick(g, 0, 1, 1, 1, 3))...)
	}
	haste := pick(g, 20, 5, 2)
	for len(h) < historyLength && w.broken == nil {
		before, write := g.standings(), history{g.step(deck)}
		for len(write) < 4 && g.chance(haste) {
			// The order within a write matters most where the ground shifts.
			next := g.step(pick(g, deck, upheavals))
			next.joined = true
			write = append(write, next)
		}
		w.play(write)
		reactions := g.react(before, write)
		w.play(reactions)
		h = slices.Concat(h, write, reactions)
	}
	return h
}

func (g *generator) step(deck []move) step {
	g.turnTo(pick(g, g.names...))
	if g.n == nil && !g.chance(4) {
		return g.by(g.cast[0], create{g.firstConfig()})
	}
	for {
		if m := pick(g, deck...); m.suits == nil || (g.n != nil && m.suits(g.n)) || g.chance(20) {
			return m.draw(g)
		}
	}
}

func (g *generator) turnTo(name string) { g.name, g.n = name, g.w.nodes[name] }

func pick[T any](g *generator, choices ...T) T { return choices[g.IntN(len(choices))] }

// chance is true one time in n.
func (g *generator) chance(n int) bool { return g.IntN(n) == 0 }

// mostly picks among the choices that fit, but now and then among all.
func mostly[T any](g *generator, choices []T, fits func(T) bool) T {
	if fitting := slices.DeleteFunc(slices.Clone(choices), func(c T) bool { return !fits(c) }); len(fitting) > 0 && !g.chance(6) {
		return pick(g, fitting...)
	}
	return pick(g, choices...)
}

func (g *generator) by(from wire.JID, act action) step {
	return step{from: from, node: g.name, act: act}
}

func (g *generator) anybody() wire.JID { return pick(g, g.cast...) }

// somebody returns a sender, usually one of whom something holds.
func (g *generator) somebody(fits func(*node, wire.JID) bool) wire.JID {
	return mostly(g, g.cast, func(e wire.JID) bool { return g.n != nil && fits(g.n, e) })
}

func (g *generator) owner() wire.JID { return g.somebody((*node).ownedBy) }

// word makes up a word that the history has not had.
func (g *generator) word(kind string) string {
	g.words++
	return kind + strconv.Itoa(g.words)
}

// id returns the id of an item: usually of one that is there, whoever may see it.
func (g *generator) id() string {
	if g.n != nil && len(g.n.items) > 0 && !g.chance(8) {
		return pick(g, g.n.items...).ID
	}
	if written := g.w.secrets.written; len(written) > 0 {
		return pick(g, written...).id
	}
	return g.word("id")
}

func (g *generator) ids() []string {
	if g.chance(5) {
		return slices.Compact([]string{g.id(), g.id()})
	}
	return []string{g.id()}
}

// mostItems is the most that one request writes.
const mostItems = 3

// entries returns items to write, with one token.
func (g *generator) entries() (entries []entry) {
	token := ""
	if g.w.setup.has("gap") || g.chance(10) {
		token = pick(g, g.tokens...)
	}
	for range pick(g, 1, 1, 1, 1, 2, mostItems) {
		e := entry{ID: g.word("id"), Payload: g.word("text"), Token: token}
		if id := g.id(); g.chance(4) && id[0] == 'i' && !slices.ContainsFunc(entries, func(e entry) bool { return e.ID == id }) {
			e.ID = id
		}
		entries = append(entries, e)
	}
	return entries
}

// back is how far before a node's revision a number is forged.
func (g *generator) back() uint64 {
	if g.n == nil || g.chance(4) {
		return 1 + g.Uint64N(10)
	}
	return 1 + g.Uint64N(g.n.changes+1)
}
