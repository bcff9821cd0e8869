package seq

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
	"iter"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// A watcher is a JID with an XEP-0230 subscription to the disco#items of a node or of
// the root. All are recorded in the root, so that one transaction ends a JID's. A
// digest is the first 16 bytes of a SHA-256. Values may grow after a further NUL.
const (
	// digest of node, JID → nothing
	spaceWatchers = "seq.watchers"
	// digest of bare JID, digest of JID, digest of node → when it began (8 bytes of
	// big-endian microseconds), JID, NUL, node
	spaceWatched = "seq.watched"

	// flagWatched is set on a node or root that may have watchers.
	flagWatched = "seq"

	// In a node, from the Check of a change to its Apply: JIDs, each followed by a NUL.
	spaceViewers, keyViewers = "seq", "viewers"

	digestSize, stampSize = 16, 8
)

func digest(s string) string {
	sum := sha256.Sum256([]byte(s))
	return string(sum[:digestSize])
}

func watcherKey(node string, j wire.JID) string { return digest(node) + j.String() }

func watchedPrefix(j wire.JID) string { return digest(j.Bare().String()) + digest(j.String()) }

func watching(tx *pubsub.Tx, j wire.JID) bool {
	if !tx.Flag(flagWatched) {
		return false
	}
	_, ok := tx.Node("").Space(spaceWatchers).Get(watcherKey(tx.Key().Node, j))
	return ok
}

func watchers(tx *pubsub.Tx) []wire.JID {
	if !tx.Flag(flagWatched) {
		return nil
	}
	all := parseJIDs(func(yield func(string) bool) {
		for key := range tx.Node("").Space(spaceWatchers).Scan(pubsub.Prefix(digest(tx.Key().Node))) {
			if !yield(key[digestSize:]) {
				return
			}
		}
	})
	// One that was stored under other rules would escape its account's affiliation.
	return slices.DeleteFunc(all, func(j wire.JID) bool { return tx.AddressRules().Respell(j) != j })
}

// parseJIDs passes over what is not an address.
func parseJIDs(texts iter.Seq[string]) (jids []wire.JID) {
	for text := range texts {
		if j, err := wire.AsRouted.ParseJID(text); err == nil {
			jids = append(jids, j)
		}
	}
	return jids
}

// watch is one subscription.
type watch struct {
	began string // ordered as the times are
	jid   wire.JID
	node  string
}

func watches(root *pubsub.Tx, prefix string) (all []watch) {
	for _, value := range root.Space(spaceWatched).Scan(pubsub.Prefix(prefix)) {
		text, rest, _ := strings.Cut(value[stampSize:], "\x00")
		node, _, _ := strings.Cut(rest, "\x00")
		if j, err := wire.AsRouted.ParseJID(text); err == nil {
			all = append(all, watch{value[:stampSize], j, node})
		}
	}
	return all
}

// addWatcher subscribes a JID. At the limit the account's oldest subscription gives
// way, so that those whose unavailable presence was missed never lock it out.
func (e extension) addWatcher(tx *pubsub.Tx, j wire.JID) {
	root, node := tx.Node(""), tx.Key().Node
	tx.SetFlag(flagWatched, true)
	others := watches(root, digest(j.Bare().String()))
	slices.SortFunc(others, func(a, b watch) int { return cmp.Compare(a.began, b.began) })
	for _, w := range others[:max(len(others)+1-e.subscriptions, 0)] {
		removeWatcher(root, w.node, w.jid)
	}
	began := binary.BigEndian.AppendUint64(nil, uint64(tx.Now().UnixMicro()))
	root.Space(spaceWatchers).Put(watcherKey(node, j), "")
	root.Space(spaceWatched).Put(watchedPrefix(j)+digest(node), string(began)+j.String()+"\x00"+node)
}

func removeWatcher(root *pubsub.Tx, node string, j wire.JID) {
	root.Space(spaceWatchers).Delete(watcherKey(node, j))
	root.Space(spaceWatched).Delete(watchedPrefix(j) + digest(node))
}

// dropWatcher ends the subscriptions of a JID that has gone.
func dropWatcher(tx *pubsub.Tx, j wire.JID) error {
	if tx.Key().Node == "" {
		for _, w := range watches(tx, watchedPrefix(j)) {
			removeWatcher(tx, w.node, j)
		}
	}
	return nil
}
