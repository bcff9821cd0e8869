//go:build !race

package integration

import (
	"cmp"
	"context"
	"math/rand/v2"
	"os"
	"strings"
	"testing"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// emptyRosters turns on the access models that need a roster.
type emptyRosters struct{}

func (emptyRosters) Contacts(context.Context, wire.JID) ([]pubsub.Contact, error) { return nil, nil }

// No choice or order of extensions may change what an XEP-0060 client sees. All 32
// subsets are played if CI=true; otherwise the whole set and two halves.
func TestSubsetsOfExtensionsConform(t *testing.T) {
	extensions := allExtensions()
	for subset := range uint64(1) << len(extensions) {
		if os.Getenv("CI") != "true" && subset != 0b11111 && subset != 0b10101 && subset != 0b01010 {
			continue
		}
		var names []string
		options := []pubsub.Option{pubsub.WithRosters(emptyRosters{})}
		for _, i := range rand.New(rand.NewPCG(subset, 0)).Perm(len(extensions)) {
			if subset>>i&1 == 1 {
				names, options = append(names, extensions[i].Name), append(options, extensions[i])
			}
		}
		t.Run(cmp.Or(strings.Join(names, ","), "none"), func(t *testing.T) {
			target := pubsubtest.ServiceTarget(nil, options...)
			target.Strict = true
			pubsubtest.Run(t, target, pubsubtest.Core())
		})
	}
}
