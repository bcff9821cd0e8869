package pubsub_test

import (
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

func TestARestrictionInsideAFormIsNotPassedOver(t *testing.T) {
	const whitelist = `<field var='pubsub#access_model'><value>whitelist</value></field>`
	r := newRig(t, memory.New())
	for name, rest := range map[string]string{
		"in another field":    `><field var='pubsub#title'><value>t</value>` + whitelist + `</field>`,
		"in a value":          `><field var='pubsub#title'><value>t` + whitelist + `</value></field>`,
		"in FORM_TYPE":        `><field var='FORM_TYPE'><value>` + wire.NSPubSub + `#node_config</value>` + whitelist + `</field>`,
		"in the title":        `><title>` + whitelist + `</title>`,
		"in a fixed field":    `><field type='fixed'>` + whitelist + `</field>`,
		"as an attribute":     ` access_model='whitelist'>`,
		"a misnamed model":    `><field var='pubsub#publish_mode'><value>publishers</value></field>`,
		"another name for it": `><field var='pubsub#writers'><value>subscribers</value></field>`,
	} {
		reply := r.ask(alice, "set", user(`<create node='n'/><configure><x xmlns='jabber:x:data' type='submit'%s</x></configure>`, rest))
		assert.Contains(t, []string{"bad-request", "not-acceptable"}, outcome(reply), name)
	}
	assert.Equal(t, "item-not-found", outcome(r.ask(alice, "get", fetch("n"))))
}

// Smack 4.4 writes them so.
func TestAnOwnersSubscriptionsMayBeInTheSubscribersNamespace(t *testing.T) {
	r := newRig(t, memory.New())
	r.set(alice, create("n"))
	r.set(alice, owner(`<subscriptions node='n'><subscription xmlns='%s' jid='%s' subscription='subscribed'/></subscriptions>`, wire.NSPubSub, bob))
	assert.Equal(t, []string{bob + " subscription subscribed"}, r.events())
}

// Conversations, Dino and Gajim answer precondition-not-met by fetching the owner's form, changing
// their fields in it, and sending it back. The last two leave its labels and options in.
func TestAFormSentBackWholeMeetsThePreconditions(t *testing.T) {
	wanted := []string{"persist_items=true", "access_model=whitelist", "send_last_published_item=never", "max_items=max", "notify_delete=true", "notify_retract=true"}
	guarded := user(`<publish node='n'>%s</publish><publish-options>%s</publish-options>`, note("a", ""), form(wanted...))
	for _, profile := range []pubsub.Profile{"", pubsub.ProfileStock} {
		r := newRig(t, memory.New(), pubsub.WithProfile(profile))
		r.set(alice, create("n"))
		assert.Equal(t, "conflict precondition-not-met", outcome(r.ask(alice, "set", guarded)))

		reply := r.get(alice, owner(`<configure node='n'/>`))
		f, err := wire.DecodeForm(reply.First().Child(wire.NSOwner, "configure").Child(wire.NSData, "x"))
		if err != nil {
			t.Error(err)
			continue
		}
		f.Type = wire.FormSubmit
		for _, setting := range wanted {
			name, value, _ := strings.Cut(setting, "=")
			field, _ := f.Field("pubsub#" + name)
			field.Values = []string{value}
			f.Set(field)
		}
		r.set(alice, owner(`<configure node='n'>%s</configure>`, f.Element()))
		r.set(alice, guarded)
	}
}
