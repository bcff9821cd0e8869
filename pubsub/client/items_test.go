package client_test

import (
	"fmt"
	"testing"
	"testing/synctest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func result(children string) string {
	return "<pubsub xmlns='" + wire.NSPubSub + "'>" + children + "</pubsub>"
}

func TestPublishLearnsIDsHoweverTheServiceTellsThem(t *testing.T) {
	for reply, want := range map[string][]string{
		"": {"a", ""},
		result("<publish><item id='new'/></publish>"):               {"a", "new"},
		result("<publish><item id='a'/><item id='new'/></publish>"): {"a", "new"},
	} {
		synctest.Test(t, func(t *testing.T) {
			c, p := connect(t)
			wait := start(func() (client.Published, error) {
				return c.Node(service, "n").With(wire.New("urn:test", "extra")).PublishBatch(t.Context(), []client.Item{{ID: "a"}, {}})
			})
			request := p.answer(reply)
			sent := result("<publish node='n'><item id='a'/><item/></publish><extra xmlns='urn:test'/>")
			assert.True(t, wire.Equal(wire.MustParse(sent), request.First()), "sent %s", request)
			published, err := wait()
			require.NoError(t, err)
			assert.Equal(t, want, published.IDs)
		})
	}
}

func TestAllItemsEndsOnAnyKindOfService(t *testing.T) {
	page := func(id, set string) string {
		return result(fmt.Sprintf("<items><item id='%s'/><map xmlns='urn:test'/></items><set xmlns='%s'>%s</set>", id, wire.NSRSM, set))
	}
	for name, tc := range map[string]struct {
		pages []string
		want  []string
		err   error
	}{
		"without paging": {pages: []string{result("<items><item id='a'/></items>")}, want: []string{"a"}},
		"with a count": {want: []string{"a", "b"}, pages: []string{
			page("a", "<first index='0'>a</first><last>a</last><count>2</count>"),
			page("b", "<first index='1'>b</first><last>b</last><count>2</count>"),
		}},
		"without a count":     {pages: []string{page("a", "<last>a</last>"), result("<items/>")}, want: []string{"a"}},
		"ignoring the cursor": {pages: []string{page("a", "<last>a</last>"), page("a", "<last>a</last>")}, want: []string{"a"}, err: client.ErrBadReply},
		"malformed":           {pages: []string{page("a", "<count>many</count>")}, err: client.ErrBadReply},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				c, p := connect(t)
				wait := start(func() (ids []string, _ error) {
					for item, err := range c.Node(service, "n").AllItems(t.Context()) {
						if err != nil {
							return ids, err
						}
						ids = append(ids, item.ID)
					}
					return ids, nil
				})
				for i, reply := range tc.pages {
					after := p.answer(reply).First().Child(wire.NSRSM, "set").Child(wire.NSRSM, "after").Text()
					assert.Equal(t, []string{"", "a"}[i], after)
				}
				ids, err := wait()
				require.ErrorIs(t, err, tc.err)
				assert.Equal(t, tc.want, ids)
			})
		})
	}
}
