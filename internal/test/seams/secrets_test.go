package seams

import (
	"maps"
	"slices"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// observer is the entity from which the second world must look the same as the first.
var observer = wire.MustParseJID("eve@other.example")

// secrets follows which words the observer has been entitled to learn. Each place that
// calls learn is one thing that it may know, and says why unless it can simply read it.
type secrets struct {
	known map[string]bool
	// counted has the ids of items whose existence may show, though not what they are.
	counted map[string]bool
	// named counts the requests of others that name each word.
	named map[string]int
	// written has the items as others wrote them.
	written []writing
}

type writing struct {
	id   string
	like likeness
	turn int
}

// likeness is what two items share if everybody treats them alike.
type likeness struct {
	node      *node
	token     string
	publisher wire.JID
}

func newSecrets() *secrets {
	return &secrets{known: map[string]bool{}, counted: map[string]bool{}, named: map[string]int{}}
}

func (s *secrets) learn(words ...string) {
	for _, word := range words {
		s.known[word] = true
	}
}

func (s *secrets) learnItem(it *item) { s.learn(it.ID, it.Payload, it.Token, it.publisher.Local()) }

// sent takes a request before it is answered.
func (s *secrets) sent(c *call) {
	words := wordsOf(c.sent.String())
	if c.from.Bare() != observer {
		for _, word := range slices.Compact(slices.Sorted(slices.Values(words))) {
			s.named[word]++
		}
		if a, ok := c.act.(publish); ok && a.If.Field != "" {
			for _, e := range a.Items {
				s.counted[e.ID] = true // under another id the condition might not hold
			}
		}
		if a, ok := c.act.(configure); ok && constrained(a.Config) && c.n != nil {
			s.count(c.n) // whether the items fit the new settings shows in the metadata
		}
		return
	}
	s.learn(c.node) // XEP-0060's errors tell a missing node from a closed one
	// An id that the observer writes is taken or not. Other words, it only asks about.
	switch a := c.act.(type) {
	case publish:
		for _, e := range a.Items {
			s.learn(e.ID, e.Payload, e.Token)
		}
		if c.mayCreate(observer) {
			s.learn(words...)
		}
	case send:
		s.learn(a.Token)
		for _, e := range a.Items {
			s.learn(e.ID, e.Payload, e.Token)
		}
	case create:
		if c.mayCreate(observer) {
			s.learn(words...)
		}
	}
}

// study takes what the observer could find out about a node as it stands.
func (s *secrets) study(n *node) {
	if n.ownedBy(observer) {
		s.studyOwn(n)
	}
	_, affiliated := n.affiliations[observer]
	if affiliated || n.mayDiscover(observer) {
		s.learn(n.name)
	}
	if n.mayDiscover(observer) { // the metadata
		s.learn(n.config.Get(fieldTitle), n.creator.Local())
		for who, as := range n.affiliations {
			if as == pubsub.Owner || as == pubsub.Publisher {
				s.learn(who.Local())
			}
		}
	}
	for _, it := range n.items {
		if n.sees(observer, it) {
			s.learnItem(it)
		} else if n.isQueue() && n.mayTake(observer, it) {
			s.learn(it.ID) // XEP-0254's errors tell a worker which jobs are there
		}
		if it.revision == 0 && !slices.ContainsFunc(s.written, func(w writing) bool { return w.id == it.ID }) {
			s.written = append(s.written, writing{it.ID, likeness{n, it.Token, it.publisher}, n.w.turn})
		}
	}
	// A full node refuses or evicts, and a job takes up a worker.
	if len(n.items)+mostItems > n.maxItems() || n.keeps() {
		s.count(n)
	}
}

// studyOwn is for an owner, who reads the rules and members, and can grant itself any token.
func (s *secrets) studyOwn(n *node) {
	for _, rule := range slices.Concat(n.config[gap.FieldGrant], n.config[gap.FieldDeny]) {
		s.learn(wordsOf(rule)...)
	}
	for _, who := range slices.Concat(accounts, slices.Collect(maps.Keys(n.affiliations)), slices.Collect(maps.Keys(n.subs))) {
		s.learn(who.Local())
	}
	for _, it := range n.items {
		s.learnItem(it)
	}
}

func (s *secrets) count(n *node) {
	for _, it := range n.items {
		s.counted[it.ID] = true
	}
}

// removed takes the removal of an item, which uses up a revision. A link says who made it.
func (s *secrets) removed(n *node, it *item, by wire.JID) {
	if s.counted[it.ID] = true; n.sees(observer, it) {
		s.learn(by.Local())
	}
}

// acted takes a purge or a publish to a topic, which a link passes on whatever it changes.
func (s *secrets) acted(n *node, by wire.JID, token string, absent ...string) {
	if n.mayRead(observer) && n.seesToken(observer, token) {
		s.learn(append(absent, by.Local(), token)...)
	}
}

func (s *secrets) delivered(n *node, it *item) {
	if it.holder.Bare() == observer && n.mayTake(observer, it) {
		s.learnItem(it)
	}
}

// disguise returns what each secret is in the second world. Most are other words, of
// another length. An item that nobody touches again takes the id of one like it, and so
// replaces it: the worlds then differ in how many items there are, but not in revisions.
func (s *secrets) disguise() func(word string) string {
	alias, first := map[string]string{}, map[likeness]writing{}
	for _, w := range s.written {
		if s.known[w.id] || s.counted[w.id] || s.named[w.id] != 1 {
			continue
		}
		if earlier, ok := first[w.like]; !ok {
			first[w.like] = w
		} else if earlier.turn < w.turn {
			alias[w.id], first[w.like] = earlier.id, writing{earlier.id, w.like, w.turn}
		}
	}
	return func(word string) string {
		switch {
		case s.known[word]:
			return word
		case alias[word] != "":
			word = alias[word]
		}
		return word + "-in-another-world"
	}
}
