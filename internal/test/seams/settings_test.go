package seams

import (
	"maps"
	"strconv"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// How the settings of nodes and of the service are drawn.

// setting is a field, how many times as often as the rarest it changes, and its values.
type setting struct {
	field  string
	weight int
	values []string
}

var settings = []setting{
	{fieldAccess, 10, []string{"open", "open", "open", "whitelist", "whitelist", "authorize", "authorize", "presence", "roster"}},
	{fieldGroups, 1, []string{"friends", "family"}},
	{fieldPublish, 2, []string{"open", "open", "subscribers", "publishers"}},
	{fieldTitle, 3, nil},
	{gap.FieldGrant, 5, nil},
	{gap.FieldDeny, 3, nil},
	{gap.FieldJournal, 2, []string{"0", "2", strconv.Itoa(longJournal), strconv.Itoa(longJournal)}},
	{queue.FieldQueue, 2, []string{"0", "1"}},
	{queue.FieldLockTimeout, 1, []string{"5", "30"}},
	{queue.FieldMaxAttempts, 1, []string{"0", "2"}},
	{queue.FieldRetryDelay, 1, []string{"0", "2"}},
	{caching.FieldAlwaysNotify, 1, []string{"0", "1"}},
	{fieldMaxItems, 3, []string{"2", "4", "max", "max"}},
	{fieldFull, 1, []string{"retract-oldest", "discard-oldest", "reject"}},
	{fieldExpire, 1, []string{"10", "max"}},
	{fieldPersist, 1, []string{"0", "1", "1"}},
	{fieldNotify, 1, []string{"0", "1", "1"}},
	{fieldPayloads, 1, []string{"0", "1", "1"}},
	{fieldSubscribe, 1, []string{"0", "1", "1"}},
	{fieldTempsub, 1, []string{"0", "1"}},
	{"pubsub#itemreply", 3, []string{"none", "none", "publisher"}},
	{"pubsub#notify_config", 1, []string{"0", "1"}},
	{"pubsub#notify_retract", 1, []string{"0", "1"}},
	{"pubsub#notify_delete", 1, []string{"0", "1"}},
	{"pubsub#notify_sub", 1, []string{"0", "1"}},
	{"pubsub#send_last_published_item", 1, []string{"never", "on_sub", "on_sub_and_presence"}},
}

func (g *generator) value(s setting) []string {
	switch {
	case s.field == fieldTitle:
		return []string{g.word("title")}
	case s.field == gap.FieldGrant && g.chance(5):
		return []string{"* *"}
	case s.field == gap.FieldDeny && g.chance(3):
		return nil
	case s.values == nil:
		return g.rules()
	}
	return []string{pick(g, s.values...)}
}

// rules returns token rules. One is about somebody who never acts, so only the rule tells of them.
func (g *generator) rules() []string {
	rules := []string{"token1 " + g.word("client") + "@bank.example"}
	for range 1 + g.IntN(2) {
		who := pick(g, g.anybody().Bare().String(), g.anybody().Bare().String(), "example.org")
		rules = append(rules, pick(g, "token1", "token1", "token2", "*")+" "+who)
	}
	return rules
}

// change returns a new value for one field.
func (g *generator) change() pubsub.Values {
	for {
		if s := pick(g, settings...); g.IntN(10) < s.weight {
			return pubsub.Values{s.field: g.value(s)}
		}
	}
}

// firstConfig makes a node a topic, a queue, both or neither, and most of them busy.
func (g *generator) firstConfig() pubsub.Values {
	config := pubsub.Values{}
	set := func(chance int, field, value string) {
		if g.chance(chance) {
			config[field] = []string{value}
		}
	}
	for range g.IntN(3) {
		maps.Copy(config, g.change())
	}
	for _, s := range settings {
		if (s.field == fieldAccess || s.field == gap.FieldGrant) && !g.chance(3) {
			config[s.field] = g.value(s)
		}
	}
	if g.watchful {
		set(3, fieldAccess, "whitelist")
	}
	set(2, fieldPublish, "open")
	set(2, fieldMaxItems, "max")
	set(2, fieldGroups, "friends")
	set(3, caching.FieldAlwaysNotify, "1")
	if set(3, queue.FieldQueue, "1"); config.Bool(queue.FieldQueue) {
		set(2, fieldAccess, pick(g, "open", "authorize")) // so that there are workers
	}
	if !config.Bool(queue.FieldQueue) || g.chance(4) {
		set(1, gap.FieldJournal, pick(g, "0", strconv.Itoa(longJournal), strconv.Itoa(longJournal), strconv.Itoa(longJournal)))
	}
	return config
}

// setup usually changes one thing, or goes back to all five extensions.
func (g *generator) setup() setup {
	s := g.w.setup
	switch g.IntN(6) {
	case 0, 1:
		s.Off = nil
		for _, name := range []string{"cap", "queue", "caching", "seq", "gap"} {
			if g.chance(3) || (name == "gap" && g.chance(3)) {
				s.Off = append(s.Off, name)
			}
		}
	case 2, 3:
		s.ItemsPerNode = pick(g, 0, mostItems, mostItems, 5)
	case 4:
		s.Admins = pick(g, nil, []wire.JID{g.anybody().Bare()})
	default:
		s.ItemsPerRequest, s.Tombstones = pick(g, 0, mostItems+1), pick(g, 0, 1)
	}
	if len(g.w.setup.Off) > 0 && !g.chance(4) {
		s.Off = nil
	}
	return s
}
