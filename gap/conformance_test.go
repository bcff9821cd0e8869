package gap_test

import (
	"testing"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/teststore"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
)

func TestConformance(t *testing.T) {
	for _, kind := range teststore.Kinds() {
		t.Run(kind, func(t *testing.T) {
			target := pubsubtest.ServiceTarget(func(t *testing.T) pubsub.Store { return teststore.Open(t, kind) }, gap.Extension())
			target.Strict = true
			pubsubtest.Run(t, target, gap.Conformance())
		})
	}
}
