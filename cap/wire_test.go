package cap_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	entries  = `<cap-v-map xmlns='urn:xmpp:pubsub:cap:0'><cap-v-map-entry item-id='a' cap-value='1'/><other/><cap-value-map-entry item-id='b' cap-value='2'/></cap-v-map>`
	inPubSub = `<iq type='result'><pubsub xmlns='http://jabber.org/protocol/pubsub'>`
)

func TestDecodeMapLooksEverywhere(t *testing.T) {
	for _, text := range []string{
		inPubSub + `<items>` + entries + `</items></pubsub></iq>`,
		inPubSub + `<items/>` + entries + `</pubsub></iq>`,
		`<message><event xmlns='http://jabber.org/protocol/pubsub#event'><items/></event>` + entries + `</message>`,
		`<message><event xmlns='http://jabber.org/protocol/pubsub#event'><items>` + entries + `</items></event></message>`,
	} {
		st, err := wire.ParseStanza(text)
		require.NoError(t, err)
		m, err := cap.DecodeMap(st)
		require.NoError(t, err)
		assert.Equal(t, cap.Map{{ItemID: "a", Value: "1"}, {ItemID: "b", Value: "2"}}, m, text)
	}
	st, err := wire.ParseStanza(inPubSub + strings.Replace(entries, " cap-value='1'", "", 1) + `</pubsub></iq>`)
	require.NoError(t, err)
	_, err = cap.DecodeMap(st)
	require.ErrorContains(t, err, "cap-value")
}

// reencode decodes all that the package knows in a stanza, checks that it survives
// being encoded again, and returns it.
func reencode(t *testing.T, st wire.Stanza) (m cap.Map, c cap.Condition, conflict *cap.ConflictError) {
	if m, _ = cap.DecodeMap(st); m != nil {
		again, err := cap.DecodeMap(wire.Stanza{Payload: []wire.Content{m.Element().Raw()}})
		require.NoError(t, err)
		require.Equal(t, m, again)
	}
	if form, err := wire.DecodeForm(st.First().Child(wire.NSPubSub, "publish-options").Child(wire.NSData, "x")); err == nil {
		c, _ = cap.DecodeCondition(form)
		form, err = wire.DecodeForm((&wire.Form{Type: wire.FormSubmit, Fields: c.Fields()}).Element())
		require.NoError(t, err)
		again, err := cap.DecodeCondition(form)
		require.NoError(t, err)
		require.Equal(t, c, again)
	}
	if conflict = cap.DecodeConflict(st.Err()); conflict != nil {
		refusal, ok := errors.AsType[*wire.Error](conflict)
		require.True(t, ok)
		require.Equal(t, conflict, cap.DecodeConflict(st.Refuse(refusal).Err()))
	}
	return m, c, conflict
}

func TestSpecExamples(t *testing.T) {
	examples := testenv.Examples(t, "xep-0395.txt")
	require.Len(t, examples, 3)
	decode := func(i int) (cap.Map, cap.Condition, *cap.ConflictError) {
		st, err := wire.ParseStanza(examples[i].XML)
		require.NoError(t, err)
		return reencode(t, st)
	}
	m, _, _ := decode(0)
	assert.Len(t, m, 3)
	_, condition, _ := decode(1)
	assert.Equal(t, cap.IfLatest("1"), condition)
	_, _, conflict := decode(2)
	assert.Equal(t, &cap.ConflictError{Current: "2"}, conflict)
}

func FuzzDecode(f *testing.F) {
	f.Add(inPubSub + entries + `</pubsub></iq>`)
	f.Add(inPubSub + `<publish-options><x xmlns='jabber:x:data' type='submit'><field var='pubsub#prev_item_cap_value'/>` +
		`<field var='{urn:pubsubx:0}item-cap-value'><value/><value> 1</value></field></x></publish-options></pubsub></iq>`)
	f.Add(`<iq type='error'><error><compare-and-publish-failed xmlns='urn:xmpp:pubsub:cap:0' cap-id='x'/><compared xmlns='urn:pubsubx:0' item-id='a'/></error></iq>`)
	f.Fuzz(func(t *testing.T, text string) {
		if st, err := wire.ParseStanza(text); err == nil {
			_, _, _ = reencode(t, st)
		}
	})
}

func TestIfItemAlwaysCompares(t *testing.T) {
	assert.Equal(t, cap.IfItem(cap.Absent).Fields(), cap.IfItem().Fields())
}
