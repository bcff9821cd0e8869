package pubsub

import (
	"maps"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// inspection holds a node to what the service keeps true of it.
type inspection struct {
	*Tx
	mend bool
}

func (in inspection) run(tx *Tx) error {
	if !tx.exists { // what remains of a deleted node is only waiting to go
		return nil
	}
	if in.Tx = tx; in.mend && !in.renew() {
		return nil
	}
	in.items()
	in.records()
	if tx.key.Node == "" {
		in.directory()
	} else {
		in.Config()
		in.listing()
		in.members()
	}
	for _, e := range tx.svc.extensions {
		if e.Verify != nil {
			e.Verify(tx, in.mend)
		}
	}
	return nil
}

// renew gives a node that is to be mended a state and a configuration that can be used.
func (in inspection) renew() bool {
	if !in.edit() {
		return false
	}
	in.stateLost, in.config, in.state.Counted = false, nil, 0
	if in.damaged() {
		in.state.Config, in.config = in.svc.damagedConfig.encoded, nil
	}
	in.state.Audience++
	in.WakeAt(in.Now())
	return true
}

// wrong reports a finding, and says whether to mend it.
func (in inspection) wrong(format string, args ...any) bool {
	in.ReportDamage(format, args...)
	return in.mend
}

// count holds a number in the node's state to what was counted. If the state is lost, that is said.
func count[N int | uint64](in inspection, what string, stored *N, counted N) {
	if *stored != counted && !in.stateLost && in.wrong("it has %d %s, and its state says %d", counted, what, *stored) {
		*stored = counted
	}
}

// expect holds a record that follows from others to its value.
func (in inspection) expect(s Space, key, value, what, of string) {
	if stored, ok := s.Get(key); (!ok || stored != value) && in.wrong("%s %.200q is missing or wrong", what, of) {
		s.Put(key, value)
	}
}

func (in inspection) items() {
	n := 0
	for it := range in.Items(ItemQuery{}) {
		if it.Damaged && in.mend {
			in.batch.check(in.node.DeleteItem(it.ID))
			continue
		}
		n++
		if it.Revision > in.Revision() && in.wrong("item %.200q has a revision above its node's", it.ID) {
			in.state.Revision = it.Revision
		}
		if same, _ := in.Item(it.ID); same.Revision != it.Revision && !it.Damaged {
			in.wrong("item %.200q cannot be found by its id", it.ID)
		}
		if it.Label != "" && in.mend {
			in.state.Labelled = 1
		}
	}
	count(in, "items", &in.state.Items, n)
}

// records looks at each record by itself.
func (in inspection) records() {
	for _, name := range []string{record.Meta, record.Tombstones, record.Subscriptions, record.Affiliations, record.Staff,
		record.Admissions, record.Subscribed, record.Affiliated, record.Redirects, record.Usage} {
		var n uint64
		screen := record.Screen(name)
		in.space(name).scanAll(RecordQuery{}, func(key, value string) bool {
			if (screen != nil && !screen(key, value)) || !record.Decodes(name, key, value) {
				if in.reportRecord(name, key, value); in.mend {
					in.space(name).Delete(key)
					return true
				}
			}
			n++
			return true
		})
		// The count only says when to trim, and starts again in each epoch and after a reset.
		if name == record.Tombstones && in.mend {
			in.state.Tombstones = n
		}
	}
}

// listing holds a node to its entry in the directory.
func (in inspection) listing() {
	root := in.root()
	if entry, listed := root.Item(in.key.Node); (!listed || entry.Damaged) && in.wrong("it is missing from the directory") {
		root.put(&Item{ID: in.key.Node}, listed)
	}
	if _, ok := in.space(record.Meta).Get(record.KeyCreated); !ok && in.wrong("the record of its creation is missing") {
		in.space(record.Meta).Put(record.KeyCreated, record.EncodeCreation(wire.JID{}, in.Now()))
	}
}

// members holds a node's subscriptions and affiliations to their count and their indexes.
func (in inspection) members() {
	root, node := in.root(), in.key.Node
	var subscribers uint64
	for sub := range in.Subscriptions() {
		if !sub.Pending {
			subscribers++
		}
		m := record.Membership{Node: node, JID: sub.JID.String(), State: sub.state()}
		in.expect(root.space(record.Subscribed), record.SubscribedKey(sub.JID, node), m.Encode(), "the index entry for the subscription of", m.JID)
	}
	count(in, "subscribers", &in.state.Subscribers, subscribers)

	for jid, affiliation := range in.affiliations() {
		in.expect(in.space(record.Affiliations), jid.String(), string(affiliation), "the affiliation of", jid.String())
		m := record.Membership{Node: node, State: string(affiliation)}
		in.expect(root.space(record.Affiliated), record.EntityNodeKey(jid, node), m.Encode(), "the index entry for the affiliation of", jid.String())
		if affiliation == Owner || affiliation == Publisher {
			in.expect(in.space(record.Staff), record.StaffKey(m.State, jid), "", "the index entry for the "+m.State, jid.String())
		}
	}
	for key := range in.space(record.Staff).Scan(RecordQuery{}) {
		jid, _ := record.DecodeStaffKey(key)
		value, ok := in.space(record.Affiliations).Get(jid.String())
		if (!ok || key != record.StaffKey(string(in.decodeAffiliation(jid.String(), value)), jid)) &&
			in.wrong("%.200q is listed as an owner or a publisher, and is none", jid) {
			in.space(record.Staff).Delete(key)
		}
	}
}

// directory holds a root's entries, indexes and counts to its nodes.
func (in inspection) directory() {
	quotas := map[string]uint64{}
	followersKnown := true
	for entry := range in.Items(ItemQuery{NoPayload: true}) {
		if entry.Damaged || len(entry.ID) > maxAddress {
			continue
		}
		if node := in.Node(entry.ID); node.exists {
			if creator, _ := node.created(); !creator.IsZero() {
				quotas[record.QuotaKey(record.QuotaNodes, creator)]++
			}
			if followersKnown = followersKnown && !node.damaged(); node.Config().followsRoster() {
				quotas[record.QuotaKey(record.QuotaFollowers, wire.JID{})]++
			}
		} else if in.wrong("it lists the node %.200q, which is missing", entry.ID) {
			in.remove(&Item{ID: entry.ID})
			in.resetHistory()
		}
	}
	for _, value := range in.space(record.Redirects).Scan(RecordQuery{}) {
		if creator := in.redirect(value).Creator; !creator.IsZero() {
			quotas[record.QuotaKey(record.QuotaNodes, creator)]++
		}
	}
	for key, value := range in.space(record.Subscribed).Scan(RecordQuery{}) {
		m := record.DecodeMembership(value)
		if stored, ok := in.storedIn(m.Node, record.Subscriptions, m.JID); ok && key == record.SubscribedKey(in.storedJID(m.JID), m.Node) {
			sub, _ := record.DecodeSubscription(stored)
			quotas[record.QuotaKey(record.QuotaSubscriptions, Subscription{JID: in.storedJID(m.JID), payer: sub.Payer}.paidBy())]++
		} else if in.wrong("it lists a subscription of %.200q to the node %.200q, which has none", m.JID, m.Node) {
			in.space(record.Subscribed).Delete(key)
		}
	}
	in.strayAffiliations()
	in.quotas(quotas, followersKnown)
}

// storedIn reads a record of another node, even of one whose remains are being dropped.
func (in inspection) storedIn(name, space, key string) (string, bool) {
	node := in.Node(name)
	if in.batch.err != nil || (!node.exists && node.remains == nil) {
		return "", false
	}
	value, ok, err := node.node.Record(space, key)
	return value, in.batch.check(err) && ok
}

// strayAffiliations finds the index entries that no affiliation accounts for. An entry has only
// a digest of its entity, so they are compared node by node.
func (in inspection) strayAffiliations() {
	index, entries := in.space(record.Affiliated), map[string][]string{}
	for key, value := range index.Scan(RecordQuery{}) {
		name := record.DecodeMembership(value).Node
		entries[name] = append(entries[name], key)
	}
	for _, name := range slices.Sorted(maps.Keys(entries)) {
		node, held := in.Node(name), map[string]bool{}
		if node.remains != nil {
			continue
		}
		for jid := range node.affiliations() {
			held[record.EntityNodeKey(jid, name)] = true
		}
		for _, key := range entries[name] {
			if !held[key] && in.wrong("it lists an affiliation that the node %.200q does not have", name) {
				index.Delete(key)
			}
		}
	}
}

// quotas holds what the root has counted for each entity to what is there.
func (in inspection) quotas(counted map[string]uint64, followersKnown bool) {
	stored := map[string]uint64{}
	for key, value := range in.space(record.Quotas).Scan(RecordQuery{}) {
		stored[key] = record.DecodeNumber(value)
		counted[key] += 0
	}
	for _, key := range slices.Sorted(maps.Keys(counted)) {
		kind, entity := record.Quota(key[:1]), key[1:]
		if stored[key] == counted[key] || entity == "" && (kind != record.QuotaFollowers || !followersKnown) {
			continue
		}
		what := map[record.Quota]string{record.QuotaNodes: "nodes", record.QuotaSubscriptions: "subscriptions"}[kind]
		if entity == "" {
			what, entity = "nodes that follow a roster", in.key.Service.String()
		}
		if in.wrong("%.200q has %d %s, and its count says %d", entity, counted[key], what, stored[key]) {
			if in.space(record.Quotas).Delete(key); counted[key] > 0 {
				in.space(record.Quotas).Put(key, record.EncodeNumber(counted[key]))
			}
		}
	}
}
