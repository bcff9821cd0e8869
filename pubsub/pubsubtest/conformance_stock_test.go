package pubsubtest_test

import (
	"os"
	"testing"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
)

func TestServiceWithTheStockProfile(t *testing.T) {
	target := pubsubtest.ServiceTarget(nil, pubsub.WithProfile(pubsub.ProfileStock), pubsub.WithRosters(noContacts{}))
	target.Strict = true
	pubsubtest.Run(t, target, pubsubtest.Core(), os.DirFS("testdata/stock"))
}
