package wire_test

import (
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func set(inner string) string { return `<set xmlns='` + wire.NSRSM + `'>` + inner + `</set>` }

func TestPageRequest(t *testing.T) {
	for inner, want := range map[string]wire.PageRequest{
		``:                                 {},
		`<max> 0 </max>`:                   {Max: new(0)},
		`<before/>`:                        {Before: new("")},
		`<after>a</after><index>3</index>`: {After: "a", Index: new(3)},
	} {
		got, err := wire.DecodePageRequest(wire.MustParse(set(inner)))
		require.NoError(t, err)
		assert.Equal(t, &want, got)
	}
	for _, s := range []string{`<set/>`, set(`<max/>`), set(`<max>-1</max>`), set(`<index>x</index>`), set(`<max>99999999999999999999</max>`)} {
		_, err := wire.DecodePageRequest(wire.MustParse(s))
		assert.ErrorIs(t, err, wire.BadRequest, s)
	}
}

func TestPage(t *testing.T) {
	got, err := wire.DecodePage(wire.MustParse(set(`<first index='0'>a</first><last>b</last><count>9</count>`)))
	require.NoError(t, err)
	assert.Equal(t, &wire.Page{First: "a", Last: "b", Index: new(0), Count: new(9)}, got)
	_, err = wire.DecodePage(wire.MustParse(set(`<first index='x'>a</first>`)))
	assert.ErrorIs(t, err, wire.BadRequest)
}

func FuzzResultSet(f *testing.F) {
	f.Add(set(`<max>1</max><after>a</after><before/><index>2</index>`))
	f.Add(set(`<first index='0'>a</first><last>b</last><count>9</count>`))
	f.Fuzz(func(t *testing.T, s string) {
		e, _ := wire.Parse(s)
		if request, err := wire.DecodePageRequest(e); err == nil {
			again, err := wire.DecodePageRequest(request.Element())
			require.NoError(t, err)
			require.Equal(t, request, again)
		}
		if page, err := wire.DecodePage(e); err == nil {
			again, err := wire.DecodePage(page.Element())
			require.NoError(t, err)
			require.Equal(t, page, again)
		}
	})
}
