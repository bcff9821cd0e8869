package pubsub

import (
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hashicorp/golang-lru/v2/simplelru"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Damage stays with the thing damaged. That is reported where it is read, and then stands for
// whatever gives nobody more than they had: an item is hidden, a subscription is pending, an
// affiliate is an outcast, and a node refuses all but its deletion.

// ErrDamaged is matched by a [Store]'s error for data that it cannot read, and never will.
var ErrDamaged = errors.New("the stored data is damaged")

// Damage is something in a store that no service can have written.
type Damage struct {
	// Node is where it is, or zero if it is in no node.
	Node NodeKey
	// What names the thing, and says what is wrong with it.
	What string
}

// String returns one line for an operator.
func (d Damage) String() string {
	switch {
	case d.Node == NodeKey{}:
		return d.What
	case d.Node.Node == "":
		return fmt.Sprintf("the directory of %s: %s", d.Node.Service, d.What)
	}
	return fmt.Sprintf("node %q of %s: %s", d.Node.Node, d.Node.Service, d.What)
}

// ReportDamage says that something which the node holds is damaged. The request goes on. A
// report that repeats is logged and counted once, so it names the thing and not the occasion.
func (tx *Tx) ReportDamage(format string, args ...any) {
	if tx.batch.err == nil { // after a failure, everything reads as missing
		tx.svc.report(Damage{tx.key, fmt.Sprintf(format, args...)})
	}
}

const (
	knownDamage    = 1 << 14
	damagePerSpell = 20 // lines in the log
	damageSpell    = time.Minute
)

// damageLog is what a service remembers of the damage that it has met.
type damageLog struct {
	mu     sync.Mutex
	known  *simplelru.LRU[Damage, bool] // whether it has been logged
	spell  time.Time
	logged int // in this spell

	// horizons has the revision of each node's latest damaged tombstone.
	horizons    *simplelru.LRU[NodeKey, uint64]
	hasHorizons atomic.Bool
}

func newDamageLog() *damageLog {
	var d damageLog
	// These fail only for a size that is not positive.
	d.known, _ = simplelru.NewLRU[Damage, bool](knownDamage, nil)
	d.horizons, _ = simplelru.NewLRU[NodeKey, uint64](knownDamage, nil)
	return &d
}

// logDamage logs each damage once. What does not fit into a spell is logged when it is next met.
func (s *Service) logDamage(d Damage) {
	l := s.damage
	l.mu.Lock()
	logged, known := l.known.Get(d)
	if time.Since(l.spell) >= damageSpell {
		l.spell, l.logged = time.Now(), 0
	}
	logs := !logged && l.logged < damagePerSpell
	if l.known.Add(d, logged || logs); logs {
		l.logged++
	}
	l.mu.Unlock()
	if logs {
		s.log.Error("pubsub: the store is damaged", "service", d.Node.Service.String(), "node", d.Node.Node, "what", d.What)
	}
	if !known && s.observer.Damage != nil {
		s.observer.Damage(d)
	}
}

func errDamaged(what string) *wire.Error {
	return refuse(wire.Cancel, wire.InternalServerError, "", "the stored %s is damaged; an owner can delete it", what)
}

// screen marks an item that must not be sent. The writer mends any text but a payload.
func (tx *Tx) screen(it *Item) {
	var part string
	switch {
	case it.Damaged:
		part = "publisher"
	case it.ID == "" || !record.IsText(it.ID):
		part = "id"
	case it.Label != "" && !record.IsText(it.Label):
		part = "label"
	case it.Payload != "" && !tx.trusted() && !it.Payload.Valid():
		part = "payload"
	default:
		return
	}
	it.Damaged, it.Payload = true, ""
	tx.ReportDamage("item %.200q has a damaged %s", it.ID, part)
}

// scanRecounting walks all items of a node that is being written. If it reaches the end and the
// node has not changed, it knows the count better than the state does.
func (tx *Tx) scanRecounting(yield func(Item) bool) {
	n, whole, revision := 0, true, tx.Revision()
	tx.scanRange(ItemQuery{NoPayload: true}, func(it Item) bool {
		n, whole = n+1, yield(it)
		return whole
	})
	if whole && n != tx.Len() && revision == tx.Revision() && tx.edit() {
		tx.ReportDamage("it has %d items, and its state says %d", n, tx.Len())
		tx.state.Items = n
	}
}

// asText returns a damaged name as it would be sent.
func asText(name string) string {
	return strings.ReplaceAll(strings.ToValidUTF8(name, "\ufffd"), "\x00", "\ufffd")
}

// scanScreened is [Space.scan] without the records that fail a test, which do not count towards
// the limit.
func (s Space) scanScreened(q RecordQuery, sound func(key, value string) bool, yield func(key, value string) bool) {
	for rest := q; ; {
		skipped := 0
		s.scanAll(rest, func(key, value string) bool {
			if q.Reverse {
				rest.To = key
			} else {
				rest.From = key + "\x00"
			}
			if !sound(key, value) {
				s.tx.reportRecord(s.name, key, value)
				skipped++
			} else if !yield(key, value) {
				q.Limit = 0
				return false
			}
			return true
		})
		if rest.Limit = skipped; skipped == 0 || q.Limit == 0 {
			return
		}
	}
}

func (tx *Tx) reportRecord(space, key, value string) {
	switch space {
	case record.Subscriptions:
		tx.ReportDamage("the subscription of %.200q is damaged", key)
	case record.Affiliations:
		tx.ReportDamage("the affiliation of %.200q is damaged", key)
	default:
		tx.ReportDamage("the record %.80q in %q is damaged: %.80q", key, space, value)
	}
}

// decodeAffiliation reads an affiliation. An owner's is kept twice, and one who lost it could not
// even delete the node.
func (tx *Tx) decodeAffiliation(key, value string) Affiliation {
	if _, known := rightsOf(Affiliation(value)); known {
		return Affiliation(value)
	}
	tx.reportRecord(record.Affiliations, key, value)
	jid, _ := record.DecodeJID(key)
	if _, owns := tx.space(record.Staff).Get(record.StaffKey(string(Owner), jid)); owns {
		return Owner
	}
	return Outcast
}

// readBooks decodes the state of a node that exists. A root's holds nothing that cannot be given
// up, and all its service's nodes depend on it.
func (tx *Tx) readBooks() {
	s := &tx.state
	var err error
	if s.Books, err = record.DecodeBooks(s.Data); err == nil && s.Items >= 0 {
		tx.passDamagedTombstones()
		return
	}
	tx.ReportDamage("its state is damaged")
	s.Books = record.Books{Horizon: s.Revision, Since: s.Revision}
	if tx.stateLost = tx.key.Node != ""; tx.stateLost {
		tx.config, s.Subscribers = tx.svc.damagedConfig, 1 // any that it has are told of its end
	} else {
		s.Items = max(s.Items, 0)
	}
}

// damaged says whether the node's state or configuration is. Who may do what is then unknown.
func (tx *Tx) damaged() bool { return tx.exists && tx.Config() == tx.svc.damagedConfig }

// refuseDamaged lets nothing happen to a damaged node but what its deletion involves.
func (tx *Tx) refuseDamaged() error {
	if tx.damaged() && tx.deletedBy != tx.batch.job {
		return errDamaged("node")
	}
	return nil
}

// closedConfig returns what stands for a damaged configuration: it admits nobody and drops nothing.
func (s *Service) closedConfig() *Config {
	v := s.nodeFields.withDefaults(nil)
	v[fieldAccessModel], v[fieldMaxItems] = []string{string(AccessWhitelist)}, []string{valueMax}
	return s.newConfig(v, record.EncodeValues(v))
}

// wellFormed says whether stored values are of their fields' kinds. It does not hold them to the
// limits, which may have changed.
func (s schema) wellFormed(stored Values) bool {
	models := []AccessModel{AccessOpen, AccessPresence, AccessRoster, AccessAuthorize, AccessWhitelist}
	if !slices.Contains(models, AccessModel(stored.Get(fieldAccessModel))) {
		return false
	}
	for _, f := range s {
		value := stored.Get(f.Var)
		switch _, err := strconv.ParseInt(value, 10, 64); {
		case value == "" || f.Var == fieldAccessModel:
		case f.Type == wire.FieldBoolean && value != "0" && value != "1",
			f.Range != nil && err != nil && value != valueMax,
			// An extension may have dropped an option since.
			f.Options != nil && strings.HasPrefix(f.Var, "pubsub#") && !slices.Contains(f.Options, value):
			return false
		}
	}
	return true
}

// passTombstone says whether a walk may go on past a damaged tombstone. The first to meet it runs
// again with the horizon beyond it, so that no reader takes a history with a hole for complete.
func (tx *Tx) passTombstone(key, value string) bool {
	tx.reportRecord(record.Tombstones, key, value)
	l := tx.svc.damage
	l.mu.Lock()
	defer l.mu.Unlock()
	passed, known := l.horizons.Get(tx.key)
	revision, err := record.DecodeRevisionKey(key)
	if err != nil || revision > tx.Revision() {
		if known {
			return true
		}
		revision = tx.Revision()
	}
	if revision <= min(passed, tx.state.Horizon) {
		return true
	}
	l.horizons.Add(tx.key, max(passed, revision))
	l.hasHorizons.Store(true)
	tx.batch.fail(errRerun)
	return false
}

func (tx *Tx) passDamagedTombstones() {
	if l := tx.svc.damage; l.hasHorizons.Load() {
		l.mu.Lock()
		defer l.mu.Unlock()
		revision, _ := l.horizons.Get(tx.key)
		tx.state.Horizon = max(tx.state.Horizon, min(revision, tx.state.Revision))
	}
}

// trusted says that a request can do without parsing stored payloads: nothing but the service
// writes to a volatile store while it serves.
func (tx *Tx) trusted() bool { return tx.svc.info.Volatile && tx.batch.job.stanza.Kind == wire.IQ }
