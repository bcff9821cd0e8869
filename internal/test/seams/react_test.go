package seams

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// A fault at a seam shows to the entity whose standing has just changed, and a later change
// often mends it. So such an entity is quick to try what it can now get.

// standing is an entity's place on a node: whether it has access, and which tokens it sees.
type standing struct {
	node   *node
	entity wire.JID
	access bool
	tokens [2]bool
}

func (g *generator) standings() (standings []standing) {
	for _, n := range g.w.sortedNodes() {
		for _, e := range g.cast {
			s := standing{n, e, n.hasAccess(e), [2]bool{n.seesToken(e, "token1"), n.seesToken(e, "token2")}}
			if !slices.Contains(standings, s) {
				standings = append(standings, s)
			}
		}
	}
	return standings
}

// react returns what is tried after a write by those whose standing is not as it was before,
// and by an account of which a resource has gone.
func (g *generator) react(before []standing, write history) (h history) {
	for _, s := range write {
		if _, gone := s.act.(depart); gone {
			h = append(h, step{from: s.from, node: s.node, act: inquire{"bare options"}})
		}
	}
	for _, s := range g.standings() {
		existed := slices.ContainsFunc(before, func(old standing) bool { return old.node == s.node })
		if !existed || slices.Contains(before, s) {
			continue
		}
		g.turnTo(s.node.name)
		for _, act := range g.reactions(s) {
			if !g.chance(3) {
				h = append(h, g.by(s.entity, act))
			}
		}
	}
	return h
}

func (g *generator) reactions(s standing) (acts []action) {
	n, e := s.node, s.entity
	for _, it := range n.items {
		if speaksFor(e, it.served) {
			acts = append(acts, work{Verb: pick(g, queue.Retract, queue.Retract, queue.Unlock, queue.Extend), IDs: []string{it.ID}})
		}
	}
	if !n.mayRead(e) {
		return acts
	}
	for _, list := range []bool{false, true} {
		if g.w.copies[copyKey{e, n.name, list}] != nil {
			acts = append(acts, catchUp{List: list})
		}
	}
	if hasFeed(n, e) {
		acts = append(acts, resume{})
	}
	if g.watchful && e.Bare() == observer {
		acts = append(acts, catchUp{List: g.chance(3), Back: g.back()})
		if n.isTopic() {
			acts = append(acts, resume{g.back()}, snapshot{g.back(), g.back()})
		}
	}
	return acts
}
