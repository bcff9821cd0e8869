package pubsub_test

import (
	"fmt"
	"strconv"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

var smallStanzas = pubsub.WithLimits(pubsub.Limits{PayloadSize: 16 << 10, ResultSize: 48 << 10})

func quotes(n int) string { return strings.Repeat(`"`, n) }

// pages follows a list to its end, and returns its entries and those pages that a server
// would take past the limit.
func (r *rig) pages(request func(set string) string) (entries int, over []wire.Stanza) {
	r.tb.Helper()
	for after := ""; ; {
		reply := r.get(alice, request(wire.New(wire.NSRSM, "set").Add(wire.New(wire.NSRSM, "after").Add(wire.Text(after))).String()))
		if reply.RelayedSize() > r.Limits().ResultSize {
			over = append(over, reply)
		}
		text := reply.String()
		entries += strings.Count(text, "<item ") + strings.Count(text, "<affiliation ") + strings.Count(text, "<subscription ")
		if after = reply.First().Child(wire.NSRSM, "set").Child(wire.NSRSM, "last").Text(); after == "" {
			return entries, over
		}
	}
}

func TestListsAndEventsFitAfterEscaping(t *testing.T) {
	r := newRig(t, memory.New(), smallStanzas)
	r.set(alice, create("n"))
	r.set(bob, subscribe("n", bob))
	var batch, named strings.Builder
	for i := range 25 {
		batch.WriteString(note(strconv.Itoa(i), quotes(1000)))
		fmt.Fprintf(&named, "<item id='%d'/>", i)
		r.set(alice, create(quotes(500)+strconv.Itoa(i)))
	}
	r.set(alice, user(`<publish node='n'>%s</publish>`, batch.String()))
	told := 0
	for _, st := range append(r.take(), r.get(alice, user(`<items node='n'>%s</items>`, named.String()))) {
		assert.LessOrEqual(t, st.RelayedSize(), r.Limits().ResultSize)
		event, _ := client.DecodeEvent(st)
		told += len(event.Items)
	}
	assert.Equal(t, 25, told)

	for request, want := range map[string]int{
		user(`<items node='n'/>%%s`):                          25,
		user(`<affiliations/>%%s`):                            26,
		`<query xmlns='` + wire.NSDiscoItems + `'>%s</query>`: 26,
	} {
		entries, over := r.pages(func(set string) string { return fmt.Sprintf(request, set) })
		assert.Equal(t, want, entries, request)
		assert.Empty(t, over, request)
	}
}

func TestAnItemThatEscapingTakesPastTheLimitGoesAlone(t *testing.T) {
	r := newRig(t, memory.New(), smallStanzas)
	r.set(alice, create("n"))
	r.set(bob, subscribe("n", bob))
	r.set(alice, user(`<publish node='n'>%s</publish>`, note("a", "x")+note("big", quotes(15_000))+note("c", "x")))
	assert.Equal(t, []string{bob + " publish a", bob + " publish big", bob + " publish c"}, r.events())

	entries, over := r.pages(func(set string) string { return user(`<items node='n'/>%s`, set) })
	assert.Equal(t, 3, entries)
	require.Len(t, over, 1)
	assert.Equal(t, []string{"big"}, itemIDs(over[0]))
}

func TestStockPayloadLimitsCountEscaping(t *testing.T) {
	r := newRig(t, memory.New(), smallStanzas, pubsub.WithProfile(pubsub.ProfileStock))
	r.set(alice, create("n", "max_payload_size=1000"))
	r.set(alice, publish("n", "a", quotes(150)))
	assert.Equal(t, "not-acceptable payload-too-big", outcome(r.ask(alice, wire.TypeSet, publish("n", "b", quotes(170)))))
}

func TestWhatARequestMakesUsRepeatFitsAfterEscaping(t *testing.T) {
	r := newRig(t, memory.New(), smallStanzas)
	r.set(alice, create("n"))
	var items strings.Builder
	for i := range 20 {
		items.WriteString(note(quotes(500)+strconv.Itoa(i), "x"))
	}
	assert.NotEqual(t, "ok", outcome(r.ask(alice, wire.TypeSet, user(`<publish node='n'>%s</publish>`, items.String()))))

	r.postIQ(alice, wire.TypeSet, quotes(10_000), publish("n", "a", "x"))
	assert.Empty(t, r.take(), "neither a result nor an error can repeat that id")
	assert.Empty(t, r.ids("n"))
}
