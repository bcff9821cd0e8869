package integration

import (
	"cmp"
	"regexp"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

// registeredFields returns XEP-0060's registry, by the part of each FORM_TYPE after its '#'.
func registeredFields(t *testing.T) map[string][]wire.Field {
	registry := map[string][]wire.Field{}
	entry := regexp.MustCompile(`(?s)<form_type>\s*<name>[^#<]*#([^<]*)</name>(.*?)</form_type>`)
	for _, m := range entry.FindAllStringSubmatch(testenv.Spec(t, "xep-0060.xml"), -1) {
		form, err := wire.DecodeForm(wire.MustParse("<x xmlns='jabber:x:data'>" + m[2] + "</x>"))
		require.NoError(t, err)
		registry[m[1]] = form.Fields
	}
	require.Len(t, registry, 4)
	return registry
}

func formsIn(t *testing.T, el *wire.Element) (forms []*wire.Form) {
	if el.Is(wire.NSData, "x") {
		form, err := wire.DecodeForm(el)
		require.NoError(t, err)
		return []*wire.Form{form}
	}
	for child := range el.Elements() {
		forms = append(forms, formsIn(t, child)...)
	}
	return forms
}

func TestFormsFollowTheRegistry(t *testing.T) {
	registry := registeredFields(t)
	h := pubsubtest.New(t, nil, cap.Extension(), queue.Extension(), seq.Extension(), caching.Extension(), gap.Extension())
	ctx, owner, guest := testContext(t), h.Client("owner@example.org/a"), h.Client("guest@example.org/a")
	node, messages := owner.Node(h.Address, "n"), owner.Listen(client.Filter{From: h.Address})
	require.NoError(t, node.Create(ctx, wire.TextField("pubsub#access_model", "authorize"), wire.BoolField("pubsub#notify_config", true)))
	_, err := node.Subscribe(ctx)
	require.NoError(t, err)
	_, err = guest.Node(h.Address, "n").Subscribe(ctx)
	require.NoError(t, err)
	require.NoError(t, node.Configure(ctx, wire.TextField("pubsub#language", "tlh")))

	var forms []*wire.Form
	for range 2 { // the approval and the new configuration
		st, err := messages.Next(ctx)
		require.NoError(t, err)
		forms = append(forms, formsIn(t, st.First())...)
	}
	for _, verb := range []*wire.Element{
		wire.New(wire.NSOwner, "configure", "node", "n"),
		wire.New(wire.NSOwner, "default"),
		wire.New(wire.NSPubSub, "options", "node", "n", "jid", owner.Self().String()),
		wire.New(wire.NSPubSub, "default"),
	} {
		reply, err := node.Do(ctx, wire.TypeGet, verb)
		require.NoError(t, err)
		forms = append(forms, formsIn(t, reply.First())...)
	}
	info, err := guest.Node(h.Address, "n").Info(ctx)
	require.NoError(t, err)
	forms = append(forms, formsIn(t, info.Stanza.First())...)
	require.Len(t, forms, 7)

	for _, form := range forms {
		kind := form.Namespace[len(wire.NSPubSub+"#"):]
		require.Contains(t, registry, kind)
		complete := kind == "meta-data" || (kind == "node_config" && form.Type == wire.FormForm)
		for _, registered := range registry[kind] {
			field, ok := form.Field(registered.Var)
			if !ok {
				assert.False(t, complete, "%s lacks %s", kind, registered.Var)
				continue
			}
			assert.Equal(t, registered.Type, field.Type, "%s in %s", field.Var, kind)
			if form.Type == wire.FormForm && (field.Type == wire.FieldList || field.Type == wire.FieldListMulti) {
				assert.Subset(t, field.Options, field.Values, "the options of %s", field.Var)
			}
		}
	}
}

func TestEachRegisteredFieldCreatesANodeAndGuardsAPublish(t *testing.T) {
	h := pubsubtest.New(t, nil)
	ctx, owner := testContext(t), h.Client("owner@example.org/a")
	for _, field := range registeredFields(t)["node_config"] {
		values := field.Options
		switch {
		case field.Var == "pubsub#access_model":
			values = []string{"open", "authorize", "whitelist"} // the others need a host's rosters
		case field.Type == wire.FieldBoolean:
			values = []string{"false", "true"}
		case field.Type == wire.FieldJIDMulti:
			values = []string{"a@example.org", "b@example.org"}
		case values == nil:
			values = []string{"500", "600"}
		}
		for i, value := range values {
			node, set := owner.Node(h.Address, field.Var+value), wire.TextField(field.Var, value)
			require.NoError(t, node.Create(ctx, set), node.Name())
			_, err := node.Publish(ctx, noteItem("a", ""), set)
			require.NoError(t, err, node.Name())
			if other := cmp.Or(append(values[:i:i], values[i+1:]...)...); other != "" {
				_, err = node.Publish(ctx, noteItem("a", ""), wire.TextField(field.Var, other))
				require.ErrorIs(t, err, wire.Conflict, node.Name())
			}
		}
	}
}
