package pubsub

import "github.com/pubsubx/pubsubx/pubsub/wire"

func handleCreate(tx *Tx, req Request) (*wire.Element, error) {
	if err := tx.Authorize(req.Stanza.From, ActionCreate); err != nil {
		return nil, err
	}
	if req.Element.Attr("type") == "collection" {
		return nil, errCollections()
	}
	var configure *wire.Element
	created := false
	for el := range req.Payload.Elements() {
		if el.Is(wire.NSPubSub, "configure") {
			if _, named := el.Lookup("node"); named || !created || configure != nil {
				return nil, errBadRequest("", "one <configure/>, with no node, may follow <create/>")
			}
			configure = el
		}
		created = created || el.Is(wire.NSPubSub, "create")
	}
	options, err := submitted(configure, formConfig)
	if err != nil {
		return nil, err
	}
	err = tx.Submit(&Change{Kind: Create, Actor: req.Stanza.From, Options: options})
	return envelope(wire.NSPubSub, wire.New(wire.NSPubSub, "create", "node", tx.key.Node)), err
}

func handleGetConfig(tx *Tx, req Request) (*wire.Element, error) {
	if err := tx.Authorize(req.Stanza.From, ActionManage); err != nil {
		return nil, err
	}
	form := tx.configForm(req.Stanza.From, tx.Config().Values)
	return envelope(wire.NSOwner, wire.New(wire.NSOwner, "configure", "node", tx.key.Node).Add(form)), nil
}

func handleSetConfig(tx *Tx, req Request) (*wire.Element, error) {
	if err := tx.Authorize(req.Stanza.From, ActionManage); err != nil {
		return nil, err
	}
	if req.Element.Child(wire.NSData, "x") == nil {
		return nil, errBadRequest("", "<configure/> needs a form")
	}
	options, err := submitted(req.Element, formConfig)
	if err != nil || options == nil {
		return nil, err
	}
	return nil, tx.Submit(&Change{Kind: Configure, Actor: req.Stanza.From, Options: options})
}

func handleDefaultConfig(tx *Tx, req Request) (*wire.Element, error) {
	asked, err := submitted(req.Element, formConfig)
	if err != nil {
		return nil, err
	}
	for _, kind := range []string{req.Element.Attr("type"), asked.Get(fieldNodeType)} {
		if kind != "" && kind != "leaf" {
			return nil, errCollections()
		}
	}
	form := tx.configForm(req.Stanza.From, tx.initialConfig().Values)
	return envelope(wire.NSOwner, wire.New(wire.NSOwner, "default").Add(form)), nil
}

func handleDelete(tx *Tx, req Request) (*wire.Element, error) {
	redirect := req.Element.Child(wire.NSOwner, "redirect").Attr("uri")
	return nil, tx.Submit(&Change{Kind: Delete, Actor: req.Stanza.From, Redirect: redirect})
}

// handlePurge is for owners alone, though a publisher could retract the same items.
func handlePurge(tx *Tx, req Request) (*wire.Element, error) {
	if err := tx.Authorize(req.Stanza.From, ActionManage); err != nil {
		return nil, err
	}
	if !tx.Config().Persistent && tx.Len() == 0 {
		return nil, errTransient()
	}
	return nil, tx.Submit(&Change{Kind: Purge, Actor: req.Stanza.From})
}
