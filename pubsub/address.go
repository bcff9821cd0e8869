package pubsub

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// WithAddressRules says which spellings of an address the host takes for one account, so
// that an address in a request means the account that the host makes of it. The default is
// [wire.PRECIS]. Behind Prosody or ejabberd give [wire.Stringprep], decode stanzas by the
// same rules, and see [Service.Respell].
func WithAddressRules(r wire.AddressRules) Option {
	return optionFunc(func(s *settings) { s.addresses = r })
}

// AddressRules returns the rules by which to read an address in a request or a setting.
func (tx *Tx) AddressRules() wire.AddressRules { return tx.svc.addresses }

// spell returns an address that may have been read or stored under the default rules, as the
// service's own spell it.
func (s *settings) spell(j wire.JID) wire.JID {
	if s.addresses == wire.PRECIS {
		return j
	}
	return s.addresses.Respell(j)
}

// spell remembers the last address, since a node's items tend to have one publisher.
func (b *batch) spell(j wire.JID) wire.JID {
	if j != b.spelt.stored {
		b.spelt.stored, b.spelt.respelt = j, b.svc.spell(j)
	}
	return b.spelt.respelt
}

// flagRespelt is set on a root whose nodes' members are all spelt as [wire.Stringprep] spells them.
const flagRespelt = "stringprep"

// noteMember keeps flagRespelt true, whatever the rules under which a member is written.
func (tx *Tx) noteMember(j wire.JID) {
	if root := tx.root(); root.Flag(flagRespelt) && wire.Stringprep.Respell(j) != j {
		root.SetFlag(flagRespelt, false)
	}
}

// Respell gives the affiliations and subscriptions that a service stored under the default
// rules to the accounts that [wire.Stringprep] makes of them: an outcast who was stored as
// straße is then kept out as strasse. Under other rules it does nothing.
//
// Call it at each start, before [Service.Handle] and while the [SendFunc] works. It reads the
// members of every node once, and remembers that it has.
func (s *Service) Respell(ctx context.Context, service wire.JID) error {
	if s.addresses != wire.Stringprep {
		return nil
	}
	if err := s.respell(ctx, NodeKey{Service: service}); err != nil {
		return fmt.Errorf("pubsub: respell the members of %s: %w", service, err)
	}
	return nil
}

func (s *Service) respell(ctx context.Context, rootKey NodeKey) error {
	var done bool
	err := s.View(ctx, rootKey, func(root *Tx) error {
		done = !root.exists || root.Flag(flagRespelt)
		return nil
	})
	if err != nil || done {
		return err
	}
	// By name, which unlike the directory's order holds while other instances write.
	for after, clean := rootKey, true; ; {
		keys, err := s.store.Keys(ctx, after, maxBatch)
		if err != nil {
			return err
		}
		if keys = slices.DeleteFunc(keys, func(k NodeKey) bool { return k.Service != rootKey.Service }); len(keys) == 0 {
			err := s.Update(ctx, rootKey, (*Tx).respellRoot)
			if _, unwritable := errors.AsType[storeError](err); unwritable && clean {
				s.log.Warn("pubsub: the members' addresses will be checked again at the next start", "error", err)
				return nil // a store that cannot be written can still be read
			}
			return err
		}
		after = keys[len(keys)-1]
		var stale []NodeKey
		err = s.View(ctx, rootKey, func(root *Tx) error {
			stale = slices.DeleteFunc(slices.Clone(keys), func(k NodeKey) bool { return root.Node(k.Node).misspelt().none() })
			return nil
		})
		if clean = clean && len(stale) == 0; err == nil {
			_, err = s.updateAll(ctx, stale, (*Tx).respellNode)
		}
		if err != nil {
			return err
		}
	}
}

// misspellings is what a node holds under another spelling than the service's.
type misspellings struct {
	affiliates, subscribers []wire.JID
	settings                Values // as they should be
}

func (m misspellings) none() bool { return len(m.affiliates)+len(m.subscribers)+len(m.settings) == 0 }

func (tx *Tx) misspelt() misspellings {
	in := func(space string) (jids []wire.JID) {
		for key := range tx.space(space).Scan(RecordQuery{}) {
			if j, err := record.DecodeJID(key); err == nil && tx.svc.spell(j) != j {
				jids = append(jids, j)
			}
		}
		return jids
	}
	m := misspellings{in(record.Affiliations), in(record.Subscriptions), Values{}}
	stored, _ := record.DecodeValues(tx.state.Config)
	for _, f := range tx.svc.nodeFields {
		if old := stored[f.Var]; len(old) > 0 && (f.Type == wire.FieldJID || f.Type == wire.FieldJIDMulti) {
			if values, err := f.parse(old); err == nil && !slices.Equal(values, old) {
				m.settings[f.Var] = values
			}
		}
	}
	return m
}

// precedence settles which affiliation an account keeps that had two under two spellings. A
// node must keep its owner, and a ban is not lifted by accident.
var precedence = []Affiliation{None, PublishOnly, Member, Publisher, Outcast, Owner}

func (tx *Tx) respellNode() error {
	m := tx.misspelt()
	if m.none() || tx.damaged() || !tx.edit() {
		return nil
	}
	if len(m.settings) > 0 {
		values, err := record.DecodeValues(tx.state.Config)
		tx.batch.check(err)
		maps.Copy(values, m.settings)
		tx.state.Config, tx.config = record.EncodeValues(values), nil
	}
	// The subscriber is the same and is told nothing.
	for _, old := range m.subscribers {
		sub, _ := tx.Subscription(old)
		tx.setSubscription(sub, Subscription{JID: old})
		sub.JID = tx.svc.spell(old)
		if held, ok := tx.Subscription(sub.JID); !ok || (held.Pending && !sub.Pending) {
			tx.setSubscription(held, sub)
		}
	}
	for _, old := range m.affiliates {
		c := &Change{Entity: tx.svc.spell(old), Affiliation: tx.Affiliation(old)}
		tx.setAffiliation(old, c.Affiliation, None)
		if c.affiliation = tx.Affiliation(c.Entity); slices.Index(precedence, c.Affiliation) > slices.Index(precedence, c.affiliation) {
			if err := writeAffiliation(tx, c); err != nil {
				return err
			}
		}
	}
	for _, old := range slices.Concat(m.affiliates, m.subscribers) {
		if err := settleAffiliate(tx, &Change{Entity: tx.svc.spell(old)}); err != nil {
			return err
		}
	}
	return nil
}

// respellRoot moves the counts of created nodes, and notes that all is done.
func (tx *Tx) respellRoot() error {
	kind := record.QuotaKey(record.QuotaNodes, wire.JID{})
	for key := range tx.space(record.Quotas).Scan(Prefix(kind)) {
		if old, err := record.DecodeJID(key[len(kind):]); err == nil && tx.svc.spell(old) != old {
			n := tx.quota(record.QuotaNodes, old, 0)
			tx.quota(record.QuotaNodes, old, -n)
			tx.quota(record.QuotaNodes, tx.svc.spell(old), n)
		}
	}
	tx.SetFlag(flagRespelt, true)
	return nil
}
