package differential

import (
	"regexp"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// exception is a row of the table in docs/conformance.md.
type exception struct {
	sections, ours string
	rules          []rule
}

// rule says which differences an exception excuses.
type rule struct {
	// verbs and difference are regular expressions for the whole of a step's verb, and of the
	// difference after "reply".
	verbs, difference string
	// when, if set, narrows it further.
	when func(finding) bool
	// witness is a history whose last step shows the difference.
	witness []step
}

func (r *rule) excuses(f finding) bool {
	matches := func(pattern, text string) bool {
		return regexp.MustCompile("(?s)^(?:" + pattern + ")$").MatchString(text)
	}
	return matches(r.verbs, f.step.verb()) && matches("reply(?:"+r.difference+")", shorten.Replace(f.difference.String())) && (r.when == nil || r.when(f))
}

// excuse returns the first rule that excuses a finding, or nil.
func excuse(f finding) *rule {
	for _, e := range exceptions {
		for i := range e.rules {
			if e.rules[i].excuses(f) {
				return &e.rules[i]
			}
		}
	}
	return nil
}

const (
	anyVerb      = `.*`
	onlyOurs     = `: theirs absent, ours present(, present)*`
	onlyTheirs   = `: theirs present, ours absent`
	weAccept     = `: theirs error, ours result`
	weRefuse     = `: theirs result, ours error`
	ourCondition = ` > condition: theirs \S+, ours `
)

var exceptions = []exception{
	{"4.1, 4.5", "One without the right to subscribe has no subscription, and an outcast cannot publish even to an open node.", []rule{
		{`set owner affiliations`, ` > \w+ > subscription\[\S+\]: theirs subscribed, ours absent`, subjectIsShutOut,
			given("", bobSubscribes, edit(keeper, news, "affiliation", bare(bob), "outcast"))},
		{`set publish`, weRefuse + `|` + ourCondition + `forbidden`, senderIsOutcast,
			given("pubsub#publish_model=open", edit(keeper, news, "affiliation", bare(bob), "outcast"), publish(bob, news, item("a", "1")))},
		{`set owner subscriptions`, weRefuse, subscribesOneShutOut,
			given("pubsub#access_model=whitelist", edit(keeper, news, "subscription", bob, "pending"))},
	}},
	{"4.3, 12.2", "The last item obeys `deliver_payloads` and `deliver_notifications`. Where payloads are not delivered, an item may be empty.", []rule{
		{`set publish`, weAccept + `| > condition: theirs bad-request, ours .*`, both(holds("pubsub#deliver_payloads", "0"), lacksPayload),
			given("pubsub#deliver_payloads=0", publish(keeper, news, wire.New(wire.NSPubSub, "item")))},
		{`set subscribe`, ` > items event to .* > payload: theirs .*, ours empty`, holds("pubsub#deliver_payloads", "0"),
			given("pubsub#send_last_published_item=on_sub pubsub#deliver_payloads=0", publishA, bobSubscribes)},
		{`set subscribe`, ` > items event to \S+` + onlyTheirs, holds("pubsub#deliver_notifications", "0"),
			given("pubsub#send_last_published_item=on_sub pubsub#deliver_notifications=0", publishA, bobSubscribes)},
	}},
	{"5.2, 14.3", "Those who may not read a `whitelist` node do not find it listed.", []rule{
		{`get disco#items`, ` > query > item\[\S+\]` + onlyTheirs, listsClosedNode,
			given("pubsub#access_model=whitelist", get(bob, verb(wire.NSDiscoItems, "query", "")))},
	}},
	{"5.4, 5.6", "A node's identity has its title, and a list of one node's subscriptions names the node.", []rule{
		{`get disco#info`, ` > query > identity > name: theirs absent, ours .*`, nil,
			given("pubsub#title=News", get(bob, verb(wire.NSDiscoInfo, "query", news)))},
		{`get subscriptions`, ` > pubsub > subscriptions > node: theirs absent, ours \w+`, nil,
			given("", get(bob, user(verb(wire.NSPubSub, "subscriptions", news))))},
	}},
	{"6.1.1, 8.8.2.4, 8.9.2.4", "A request that gives a verb, a form, a field or a member twice is a `bad-request`.", []rule{
		{anyVerb, weRefuse + `|` + ourCondition + `bad-request`, repeats,
			given("", edit(keeper, news, "affiliation", bare(bob), "member", bare(bob), "member"))},
	}},
	{"6.1.3.11, 8.4.2", "The redirect of a deleted node reaches its subscribers, and those who try to subscribe later.", []rule{
		{`set owner delete`, ` > delete event to \S+ > event > delete > redirect` + onlyOurs, nil, given("", bobSubscribes, redirect)},
		{`set subscribe`, ` > condition: theirs item-not-found, ours gone`, nil, given("", redirect, bobSubscribes)},
	}},
	{"6.3, 6.4, 12.17, 16.4.4", "Options take effect (`deliver`, `notify_sub`, `itemreply`) or are refused (`digest`, `include_body`), and their defaults can be read.", []rule{
		{anyVerb, ` > \w+ event to \S+` + onlyTheirs, recipientIsMuted,
			given("", muted, publishA)},
		{anyVerb, ` > subscription event to \S+` + onlyOurs, both(setTo("pubsub#notify_sub", "1", "true"), subjectIs("owner")),
			given("pubsub#notify_sub=1", bobSubscribes)},
		{anyVerb, ` > items event to \S+ > addresses` + onlyOurs, setTo("pubsub#itemreply", "owner"),
			given("pubsub#itemreply=owner", bobSubscribes, publishA)},
		{`set (subscribe|options)`, weRefuse, asksForDigestOrBody,
			given("", beside(subscribe(bob, news, bob), "options", form("subscribe_options", "pubsub#digest=1")))},
		{`get default`, weAccept, nil, given("", get(bob, user(verb(wire.NSPubSub, "default", news))))},
	}},
	{"6.5.4", "A `<set/>` is held to XEP-0059: a page starts at its cursor, and an unknown cursor or an empty number is refused.", []rule{
		{`get items`, weRefuse + `| > pubsub > items > ids: .*`, hasCursor,
			given("", publishA, get(bob, user(verb(wire.NSPubSub, "items", news), wire.New(wire.NSRSM, "set").Add(rsm("before", "b")))))},
		{`get items`, weRefuse, hasEmptyNumber,
			given("", get(bob, user(verb(wire.NSPubSub, "items", news), wire.New(wire.NSRSM, "set").Add(rsm("max", "")))))},
	}},
	{"6.5.5", "A transient node's last item can be fetched, and retracted once.", []rule{
		{`get items`, weAccept, isTransient,
			given("pubsub#persist_items=0", get(bob, user(verb(wire.NSPubSub, "items", news), wire.New(wire.NSRSM, "set").Add(rsm("max", " 1 ")))))},
		{`set retract`, weRefuse, isTransient,
			given("pubsub#publish_model=open", publishA, publish(keeper, news, item("b", "2")), configure(keeper, news, "pubsub#persist_items=0"), retractA(keeper))},
	}},
	{"7.1.2.3, 8.3", "By default items name their publisher, and `pubsub#notify_retract` is off.", []rule{
		{anyVerb, ` > .* > item\[.*\] > publisher: theirs absent, ours .*`, not(setTo("pubsub#itemreply", "none")),
			given("", bobSubscribes, publishA)},
		{`set create|set publish`, ` > \w+ > pubsub#notify_retract: theirs 1, ours 0`, nil, []step{create(news)}},
		{`get owner default`, ` > .* > field\[pubsub#notify_retract\] > value: theirs 1, ours 0`, nil,
			[]step{get(bob, owner(verb(wire.NSOwner, "default", "")))}},
	}},
	{"7.1.2.5, 8.5.2", "Under `notify_retract` every removal of an item is announced. A node that stops keeping items announces a purge.", []rule{
		{`set (publish|retract|owner configure)`, ` > retract event to \S+` + onlyOurs, both(holds("pubsub#notify_retract", "1"), not(saysNotify)),
			given("", bobSubscribes, publishA, publish(keeper, news, item("b", "2")), configure(keeper, news, "pubsub#max_items=1"))},
		{`set owner configure`, ` > purge event to \S+` + onlyOurs, not(holds("pubsub#persist_items", "1")),
			given("", bobSubscribes, publishA, configure(keeper, news, "pubsub#persist_items=0"))},
	}},
	{"7.1.4, 7.1.5, 12.11", "A publish may create its node, have any configuration field as a precondition, and hold several items.", []rule{
		{`set publish(-options)?`, weAccept, createsItsNode, []step{publish(bob, news, item("a", "1"), item("b", "2"))}},
		{`set publish(-options)?`, weAccept, ejabberdLacksTheOption,
			given("", beside(publish(keeper, news, item("a", "1")), "publish-options", form("publish-options", "pubsub#title=")))},
		{`set publish`, ` > condition: theirs bad-request, ours conflict`, nil,
			given("", beside(publish(keeper, news), "publish-options", form("publish-options", "pubsub#max_payload_size=9000")))},
	}},
	{"4.1, 7.2.3", "Whoever may publish may retract their own items, and is told if the item is missing or the node keeps none.", []rule{
		{`set retract`, weAccept, both(holds("pubsub#publish_model", "subscribers"), retractsOwnItems),
			given("pubsub#publish_model=subscribers", bobSubscribes, publish(bob, news, item("a", "1")), retractA(bob))},
		{`set retract`, ` > condition: theirs forbidden, ours (item-not-found|feature-not-implemented|bad-request)`, not(holds("pubsub#publish_model", "publishers")),
			given("pubsub#publish_model=open", retractA(bob))},
	}},
	{"8.2.4, 8.6", "A form may lack its type, and its values may be indented, or empty for the default. A message that decides nothing is ignored.", []rule{
		{`message .*`, `: theirs error, ours silence`, decidesNothing,
			[]step{{from: keeper, kind: message, payload: wire.New(wire.NSData, "x", "type", "submit")}}},
		{`set .*`, weAccept + `| > condition: theirs bad-request, ours .*`, hasLooseForm, given("", configure(keeper, news, "pubsub#notify_delete= 0 "))},
	}},
	{"8.8.2, 8.9.2", "An entry without a value changes nothing, and neither does a request that is refused.", []rule{
		{`set owner (subscriptions|affiliations)`, weAccept, hasEntryWithoutValue,
			given("", edit(keeper, news, "affiliation", bare(bob), "owner"), edit(bob, news, "affiliation", bare(bob), "", bare(carol), "member"))},
		{`set owner (subscriptions|affiliations)`, ` > \w+ > (subscription|affiliation)\[\S+\]: .*`, wasRefused,
			given("", edit(keeper, news, "subscription", bob, "subscribed", carol, "none"))},
	}},
	{"8.8.4, 12.10, 12.14", "Whoever's subscription another JID changes is told, and one who is subscribed by an owner gets the last item.", []rule{
		{`set .*`, ` > subscription event to \S+` + onlyOurs, both(recipientIsAffected, not(recipientAsked)),
			given("", bobSubscribes, configure(keeper, news, "pubsub#access_model=whitelist"))},
		{`set owner subscriptions`, ` > items event to \S+` + onlyOurs, both(recipientIsAffected, not(holds("pubsub#send_last_published_item", "never"))),
			given("pubsub#send_last_published_item=on_sub", publishA, edit(keeper, news, "subscription", bob, "subscribed"))},
	}},
	{"14.3, 17", "A misplaced or misnamed part of a write is refused, not passed over, if it could restrict access.", []rule{
		{`set .*`, weRefuse + `|` + ourCondition + `(bad-request|not-acceptable)`, isMisplaced,
			given("", step{from: keeper, kind: wire.TypeSet, flaw: "hoisted affiliation",
				payload: owner(verb(wire.NSOwner, "affiliations", news), wire.New(wire.NSOwner, "affiliation", "jid", bare(bob), "affiliation", "outcast"))})},
	}},
}

// The steps that witnesses share.
var (
	bobSubscribes = subscribe(bob, news, bob)
	muted         = beside(subscribe(bob, news, bob), "options", form("subscribe_options", "pubsub#deliver=0"))
	publishA      = publish(keeper, news, item("a", "1"))
	redirect      = set(keeper, owner(verb(wire.NSOwner, "delete", news).Add(wire.New(wire.NSOwner, "redirect", "uri", "xmpp:example.test?;node=next"))))
)

func retractA(from string) step {
	return set(from, user(verb(wire.NSPubSub, "retract", news).Add(wire.New(wire.NSPubSub, "item", "id", "a"))))
}

// given is a history that starts with a node that is the same everywhere.
func given(settings string, steps ...step) []step {
	fields := strings.Fields(settings)
	for _, c := range sharedFields[:levelling] {
		if !strings.Contains(settings, c.name) {
			fields = append(fields, c.name+"="+c.values[0])
		}
	}
	return slices.Insert(steps, 0, create(news, fields...))
}
