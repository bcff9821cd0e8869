package pubsub

import (
	"slices"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// languages are those offered for pubsub#language, which takes any other too.
const languages = `ar bg bn ca cs da de el en eo es et eu fa fi fr ga gl he hi hr hu id is it ja ko lt lv ms nb nl
	pl pt ro ru sk sl sq sr sv sw ta th tr uk ur vi zh`

func coreNodeFields(s *settings) schema {
	flag := func(name, value, label string) Field {
		return Field{Var: name, Type: wire.FieldBoolean, Default: value, Label: label}
	}
	// The first option is the default.
	choice := func(name, label string, options ...string) Field {
		return Field{Var: name, Type: wire.FieldList, Default: options[0], Options: options, Label: label}
	}
	models := []string{string(AccessOpen), string(AccessAuthorize), string(AccessWhitelist)}
	if s.rosters != nil {
		models = append(models, string(AccessPresence), string(AccessRoster))
	}
	fields := schema{
		{Var: "pubsub#title", Label: "Title", describes: true},
		{Var: "pubsub#description", Label: "Description", describes: true},
		{Var: "pubsub#type", Label: "What the payloads are, usually their namespace", describes: true},
		{Var: "pubsub#language", Type: wire.FieldList, Label: "Language", describes: true, suggested: strings.Fields(languages)},
		{Var: "pubsub#contact", Type: wire.FieldJIDMulti, Label: "Whom to contact", describes: true},
		{Var: "pubsub#body_xslt", Label: "The URL of an XSLT with which clients can make text of a payload", describes: true},
		{Var: "pubsub#dataform_xslt", Label: "The URL of an XSLT with which clients can make a form of a payload", describes: true},
		choice(fieldNodeType, "Node type", "leaf"),
		choice(fieldAccessModel, "Who may subscribe and retrieve", models...),
		choice("pubsub#publish_model", "Who may publish", "publishers", publishSubscribers, publishOpen),
		flag("pubsub#subscribe", "1", "Allow subscriptions"),
		flag("pubsub#tempsub", "0", "End subscriptions when the subscriber goes offline"),
		flag("pubsub#persist_items", "1", "Keep items"),
		{
			Var: fieldMaxItems, Label: "Most items to keep, or 'max'",
			Default: strconv.Itoa(min(defaultMaxItems, s.limits.ItemsPerNode)),
			Range:   &Range{Min: 1, Max: int64(s.limits.ItemsPerNode), AllowMax: true},
		},
		{
			Var: "pubsub#item_expire", Label: "Seconds to keep an item, or 'max' for ever",
			Default: valueMax, Range: &Range{Min: 1, Max: maxItemExpire, AllowMax: true},
		},
		flag(fieldPurgeOffline, "0", "Retract items when their publisher goes offline"),
		choice("pubsub#publish_node_full", "When the node is full", fullRetract, "discard-oldest", fullReject),
		{
			Var: "pubsub#max_payload_size", Label: "Most bytes in a payload",
			Default: strconv.Itoa(s.limits.PayloadSize), Range: &Range{Min: 1, Max: int64(s.limits.PayloadSize)},
		},
		flag("pubsub#deliver_notifications", "1", "Notify subscribers of items"),
		flag("pubsub#presence_based_delivery", "0", "Notify only subscribers who are known to be online"),
		flag("pubsub#deliver_payloads", "1", "Put payloads in notifications"),
		choice("pubsub#notification_type", "Message type of notifications", wire.TypeHeadline, "normal"),
		choice("pubsub#send_last_published_item", "When to send the last item", sendOnPresence, "on_sub", sendNever),
		choice("pubsub#itemreply", "Whom items name", "publisher", "owner", "none"),
		flag("pubsub#notify_config", "0", "Notify subscribers of a new configuration"),
		flag("pubsub#notify_delete", "1", "Notify subscribers when the node is deleted"),
		flag("pubsub#notify_retract", "0", "Notify subscribers when items are removed"),
		flag("pubsub#notify_sub", "0", "Notify owners when subscriptions change"),
	}
	replace := choice(fieldReplace, "Whose items one who may publish may replace", replaceAny, replaceOwn)
	keepLast := flag(fieldKeepLast, "0", "Remember the last item even if items are not kept")
	if s.stock() {
		replace.Default, keepLast.Default = replaceOwn, "1"
	}
	fields = append(fields, replace, keepLast)
	for i := range fields {
		fields[i].Public = true
	}
	return append(fields, Field{Var: fieldRosterGroups, Type: wire.FieldListMulti, Secret: true, Label: "Roster groups that have access under the roster model"})
}

// configForm is the form in which an owner edits a configuration.
func (tx *Tx) configForm(owner wire.JID, v Values) *wire.Element {
	fields := slices.Clone(tx.svc.nodeFields)
	if tx.svc.rosters != nil && owner.Local() != "" {
		groups := &fields[slices.IndexFunc(fields, func(f Field) bool { return f.Var == fieldRosterGroups })]
		for _, contact := range tx.account(owner.Bare()).contacts {
			groups.suggested = append(groups.suggested, contact.Groups...)
		}
	}
	return fields.form(wire.FormForm, formConfig, v).Element()
}
