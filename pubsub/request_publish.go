package pubsub

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// publication is the items of a publish, or what is wrong with them.
type publication struct {
	items []Item
	err   error
}

func readPublish(publish *wire.Element, limits *Limits) (_ handleFunc, size int) {
	var p publication
	p.items, p.err = decodeItems(publish, limits)
	for _, it := range p.items {
		size += len(it.Payload)
	}
	return p.handle, size
}

func (p publication) handle(tx *Tx, req Request) (*wire.Element, error) {
	from := req.Stanza.From
	if !tx.exists && tx.key.Node != "" {
		if err := autoCreate(tx, req); err != nil {
			return nil, err
		}
	}
	if err := tx.Authorize(from, ActionPublish); err != nil {
		return nil, err
	}
	options, err := tx.PublishOptions(req.Payload)
	if err != nil {
		return nil, err
	}
	if err := cmp.Or(p.err, checkEventType(p.items, tx.Config())); err != nil {
		return nil, err
	}
	// A copy, since the change completes its items and the request may be run again.
	c := &Change{Kind: Publish, Actor: from, Items: slices.Clone(p.items), Options: options}
	if err := tx.Submit(c); err != nil {
		return nil, err
	}
	published := wire.New(wire.NSPubSub, "publish", "node", tx.key.Node)
	for _, it := range c.Items {
		published.Add(wire.New(wire.NSPubSub, "item", "id", it.ID))
	}
	result := tx.decorate(Output{Kind: PublishResult, Element: envelope(wire.NSPubSub, published), Items: c.Items, Change: c})
	// The result names every item, so it cannot be cut. The request can.
	if limit := tx.svc.limits.ResultSize; len(c.Items) > 1 && tx.result(result).EstimateRelayed(limit) > limit {
		return nil, errTooLarge(tx.svc.limits)
	}
	return result, nil
}

// autoCreate makes the node for a publish, configured by its publish-options.
func autoCreate(tx *Tx, req Request) error {
	if err := tx.Authorize(req.Stanza.From, ActionCreate); err != nil {
		if tx.personal() {
			return err
		}
		return refuse(wire.Cancel, wire.ItemNotFound, "", "there is no such node, and you may not create it")
	}
	options, err := decodePublishOptions(req.Payload)
	if err != nil {
		return err
	}
	maps.DeleteFunc(options, func(name string, _ []string) bool {
		_, configures := tx.svc.nodeFields.find(name)
		return !configures
	})
	return tx.Submit(&Change{Kind: Create, Actor: req.Stanza.From, Options: options})
}

// PublishOptions reads the <publish-options/> in a request's payload. It checks the
// preconditions against the node's configuration, and returns the options that
// extensions claimed, for [Change.Options].
func (tx *Tx) PublishOptions(payload *wire.Element) (Values, error) {
	options, err := decodePublishOptions(payload)
	if options == nil {
		return nil, err
	}
	claimed := Values{}
	for _, name := range slices.Sorted(maps.Keys(options)) {
		if f, ok := tx.svc.publishFields.find(name); ok {
			if claimed[name], err = f.parse(options[name]); err != nil {
				return nil, errBadRequest("", "%v", err)
			}
		} else if f, ok := tx.svc.nodeFields.find(name); !ok {
			if _, holds := ofCollections(name, options[name]); !holds {
				return nil, errPrecondition("the publish-option %.64q is unknown", name)
			}
		} else if !tx.mayTest(f) {
			return nil, errPrecondition("you may not test the node's %s", name)
		} else if !tx.Config().has(f, options[name]) {
			return nil, errPrecondition("the node's %s has another value", name)
		}
	}
	return claimed, nil
}

// decodePublishOptions refuses what it would have to pass over: that could be the
// precondition that keeps an item private.
func decodePublishOptions(payload *wire.Element) (options Values, err error) {
	for el := range payload.All(wire.NSPubSub, "publish-options") {
		for range el.Elements() {
			second := options != nil
			if options, err = submitted(el, formPublishOptions); err != nil {
				return nil, err
			}
			if second || options == nil {
				return nil, errBadRequest("", "publish-options must be one submitted form")
			}
		}
	}
	return options, nil
}

func decodeItems(publish *wire.Element, limits *Limits) ([]Item, error) {
	var items []Item
	size := 0
	for el := range publish.All(wire.NSPubSub, "item") {
		if len(items) == limits.ItemsPerRequest {
			return nil, errLimit("the number of items per request", limits.ItemsPerRequest)
		}
		it := Item{ID: el.Attr("id")}
		for payload := range el.Elements() {
			if it.Payload != "" {
				return nil, errBadRequest("invalid-payload", "an item holds one payload element")
			}
			it.Payload = payload.Raw()
		}
		// Each payload repeats the prefixes declared around it, which can multiply them.
		if size += len(it.Payload); size > 2*limits.StanzaSize {
			return nil, errLimit("the size in bytes of a request's payloads", 2*limits.StanzaSize)
		}
		if strings.TrimSpace(el.Text()) != "" {
			return nil, errBadRequest("invalid-payload", "an item's text must be inside its payload element")
		}
		items = append(items, it)
	}
	return items, nil
}

// checkEventType holds the items of a publish to what the node keeps and delivers.
func checkEventType(items []Item, cfg *Config) error {
	switch itemless := !cfg.Persistent && !cfg.DeliverPayloads; {
	case cfg.DeliverPayloads && slices.ContainsFunc(items, func(it Item) bool { return it.Payload == "" }):
		return errBadRequest("payload-required", "this node needs a payload in each item")
	case itemless && len(items) > 0:
		return errBadRequest("item-forbidden", "this node takes no items")
	case !itemless && len(items) == 0 && cfg.Persistent:
		return errBadRequest("item-required", "this node needs an item")
	case !itemless && len(items) == 0:
		return errBadRequest("payload-required", "this node needs an item with a payload")
	}
	return nil
}

func handleRetract(tx *Tx, req Request) (*wire.Element, error) {
	from := req.Stanza.From
	if err := tx.Authorize(from, ActionPublish); err != nil {
		return nil, err
	}
	if !tx.Config().Persistent && tx.Len() == 0 {
		return nil, errTransient()
	}
	c := &Change{Kind: Retract, Actor: from}
	var err error
	if notify, ok := req.Element.Lookup("notify"); ok {
		if c.Notify, err = wire.ParseBool(notify); err != nil {
			return nil, errBadRequest("", "notify must be true or false")
		}
		c.demanded, c.declined = c.Notify, !c.Notify
	}
	if c.Options, err = tx.PublishOptions(req.Payload); err != nil {
		return nil, err
	}
	for el := range req.Element.All(wire.NSPubSub, "item") {
		if el.Attr("id") == "" {
			return nil, errItemRequired()
		}
	}
	if c.Items, err = tx.namedItems(req.Element); err != nil {
		return nil, err
	}
	return nil, tx.Submit(c)
}

// namedItems reads the ids of a request's <item/> children. One without an id names nothing.
func (tx *Tx) namedItems(verb *wire.Element) ([]Item, error) {
	var items []Item
	for el := range verb.All(wire.NSPubSub, "item") {
		id, named := el.Lookup("id")
		if !named {
			continue
		}
		if len(items) == tx.svc.limits.ItemsPerRequest {
			return nil, errLimit("the number of items per request", len(items))
		}
		items = append(items, Item{ID: id})
	}
	return items, nil
}
