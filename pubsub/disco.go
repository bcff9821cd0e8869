package pubsub

import (
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// coreFeatures are the XEP-0060 features that every service has.
const coreFeatures = `auto-create config-node config-node-max create-and-configure create-nodes
	delete-items delete-nodes get-pending instant-nodes item-ids last-published manage-subscriptions
	member-affiliation meta-data modify-affiliations multi-items outcast-affiliation persistent-items
	presence-notifications publish publish-node-full publish-only-affiliation publish-options publisher-affiliation purge-nodes
	retract-items retrieve-affiliations retrieve-default retrieve-default-sub retrieve-items
	retrieve-subscriptions rsm subscribe subscription-notifications subscription-options`

func handleDiscoInfo(tx *Tx, req Request) (*wire.Element, error) {
	query := wire.New(wire.NSDiscoInfo, "query", "node", tx.key.Node)
	describe := func(category, kind, name string, features ...string) {
		query.Add(wire.New(wire.NSDiscoInfo, "identity", "category", category, "type", kind, "name", name))
		for _, f := range features {
			query.Add(wire.New(wire.NSDiscoInfo, "feature", "var", f))
		}
	}
	switch {
	case tx.key.Node == "" && tx.personal():
		describe("account", "registered", "")
		describe("pubsub", "pep", "", tx.serviceFeatures()...)
		return tx.decorate(Output{Kind: ServiceInfo, Element: query}), nil
	case tx.key.Node == "":
		describe("pubsub", "service", "", tx.serviceFeatures()...)
		return tx.decorate(Output{Kind: ServiceInfo, Element: query}), nil
	case tx.key.Node == commandPending && !tx.exists:
		describe("automation", "command-node", pendingTitle, nsCommands, wire.NSData)
		return query, nil
	}
	if err := tx.Authorize(req.Stanza.From, ActionDiscover); err != nil {
		if !tx.showsExistence(req.Stanza.From) {
			return nil, err
		}
		describe("pubsub", "leaf", "", wire.NSDiscoInfo, wire.NSPubSub)
		return query, nil
	}
	describe("pubsub", "leaf", tx.Config().Title, wire.NSDiscoInfo, wire.NSPubSub)
	form := tx.metadata()
	return tx.decorate(Output{Kind: NodeInfo, Element: query, Metadata: form}).Add(form.Element()), nil
}

func (tx *Tx) serviceFeatures() []string {
	// As most services do, this lists every access model that works, and not only
	// the default, because that is what clients look for.
	models, _ := tx.svc.nodeFields.find(fieldAccessModel)
	names := strings.Fields(coreFeatures)
	for _, model := range models.Options {
		names = append(names, "access-"+model)
	}
	if tx.personal() {
		names = append(names, "pubsub-on-a-jid")
		if tx.svc.presences != nil {
			names = append(names, "filtered-notifications")
			if tx.svc.rosters != nil {
				names = append(names, "auto-subscribe", "presence-subscribe")
			}
		}
	}
	features := []string{wire.NSDiscoInfo, wire.NSDiscoItems, wire.NSPubSub, wire.NSRSM, nsCommands, nsPing}
	for _, name := range names {
		features = append(features, wire.NSPubSub+"#"+name)
	}
	features = append(features, tx.svc.features...)
	slices.Sort(features)
	return slices.Compact(features)
}

// metadata describes a node to all who may discover it. That includes its access model, which a
// refusal would tell them too.
func (tx *Tx) metadata() *wire.Form {
	var fields schema
	for _, f := range tx.svc.nodeFields {
		if f.describes || slices.Contains([]string{fieldAccessModel, "pubsub#publish_model", fieldMaxItems, "pubsub#item_expire"}, f.Var) {
			fields = append(fields, f)
		}
	}
	form := fields.form(wire.FormResult, formMetadata, tx.Config().Values)
	form.Fields = slices.DeleteFunc(form.Fields, func(f wire.Field) bool { return len(f.Values) == 0 && strings.HasSuffix(f.Var, "_xslt") })
	creator, stamp := tx.created()
	if !creator.IsZero() {
		form.Set(jidField("pubsub#creator", wire.FieldJID, creator))
	}
	return form.Set(wire.TextField("pubsub#creation_date", stamp)).
		Set(jidField("pubsub#owner", wire.FieldJIDMulti, tx.staff(Owner)...)).
		Set(jidField("pubsub#publisher", wire.FieldJIDMulti, tx.staff(Publisher)...)).
		Set(wire.IntField("pubsub#num_subscribers", int64(tx.state.Subscribers)))
}

func jidField(name string, t wire.FieldType, jids ...wire.JID) wire.Field {
	f := wire.Field{Var: name, Type: t}
	for _, jid := range jids {
		f.Values = append(f.Values, jid.String())
	}
	return f
}

const pendingTitle = "Get pending subscription requests"

// DiscoItem returns the disco#items entry for an item of the node: for the root,
// that of the node which the item stands for.
func (tx *Tx) DiscoItem(it Item) *wire.Element {
	service := tx.key.Service.String()
	if tx.key.Node != "" {
		return wire.New(wire.NSDiscoItems, "item", "jid", service, "name", it.ID)
	}
	return wire.New(wire.NSDiscoItems, "item", "jid", service, "node", it.ID, "name", tx.Node(it.ID).Config().Title)
}

func handleDiscoItems(tx *Tx, req Request) (*wire.Element, error) {
	query := func() *wire.Element { return wire.New(wire.NSDiscoItems, "query", "node", tx.key.Node) }
	if tx.key.Node == nsCommands && !tx.exists {
		return query().Add(wire.New(wire.NSDiscoItems, "item", "jid", tx.key.Service.String(), "node", commandPending, "name", pendingTitle)), nil
	}
	reader, err := tx.reader(req.Stanza.From)
	if err != nil {
		return nil, err
	}
	p := pager{Reader: reader, limit: unlimited, query: ItemQuery{NoPayload: true}}
	if !tx.Config().Persistent { // a last item comes and goes without a history that a list could follow
		return query(), nil
	}
	p.render = func(items []Item) *wire.Element {
		list := query()
		for _, it := range items {
			list.Add(tx.DiscoItem(it))
		}
		return list
	}
	return p.page(req.Payload)
}
