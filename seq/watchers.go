package seq

import (
	"cmp"
	"crypto/sha256"
	"encoding/binary"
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
	// digest of node → node, which was deleted and still has records of its watchers
	spaceEnded = "seq.ended"

	// flagWatched is set on a node or root that may have watchers.
	flagWatched = "seq"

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

// watchers returns those of a node or of the root whose JIDs begin with a prefix.
func watchers(tx *pubsub.Tx, prefix string) (all []wire.JID) {
	for key := range tx.Node("").Space(spaceWatchers).Scan(pubsub.Prefix(digest(tx.Key().Node) + prefix)) {
		// One that was stored under other rules would escape its account's affiliation.
		if j, err := wire.AsRouted.ParseJID(key[digestSize:]); err == nil && tx.AddressRules().Respell(j) == j {
			all = append(all, j)
		}
	}
	return all
}

// watchersOf returns the watchers of one account.
func watchersOf(tx *pubsub.Tx, bare wire.JID) []wire.JID {
	all := watchers(tx, bare.String()+"/")
	if watching(tx, bare) {
		all = append(all, bare)
	}
	return all
}

// watch is one subscription.
type watch struct {
	began string // ordered as the times are
	jid   wire.JID
	node  string
}

func watches(root *pubsub.Tx, prefix string) (all []watch) {
	for key, value := range root.Space(spaceWatched).Scan(pubsub.Prefix(prefix)) {
		if len(value) < stampSize {
			root.ReportDamage("the record %q in %s is damaged", key, spaceWatched)
			continue
		}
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
	e.memos.of(tx).forget()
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
func (e extension) dropWatcher(tx *pubsub.Tx, j wire.JID) error {
	if tx.Key().Node == "" {
		for _, w := range watches(tx, watchedPrefix(j)) {
			removeWatcher(tx, w.node, j)
			e.memos.of(tx).forget()
		}
	}
	return nil
}

// leastSwept is how many watchers are removed even if others have used up the turn.
const leastSwept = 16

// endWatchers ends the subscriptions to a node that is being deleted. Those that are left for
// later turns count for nothing, since no successor is flagged until they have gone.
func endWatchers(root *pubsub.Tx, node string) {
	root.Space(spaceEnded).Put(digest(node), node)
	sweepWatchers(root, node)
}

// sweepWatchers goes on with that, and says whether none is left.
func sweepWatchers(root *pubsub.Tx, node string) bool {
	if _, ended := root.Space(spaceEnded).Get(digest(node)); !ended {
		return true
	}
	n := 0
	for key := range root.Space(spaceWatchers).Scan(pubsub.Prefix(digest(node))) {
		if n++; n > leastSwept && root.Spent() {
			root.WakeAt(root.Now())
			return false
		}
		if j, err := wire.AsRouted.ParseJID(key[digestSize:]); err == nil {
			removeWatcher(root, node, j)
		}
	}
	root.Space(spaceEnded).Delete(digest(node))
	return true
}

func sweepEnded(tx *pubsub.Tx) error {
	if tx.Key().Node != "" {
		return nil
	}
	for _, node := range tx.Space(spaceEnded).Scan(pubsub.RecordQuery{}) {
		if !sweepWatchers(tx, node) || tx.Spent() {
			tx.WakeAt(tx.Now())
			break
		}
	}
	return nil
}
