package pubsub

import (
	"context"
	"errors"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// presenceKey names a JID that is available to a service. Its cache entry holds the
// nodes in which the JID has shown interest.
type presenceKey struct{ service, jid wire.JID }

// Online says whether the node's service has had available presence from a JID, and
// no unavailable presence since. It may forget one of very many, and after a restart.
func (tx *Tx) Online(jid wire.JID) bool {
	if tx.svc.sharesPresence(tx.key.Service) {
		holder, _ := tx.root().space(record.Online).Get(record.OnlineKey(jid))
		return holder == jid.String()
	}
	return tx.svc.online.Contains(presenceKey{tx.key.Service, jid})
}

// sharesPresence says whether presence at a service is kept in the store, because
// another instance may get the JID's next stanza. An account's is the host's to know.
func (s *Service) sharesPresence(service wire.JID) bool {
	_, shared := s.store.(Watcher)
	return shared && service.Local() == ""
}

// sharePresence records a JID's presence for other instances, and says if it is news.
func (tx *Tx) sharePresence(jid wire.JID, online bool) bool {
	if !tx.svc.sharesPresence(tx.key.Service) || tx.Online(jid) == online {
		return false
	}
	if online {
		tx.space(record.Online).Put(record.OnlineKey(jid), jid.String())
	} else {
		tx.space(record.Online).Delete(record.OnlineKey(jid))
	}
	return true
}

// planPresence returns the work that a presence causes, if any.
func (s *Service) planPresence(ctx context.Context, st wire.Stanza) func(*Tx) error {
	key := presenceKey{st.To, st.From}
	switch st.Type {
	case wire.TypeUnavailable:
		s.forget(st)
		return func(root *Tx) error {
			if st.From.IsBare() && root.peer(st.From).Pending {
				return nil // its server acknowledges the service's request (RFC 6121 §3.1.3)
			}
			root.sharePresence(st.From, false)
			root.shareSessions(st)
			return root.depart(st.From, wentOffline)
		}
	case "":
		s.sessions.note(st)
		known, seen := s.online.Get(key)
		interests, err := s.interests(ctx, st.To, st.From)
		if err != nil {
			// What is known stays, so the next presence sends what this one would have.
			s.log.Error("pubsub: no last items sent", "account", st.To.String(), "error", err)
			return nil
		}
		s.online.Add(key, interests)
		added := slices.DeleteFunc(slices.Clone(interests), func(node string) bool { return slices.Contains(known, node) })
		if !seen || len(added) > 0 || s.sharesPresence(st.To) {
			return func(root *Tx) error {
				root.shareSessions(st)
				if initial := root.sharePresence(st.From, true) || !seen; initial || len(added) > 0 {
					return root.arrive(st.From, initial, added)
				}
				return nil
			}
		}
	}
	return planPeering(st)
}

// forget notes an unavailable presence.
func (s *Service) forget(st wire.Stanza) {
	s.online.Remove(presenceKey{st.To, st.From})
	s.sessions.note(st)
}

// interests returns the nodes of an account for which a resource wants notifications.
func (s *Service) interests(ctx context.Context, account, resource wire.JID) (nodes []string, err error) {
	if s.presences == nil || account.Local() == "" {
		return nil, nil
	}
	err = protect(func() error {
		online, err := s.presences.Online(ctx, account)
		if i := slices.IndexFunc(online, func(r Resource) bool { return r.JID == resource }); i >= 0 {
			nodes = online[i].nodes()
		}
		return err
	})
	return nodes, err
}

// arrive sends last items to a resource: of the nodes in which it has just shown
// interest and, if it has just come online, of those to which it is subscribed.
func (tx *Tx) arrive(resource wire.JID, initial bool, interests []string) error {
	names := slices.Clone(interests)
	if initial {
		names = append(names, tx.subscribedNodes(resource)...)
	}
	slices.Sort(names)
	return tx.eachNode(slices.Compact(names), func(node *Tx) error {
		if !node.exists || node.Config().sendLast != sendOnPresence {
			return nil
		}
		subscribed := slices.ContainsFunc(node.covering(resource), Subscription.Receives)
		if (initial && subscribed) || (slices.Contains(interests, node.key.Node) && node.wantsImplicitly(resource)) {
			node.sendLastItem(resource)
		}
		return nil
	})
}

// covers says whether messages for the subscription may reach a JID.
func (s Subscription) covers(jid wire.JID) bool { return s.JID == jid || s.JID == jid.Bare() }

// planBounce returns the work that a message error causes. Only an address that is
// said not to exist loses its subscriptions: servers also give errors of type cancel
// for outages that pass.
func planBounce(st wire.Stanza) func(*Tx) error {
	how := bounced
	if c := st.Err().Condition; c == wire.Gone || c == wire.ItemNotFound {
		how = goneForGood
	}
	return func(root *Tx) error { return root.depart(st.From, how) }
}

// departure is how the service has learnt that a JID has gone.
type departure int

const (
	wentOffline departure = iota
	bounced
	goneForGood
)

// depart tells the extensions that a JID has gone, and ends what lasted only while it was there.
func (tx *Tx) depart(jid wire.JID, how departure) error {
	subscribed, authored := tx.subscribedNodes(jid), []string(nil)
	if how == wentOffline {
		authored = tx.authoredNodes(jid)
	}
	names := slices.Concat([]string{""}, subscribed, authored)
	slices.Sort(names)
	return tx.eachNode(slices.Compact(names), func(node *Tx) error {
		if _, found := slices.BinarySearch(subscribed, node.key.Node); (found || node.key.Node == "") && node.batch.resumed.item == 0 {
			if err := node.loseSubscriber(jid, how); err != nil || node.batch.paused != nil {
				return err
			}
		}
		if _, found := slices.BinarySearch(authored, node.key.Node); found {
			return node.purgeItemsOf(jid)
		}
		return nil
	})
}

// loseSubscriber ends a JID's temporary subscriptions, or all of them if it has gone for good.
func (tx *Tx) loseSubscriber(jid wire.JID, how departure) error {
	for i := range tx.svc.extensions {
		if hook := tx.svc.extensions[i].Gone; hook != nil {
			if err := hook(tx, jid); err != nil {
				return err
			}
		}
	}
	end := func(sub Subscription) error {
		actor := jid
		if jid.IsBare() {
			actor = sub.JID // so that a resource which has gone is sent nothing
		}
		temporary := tx.Config().temporary || sub.Options.Get(optionExpire) != ""
		if (how == goneForGood && sub.JID == jid) || temporary {
			return tx.change(&Change{Kind: Unsubscribe, Actor: actor, Subscription: sub})
		}
		return nil
	}
	for _, sub := range tx.covering(jid) {
		if err := end(sub); err != nil {
			return err
		}
	}
	if how != wentOffline || !jid.IsBare() || !tx.isPeer(jid) {
		return nil
	}
	// The answer to a probe: it has no resource online.
	resources := Prefix(jid.String() + "/")
	resources.From = max(resources.From, tx.batch.resumed.subscription)
	for sub := range tx.scanSubscriptions(resources) {
		if err := end(sub); err != nil {
			return err
		}
		if tx.Spent() {
			tx.batch.paused = &place{subscription: sub.JID.String() + "\x00"}
			break
		}
	}
	return nil
}

// place is how far a function of [Tx.eachNode] has come in one node.
type place struct {
	subscription string
	item         uint64
	othersItems  bool
}

// eachNode calls fn for the named nodes, as a job's last step. It goes on past those
// that the job does not hold, so that one more run is enough for all of them. What is
// too much for one batch it leaves to the job's next turn. Fn may set the batch's paused,
// to be called for the same node in that turn with that as its resumed.
func (tx *Tx) eachNode(names []string, fn func(*Tx) error) error {
	b, rerun := tx.batch, false
	for i, name := range names {
		if i == maxBatch || (i > 0 && tx.Spent()) {
			b.job.rest = func(root *Tx) error { return root.eachNode(names[i:], fn) }
			break
		}
		var err error
		if node := tx.Node(name); !node.damaged() {
			err = fn(node)
		}
		paused := b.paused
		b.paused, b.resumed = nil, place{}
		if errors.Is(b.err, errRerun) {
			b.err, rerun = nil, true
		} else if err != nil && !rerun {
			return err
		}
		if paused != nil && !rerun {
			b.job.rest = func(root *Tx) error {
				root.batch.resumed = *paused
				return root.eachNode(names[i:], fn)
			}
			break
		}
	}
	if rerun {
		b.fail(errRerun)
	}
	return b.err
}
