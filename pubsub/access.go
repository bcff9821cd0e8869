package pubsub

import (
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Action is something that an entity may be allowed to do to a node.
type Action int

// The actions that [Tx.Authorize] decides.
const (
	ActionCreate    Action = 1 << iota // create the node
	ActionDiscover                     // see it listed, and read its metadata
	ActionSubscribe                    // subscribe, perhaps subject to approval
	ActionRetrieve                     // read its items
	ActionPublish                      // publish, and retract one's own items
	ActionRetract                      // retract anybody's items
	ActionManage                       // configure, purge, delete, and manage members
)

// AccessModel says who, of those with no affiliation, may read a node.
type AccessModel string

// The access models of XEP-0060.
const (
	AccessOpen      AccessModel = "open"
	AccessPresence  AccessModel = "presence"
	AccessRoster    AccessModel = "roster"
	AccessAuthorize AccessModel = "authorize"
	AccessWhitelist AccessModel = "whitelist"
)

// rights is what an affiliation settles. The node's models decide the rest.
type rights struct{ granted, denied Action }

func rightsOf(a Affiliation) (r rights, known bool) {
	const (
		read = ActionSubscribe | ActionRetrieve
		all  = ActionDiscover | read | ActionPublish | ActionRetract | ActionManage
	)
	switch a {
	case Owner:
		return rights{granted: all}, true
	case Publisher:
		return rights{granted: all &^ ActionManage, denied: ActionManage}, true
	case PublishOnly:
		return rights{granted: ActionDiscover | ActionPublish, denied: read | ActionRetract | ActionManage}, true
	case Member:
		return rights{granted: ActionDiscover | read, denied: ActionRetract | ActionManage}, true
	case None:
		return rights{denied: ActionRetract | ActionManage}, true
	default:
		return rights{denied: all}, a == Outcast
	}
}

// Authorize decides access to the node as a whole, for [Tx.Submit] and [Tx.Reader] too. It returns nil if an entity may take an
// action on the node, and otherwise the error that XEP-0060 gives, which is also the
// one for a node that is missing or not named.
func (tx *Tx) Authorize(entity wire.JID, action Action) error {
	if err := tx.permit(entity, action); err != nil {
		return err
	}
	return tx.consult(entity, action)
}

// consult returns the first refusal of an extension.
func (tx *Tx) consult(entity wire.JID, action Action) error {
	for _, authorize := range tx.svc.authorize {
		if err := authorize(tx, entity, action); err != nil {
			return err
		}
	}
	return tx.batch.err
}

// showsExistence says whether one who may not discover the node is told that it is a node all the
// same, which a refusal would tell as well.
func (tx *Tx) showsExistence(entity wire.JID) bool {
	return tx.svc.stock() && tx.exists && !tx.personal() && tx.consult(entity, ActionDiscover) == nil
}

func (tx *Tx) permit(entity wire.JID, action Action) error {
	switch {
	case tx.key.Node == "":
		return errNodeRequired()
	case action == ActionCreate:
		return tx.permitCreate(entity.Bare())
	case !tx.exists:
		return tx.errMissing(action)
	}
	if err := tx.refuseDamaged(); err != nil {
		return err
	}
	affiliation := tx.standing(entity)
	switch r, _ := rightsOf(affiliation); {
	case r.granted&action != 0:
		return nil
	case r.denied&action != 0:
		return errForbidden("the affiliation %s does not allow that", affiliation)
	case action == ActionPublish:
		return tx.permitPublish(entity)
	default:
		return tx.permitRead(entity, action)
	}
}

// standing is an entity's affiliation, with an administrator counted as an owner.
func (tx *Tx) standing(entity wire.JID) Affiliation {
	if tx.admin(entity) {
		return Owner
	}
	return tx.Affiliation(entity)
}

func (tx *Tx) admin(entity wire.JID) bool {
	return slices.Contains(tx.svc.admins, entity.Bare()) && !tx.personal()
}

func (tx *Tx) permitCreate(bare wire.JID) error {
	if tx.personal() {
		if bare == tx.key.Service {
			return nil
		}
	} else if tx.admin(bare) || tx.svc.mayCreate(tx.key.Service, bare) {
		return nil
	}
	return errForbidden("you may not create nodes on this service")
}

func sameOrParentDomain(service, entity wire.JID) bool {
	_, parent, _ := strings.Cut(service.Domain().String(), ".")
	return entity.Domain() == service.Domain() || entity.Domain().String() == parent
}

func (tx *Tx) permitPublish(entity wire.JID) error {
	switch model := tx.Config().publishModel; {
	case model == publishOpen:
	case model == publishSubscribers && tx.publishesAsSubscriber(entity) && tx.permit(entity, ActionSubscribe) == nil:
	default:
		return errForbidden("only %s may publish to this node", model)
	}
	return nil
}

// publishesAsSubscriber counts the subscriptions of an entity's other resources, but not under
// the stock profile.
func (tx *Tx) publishesAsSubscriber(entity wire.JID) bool {
	if !tx.svc.stock() || entity.IsBare() {
		return tx.subscribed(entity)
	}
	return slices.ContainsFunc(tx.covering(entity), func(sub Subscription) bool { return !sub.Pending })
}

func (tx *Tx) permitRead(entity wire.JID, action Action) error {
	switch cfg := tx.Config(); cfg.AccessModel {
	case AccessOpen:
		return nil
	case AccessAuthorize:
		if action != ActionRetrieve || tx.subscribed(entity) {
			return nil
		}
		return refuse(wire.Auth, wire.NotAuthorized, "not-subscribed", "only approved subscribers may read this node")
	case AccessPresence:
		if tx.knownToOwner(entity, cfg.admits) {
			return nil
		}
		return refuse(wire.Auth, wire.NotAuthorized, "presence-subscription-required", "this node is for those subscribed to its owner's presence")
	case AccessRoster:
		if tx.knownToOwner(entity, cfg.admits) {
			return nil
		}
		return refuse(wire.Auth, wire.NotAuthorized, "not-in-roster-group", "this node is for certain groups of its owner's roster")
	default:
		return refuse(wire.Cancel, wire.NotAllowed, "closed-node", "this node is for its members")
	}
}

// knownToOwner says whether an entity is a matching contact of any of the node's owners.
func (tx *Tx) knownToOwner(entity wire.JID, match func(Contact) bool) bool {
	owners := []wire.JID{tx.key.Service}
	if !tx.personal() {
		owners = tx.staff(Owner)
	}
	return slices.ContainsFunc(owners, func(owner wire.JID) bool {
		c, ok := tx.account(owner).contacts[entity.Bare()]
		return ok && match(c)
	})
}

func (tx *Tx) needsApproval(entity wire.JID) bool {
	return tx.Config().AccessModel == AccessAuthorize && tx.standing(entity) == None
}

// errMissing is the error for a node that does not exist. Subscribers are sent on
// to where it has moved.
func (tx *Tx) errMissing(action Action) error {
	if action == ActionSubscribe {
		if moved, ok := tx.root().space(record.Redirects).Get(tx.key.Node); ok {
			e := wire.NewError(wire.Modify, wire.Gone, "the node has moved")
			e.URI = tx.redirect(moved).URI
			return e
		}
	}
	return errNoNode()
}
