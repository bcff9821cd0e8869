package gap_test

import (
	"context"
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// BenchmarkLinks measures a publish from its arrival until every link has sent it.
func BenchmarkLinks(b *testing.B) {
	for _, links := range []int{1, 100} {
		b.Run(fmt.Sprint(links), func(b *testing.B) {
			var pushes sync.WaitGroup
			count := func(_ context.Context, stanzas []wire.Stanza) error {
				for _, st := range stanzas {
					if st.Type == wire.TypeSet {
						pushes.Done()
					}
				}
				return nil
			}
			s, err := pubsub.New(memory.New(), count, gap.Extension(gap.WithHeartbeat(time.Hour)))
			require.NoError(b, err)
			defer func() { require.NoError(b, s.Close(b.Context())) }()
			address, alice := wire.MustParseJID("pubsub.example.org"), wire.MustParseJID("alice@example.org/desk")
			ask := func(from wire.JID, query *wire.Element, pushed int) {
				pushes.Add(pushed)
				st := wire.Stanza{Kind: wire.IQ, Type: wire.TypeSet, ID: "1", From: from, To: address, Payload: []wire.Content{query}}
				require.NoError(b, s.Handle(b.Context(), st))
				pushes.Wait()
			}
			p := update("bid=10")
			p.Topic = topic
			publish := gap.Query{Publishes: []gap.Publish{p}}.Element()
			ask(alice, publish, 0)
			require.NoError(b, s.Flush(b.Context()))
			for i := range links {
				ask(wire.MustParseJID(fmt.Sprintf("reader%d@example.org/desk", i)), gap.Query{Subscribe: []gap.Subscription{{Topics: []string{topic}}}}.Element(), 1)
			}
			b.ReportAllocs()
			for b.Loop() {
				ask(alice, publish, links)
			}
		})
	}
}
