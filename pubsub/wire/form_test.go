package wire_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const fullForm = `<x xmlns='jabber:x:data' type='form'><title>Pump</title><instructions>One</instructions><instructions>Two</instructions>` +
	`<field var='FORM_TYPE' type='hidden'><value>urn:example</value></field>` +
	`<field type='fixed'><value>A</value></field><field type='fixed'><value>B</value></field>` +
	`<field var='mode' type='list-multi' label='Mode'><desc>How</desc><required/><value> a </value><value/><option label='B'><value>b</value></option></field>` +
	`<reported><field var='a'/></reported><item><field var='a'><value>1</value></field></item></x>`

func TestForm(t *testing.T) {
	f, err := wire.DecodeForm(wire.MustParse(fullForm))
	require.NoError(t, err)
	assert.Equal(t, "urn:example", f.Namespace)
	mode, _ := f.Field("mode")
	assert.Equal(t, wire.Field{
		Var: "mode", Type: wire.FieldListMulti, Label: "Mode", Desc: "How", Required: true,
		Values: []string{" a ", ""}, Options: []string{"b"}, OptionLabels: map[string]string{"b": "B"},
	}, mode)
	assert.Equal(t, fullForm, f.Element().String())

	f.Set(wire.BoolField("mode", true)).Set(wire.IntField("rate", -3))
	assert.Equal(t, []wire.Field{wire.BoolField("mode", true), wire.TextField("rate", "-3")}, f.Fields[2:])

	f, err = wire.DecodeForm(nil)
	require.NoError(t, err)
	assert.Nil(t, f.Element())
}

func TestBadForms(t *testing.T) {
	for _, s := range []string{`<x/>`, `<x xmlns='jabber:x:data' type='other'/>`, `<x xmlns='jabber:x:data'><field var='a'/><field var='a'/></x>`} {
		_, err := wire.DecodeForm(wire.MustParse(s))
		assert.ErrorIs(t, err, wire.BadRequest, s)
	}
}

func TestFieldValues(t *testing.T) {
	field := func(values ...string) wire.Field { return wire.Field{Var: "f", Values: values} }
	for text, want := range map[string]bool{"1": true, "true": true, "0": false, "false": false} {
		got, err := field(text).Bool()
		require.NoError(t, err)
		assert.Equal(t, want, got)
	}
	on, err := wire.ParseBool(" true\n")
	require.NoError(t, err)
	assert.True(t, on)
	j, err := field(" A@b ").JID()
	require.NoError(t, err)
	assert.Equal(t, "a@b", j.String())

	for _, bad := range []wire.Field{field("@"), field(""), field("1", "1")} {
		_, boolErr := bad.Bool()
		_, intErr := bad.Int()
		_, jidErr := bad.JID()
		for _, err := range []error{boolErr, intErr, jidErr} {
			require.ErrorIs(t, err, wire.BadRequest)
			assert.ErrorContains(t, err, `"f"`)
		}
	}
}

func FuzzForm(f *testing.F) {
	f.Add(fullForm)
	f.Fuzz(func(t *testing.T, s string) {
		e, _ := wire.Parse(s)
		form, err := wire.DecodeForm(e)
		if err != nil || form == nil {
			return
		}
		again, err := wire.DecodeForm(wire.MustParse(form.Element().String()))
		require.NoError(t, err)
		require.Equal(t, form, again)
	})
}
