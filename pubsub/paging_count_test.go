package pubsub_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// countedPage returns the <set/> of a reply, which must have a count.
func countedPage(t *testing.T, reply wire.Stanza) *wire.Page {
	t.Helper()
	page, err := wire.DecodePage(reply.First().Child(wire.NSRSM, "set"))
	require.NoError(t, err)
	require.NotNil(t, page)
	require.NotNil(t, page.Count)
	return page
}

func TestEveryPageOfALargeDirectoryHasACount(t *testing.T) {
	const nodes = 2100
	r := newRig(t, memory.New())
	for i := range nodes {
		r.postIQ(alice, "set", "c", create(strconv.Itoa(i)))
	}
	r.set(alice, create("closed", "access_model=whitelist"))
	list := func(from, set string) *wire.Page {
		return countedPage(t, r.get(from, fmt.Sprintf(`<query xmlns='%s'><set xmlns='%s'><max>2</max>%s</set></query>`, wire.NSDiscoItems, wire.NSRSM, set)))
	}
	assert.Equal(t, nodes+1, *list(alice, "").Count)
	first := list(bob, "")
	assert.Equal(t, nodes, *first.Count)
	assert.Equal(t, nodes, *list(bob, "<after>"+first.Last+"</after>").Count)
	assert.Equal(t, nodes, *list(carol, "<after>"+first.Last+"</after>").Count)
	assert.Equal(t, new(nodes-2), list(bob, "<before/>").Index)

	r.set(alice, affiliate("7", "bob@example.org", "outcast"))
	assert.Equal(t, nodes-1, *list(bob, "").Count, "a first page is exact")

	own := func(set string) *wire.Page {
		return countedPage(t, r.get(alice, user(`<affiliations/><set xmlns='%s'><max>2</max>%s</set>`, wire.NSRSM, set)))
	}
	assert.Equal(t, nodes+1, *own("<after>" + own("").Last + "</after>").Count)
}

func TestALargeFilteredNodeIsWalkedOnceForAllItsPages(t *testing.T) {
	asked := 0
	r := newRig(t, memory.New(), pubsub.Extension{Name: "hide", Visible: func(_ *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
		asked++
		return it.ID != "hidden" || viewer.String() != bob
	}})
	r.set(alice, create("n", "max_items=max"))
	r.set(alice, publish("n", "hidden", ""))
	for range 3 {
		r.set(alice, user(`<publish node='n'>%s</publish>`, strings.Repeat(note("", ""), 1000)))
	}
	page := countedPage(t, r.get(bob, user(`<items node='n' max_items='2'/>`)))
	assert.Equal(t, 3000, *page.Count)
	assert.Equal(t, new(2998), page.Index)

	asked = 0
	page = countedPage(t, r.get(bob, fetchPage("n", "<max>2</max><before>"+page.First+"</before>")))
	assert.Equal(t, 3000, *page.Count)
	assert.Less(t, asked, 100)
}

func TestTheIndexOfALastPageFollowsItsCut(t *testing.T) {
	r := newRig(t, memory.New())
	for i := range 6 {
		r.set(alice, publish("n", strconv.Itoa(i), strings.Repeat(`"`, 30<<10)))
	}
	page := countedPage(t, r.get(bob, fetchPage("n", "<before>5</before>")))
	require.NotNil(t, page.Index)
	assert.Positive(t, *page.Index)
	assert.Equal(t, page.First, strconv.Itoa(*page.Index))
}
