package pubsub

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// stampLayout is XEP-0082's date and time, to the millisecond.
const stampLayout = "2006-01-02T15:04:05.999Z07:00"

// Event returns the children of the message that tells of a change, as decorated by
// the extensions, for [Tx.Notify]. It is for an extension that takes delivery over
// with [Extension.Route]. It names all of the change's items, and only the public fields
// of a configuration.
func (tx *Tx) Event(c *Change) []wire.Content { return slices.Clip(tx.event(c, c.Items)) }

func (tx *Tx) event(c *Change, items []Item) []wire.Content {
	return tx.eventMessage(c, items, tx.eventBody(c, items))
}

func (tx *Tx) eventMessage(c *Change, items []Item, body *wire.Element) []wire.Content {
	message := wire.New(wire.NSClient, "message")
	message.Children = make([]wire.Content, 0, 4) // with room for what extensions add
	message.Add(wire.New(wire.NSEvent, "event").Add(body))
	if c.Kind == LastItem && len(items) > 0 {
		message.Add(wire.New(wire.NSDelay, "delay", "stamp", items[0].Published.UTC().Format(stampLayout)))
	}
	if (c.Kind == Publish || c.Kind == LastItem) && tx.Config().replyToOwners {
		message.Add(replyTo(tx.staff(Owner)...))
	}
	tx.decorate(Output{Kind: Notification, Element: message, Items: items, Change: c})
	return message.Children
}

func (tx *Tx) eventBody(c *Change, items []Item) *wire.Element {
	cfg := tx.Config()
	body := wire.New(wire.NSEvent, "items", "node", tx.key.Node)
	switch c.Kind {
	case Publish, LastItem:
		tx.addItems(body, items, cfg.DeliverPayloads)
	case Retract, Evict, Expire:
		for _, it := range items {
			body.Add(wire.New(wire.NSEvent, "retract", "id", it.ID))
		}
	case Purge:
		body.Name = "purge"
	case Delete:
		body.Name = "delete"
		if c.Redirect != "" {
			body.Add(wire.New(wire.NSEvent, "redirect", "uri", c.Redirect))
		}
	case Subscribe, Unsubscribe:
		body.Name = "subscription"
		body.Set("jid", c.Subscription.JID.String()).Set("subscription", c.Subscription.state())
	default:
		return tx.configurationBody(tx.svc.nodeFields.public())
	}
	return body
}

func (tx *Tx) configurationBody(fields schema) *wire.Element {
	body := wire.New(wire.NSEvent, "configuration", "node", tx.key.Node)
	if cfg := tx.Config(); cfg.DeliverPayloads {
		body.Add(fields.form(wire.FormResult, formConfig, cfg.Values).Element())
	}
	return body
}

// addItems adds an <item/> for each item to a list. One allocation holds them all.
func (tx *Tx) addItems(list *wire.Element, items []Item, payloads bool) {
	elements := make([]struct {
		wire.Element
		attrs    [2]wire.Attr
		children [1]wire.Content
	}, len(items))
	showPublisher := tx.Config().showPublisher
	list.Children = slices.Grow(list.Children, len(items))
	for i := range items {
		it, el := &items[i], &elements[i]
		el.Space, el.Name, el.Attrs = list.Space, "item", el.attrs[:0]
		if it.ID != "" {
			el.Attrs = append(el.Attrs, wire.Attr{Name: "id", Value: it.ID})
		}
		if showPublisher && !it.Publisher.IsZero() {
			el.Attrs = append(el.Attrs, wire.Attr{Name: "publisher", Value: it.Publisher.String()})
		}
		if payloads && it.Payload != "" {
			el.Children = append(el.children[:0], it.Payload)
		}
		list.Children = append(list.Children, &el.Element)
	}
}

func (tx *Tx) decorate(out Output) *wire.Element {
	for i := range tx.svc.extensions {
		if hook := tx.svc.extensions[i].Decorate; hook != nil {
			hook(tx, &out)
		}
	}
	return out.Element
}

// announceConfiguration tells owners the whole of a new configuration, and other subscribers
// what is public of it.
func announceConfiguration(tx *Tx, c *Change) {
	if !c.Notify {
		return
	}
	if tx.chores()&record.ChoreReview != 0 {
		tx.state.Chores |= uint64(record.ChoreAnnounce) // once it is known who stays
		return
	}
	var owners, others []wire.JID
	staff := tx.staff(Owner)
	for _, jid := range tx.audience(c) {
		if (slices.Contains(staff, jid.Bare()) || tx.admin(jid)) && tx.may(jid, ActionManage) {
			owners = append(owners, jid)
		} else {
			others = append(others, jid)
		}
	}
	if len(owners) > 0 {
		tx.Notify(owners, tx.eventMessage(c, nil, tx.configurationBody(tx.svc.nodeFields))...)
	}
	if len(others) > 0 {
		tx.Notify(others, tx.Event(c)...)
	}
}

// announceNode tells of a purge or a deletion.
func announceNode(tx *Tx, c *Change) {
	if c.Kind == Delete && !c.Notify && !tx.Config().NotifyDelete {
		return
	}
	if to := tx.audience(c); len(to) > 0 {
		tx.Notify(to, tx.Event(c)...)
	}
}

// announceSubscription tells a subscriber of a new state, unless the result does, and the
// owners of every new state if they wish.
func announceSubscription(tx *Tx, c *Change) {
	sub := c.Subscription
	if sub.state() == c.subscription.state() {
		return
	}
	var to []wire.JID
	if tx.Config().notifySub {
		to = tx.staff(Owner)
	}
	if !sub.covers(c.Actor) && !slices.Contains(to, sub.JID) {
		to = append(to, sub.JID)
	}
	if len(to) > 0 {
		tx.Notify(to, tx.Event(c)...)
	}
}

// announceItems tells of items published or removed.
func announceItems(tx *Tx, c *Change) {
	if (!tx.Config().DeliverNotifications && !c.demanded) || (c.Kind != Publish && !c.Notify) {
		return
	}
	to := tx.audience(c)
	if c.Kind == Publish && tx.personal() && !c.Actor.IsBare() && c.Actor.Bare() == tx.key.Service && !tx.Config().replyToOwners {
		var contacts []wire.JID
		contacts, to = tx.splitContacts(to)
		tx.sendItems(c, contacts, replyTo(c.Actor))
	}
	tx.sendItems(c, to, nil)
}

// sendItems sends each recipient the items of a change that it may see.
func (tx *Tx) sendItems(c *Change, to []wire.JID, extra *wire.Element) {
	// To ask about each item for each recipient is too much to do on the off chance.
	pairs := len(to) * len(c.Items)
	if (len(tx.svc.hiding) > 0 && (pairs <= sched.Turn || tx.Traits().Filtered)) ||
		(!tx.svc.labels && slices.ContainsFunc(c.Items, func(it Item) bool { return it.Label != "" })) {
		tx.batch.cost += pairs / 32
		to = tx.sendPartial(c, to, extra)
	}
	tx.sendEvent(c, c.Items, to, extra)
}

// sendPartial serves the recipients who may not see every item, with one event for
// all who see the same, and returns the rest.
func (tx *Tx) sendPartial(c *Change, to []wire.JID, extra *wire.Element) []wire.JID {
	type group struct {
		items []Item
		to    []wire.JID
	}
	var groups []*group
	byView := map[string]*group{}
	view := make([]byte, len(c.Items)) // 1 for each item that is hidden
	rest := to
	for i, viewer := range to {
		clear(view)
		for k, it := range c.Items {
			if !tx.sees(viewer, it) {
				view[k] = 1
			}
		}
		if !slices.Contains(view, 1) {
			if groups != nil {
				rest = append(rest, viewer)
			}
			continue
		}
		if groups == nil {
			rest = slices.Clone(to[:i])
		}
		g := byView[string(view)]
		if g == nil {
			g = new(group)
			for k, it := range c.Items {
				if view[k] == 0 {
					g.items = append(g.items, it)
				}
			}
			groups, byView[string(view)] = append(groups, g), g
		}
		g.to = append(g.to, viewer)
	}
	for _, g := range groups {
		if len(g.items) > 0 {
			tx.sendEvent(c, g.items, g.to, extra)
		}
	}
	return rest
}

// sendEvent sends items in one message, or in several if that would be too large.
func (tx *Tx) sendEvent(c *Change, items []Item, to []wire.JID, extra *wire.Element) {
	if len(to) == 0 {
		return
	}
	payload := tx.event(c, items)
	if extra != nil {
		payload = append(payload, extra)
	}
	if room := tx.svc.limits.ResultSize - 2*addressRoom; len(items) > 1 && (wire.Stanza{Kind: wire.Message, Payload: payload}).EstimateRelayed(room) > room {
		half := len(items) / 2
		tx.sendEvent(c, items[:half], to, extra)
		tx.sendEvent(c, items[half:], to, extra)
		return
	}
	tx.Notify(to, payload...)
}

// maxHidden is how many hidden items are passed over in search of the last one.
const maxHidden = 1000

// sendLastItem sends the newest item that an entity may see.
func (tx *Tx) sendLastItem(to wire.JID) {
	if !tx.Config().DeliverNotifications || tx.Len() == 0 {
		return
	}
	reader, err := tx.reader(to)
	if err != nil {
		return
	}
	for header := range tx.Items(ItemQuery{Reverse: true, NoPayload: true, Limit: maxHidden}) {
		if !reader.serves(header) {
			continue
		}
		if it, ok := tx.Item(header.ID); ok && !it.Damaged {
			c := &Change{Kind: LastItem, Items: []Item{it}}
			tx.sendEvent(c, c.Items, tx.route(c, []wire.JID{to}), nil)
			return
		}
	}
}
