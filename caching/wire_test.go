package caching_test

import (
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"pgregory.net/rapid"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const hint = "{" + caching.NS + "}"

func throughXML(t require.TestingT, h caching.Hints) caching.Hints {
	el, err := wire.Parse(h.Form().Element().String())
	require.NoError(t, err)
	form, err := wire.DecodeForm(el)
	require.NoError(t, err)
	return caching.DecodeHints(form)
}

func TestHintsSurviveTheWire(t *testing.T) {
	flag := rapid.SampledFrom([]caching.Flag{caching.Unknown, caching.No, caching.Yes})
	rapid.Check(t, func(t *rapid.T) {
		h := caching.Hints{
			MaxItems:   rapid.IntRange(caching.Unlimited, 1<<30).Draw(t, "items"),
			ItemExpire: max(time.Duration(rapid.IntRange(-1, 1<<30).Draw(t, "seconds"))*time.Second, caching.Unlimited),
			Persistence: rapid.SampledFrom([]caching.Persistence{
				"", caching.Persistent, caching.SemiPersistent, caching.Transient, caching.TransientWithLastItem,
			}).Draw(t, "persistence"),
			AccessModel:     rapid.SampledFrom([]pubsub.AccessModel{"", pubsub.AccessOpen, pubsub.AccessRoster}).Draw(t, "access"),
			ConsistentItems: flag.Draw(t, "items"), ConsistentSet: flag.Draw(t, "set"), StableItems: flag.Draw(t, "stable"),
			AlwaysNotify: flag.Draw(t, "notify"), AllowedForSuggestions: flag.Draw(t, "suggest"), PurgeKeepsLastItem: flag.Draw(t, "purge"),
		}
		assert.Equal(t, h, throughXML(t, h))
	})
}

func TestDecodingIsTolerant(t *testing.T) {
	for _, tc := range []struct {
		name, values string
		want         caching.Hints
	}{
		{hint + "alway-notify", "1", caching.Hints{AlwaysNotify: caching.Yes}},
		{hint + "always-notify", " false ", caching.Hints{AlwaysNotify: caching.No}},
		{hint + "always-notify", "", caching.Hints{}},
		{hint + "always-notify", "yes", caching.Hints{}},
		{hint + "always-notify", "1,0", caching.Hints{}},
		{hint + "persistence", "transient-with-last-item", caching.Hints{Persistence: caching.TransientWithLastItem}},
		{hint + "persistence", "eternal", caching.Hints{}},
		{"pubsub#max_items", "max", caching.Hints{MaxItems: caching.Unlimited}},
		{"pubsub#max_items", "-1", caching.Hints{}},
		{"pubsub#max_items", "many", caching.Hints{}},
		{"pubsub#item_expire", "90", caching.Hints{ItemExpire: 90 * time.Second}},
		{"pubsub#item_expire", "99999999999", caching.Hints{ItemExpire: caching.Unlimited}},
		{"pubsub#item_expire", strings.Repeat("9", 30), caching.Hints{ItemExpire: caching.Unlimited}},
	} {
		form := &wire.Form{Fields: []wire.Field{{Var: tc.name, Type: wire.FieldText, Values: strings.Split(tc.values, ",")}}}
		assert.Equal(t, tc.want, caching.DecodeHints(form), "%s=%s", tc.name, tc.values)
	}

	both := caching.Hints{AlwaysNotify: caching.No}.Form().Set(wire.BoolField(hint+"alway-notify", true))
	assert.Equal(t, caching.No, caching.DecodeHints(both).AlwaysNotify, "the right spelling wins")

	foreign := &wire.Form{Namespace: "urn:example:other", Fields: []wire.Field{wire.IntField("pubsub#max_items", 1)}}
	untyped := &wire.Form{Fields: []wire.Field{wire.IntField("pubsub#max_items", 2)}}
	assert.Zero(t, caching.DecodeHints(nil, foreign))
	assert.Equal(t, 2, caching.DecodeHints(foreign, untyped).MaxItems)
	assert.Equal(t, 3, caching.DecodeHints(untyped, caching.Hints{MaxItems: 3}.Form()).MaxItems)
}

func TestAddToKeepsOtherFields(t *testing.T) {
	form := caching.Hints{AccessModel: pubsub.AccessOpen, MaxItems: 1}.Form().Set(wire.TextField("pubsub#title", "News"))
	caching.Hints{MaxItems: 2}.AddTo(form)
	assert.Equal(t, []wire.Field{wire.IntField("pubsub#max_items", 2), wire.TextField("pubsub#title", "News")}, form.Fields)
}

func TestSpecExamples(t *testing.T) {
	var found []caching.Hints
	for _, example := range testenv.Examples(t, "xep-0460.xml") {
		st, err := wire.ParseStanza(example.XML)
		require.NoError(t, err, example.Caption)
		form, err := wire.DecodeForm(st.First().Child(wire.NSData, "x"))
		require.NoError(t, err, example.Caption)
		if form != nil {
			h := caching.DecodeHints(form)
			found = append(found, h)
			for _, ours := range h.Form().Fields {
				theirs, _ := form.Field(ours.Var)
				assert.Equal(t, theirs.Values, ours.Values, ours.Var)
			}
		}
	}
	require.Len(t, found, 1)
	assert.Len(t, found[0].Form().Fields, 10)
	assert.True(t, found[0].MayShare() && found[0].MaySuggest() && found[0].MayFollow())
}

func FuzzDecodeHints(f *testing.F) {
	f.Add(friendly().Form().Element().String())
	f.Add(`<x xmlns='jabber:x:data'><field var='` + hint + `alway-notify'><value>1</value></field></x>`)
	f.Add(`<x xmlns='jabber:x:data'><field var='pubsub#item_expire'><value>9223372035</value></field></x>`)
	f.Fuzz(func(t *testing.T, text string) {
		el, err := wire.Parse(text)
		if err != nil {
			return
		}
		if form, err := wire.DecodeForm(el); err == nil {
			h := caching.DecodeHints(form)
			require.Equal(t, h, throughXML(t, h))
			require.GreaterOrEqual(t, caching.Policy{}.Lifetime(h, true), time.Duration(0))
		}
	})
}
