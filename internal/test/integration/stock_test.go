package integration

import (
	"os"
	"testing"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

func TestTheStockProfileWithEveryExtension(t *testing.T) {
	target := pubsubtest.ServiceTarget(nil, pubsub.WithProfile(pubsub.ProfileStock),
		cap.Extension(), queue.Extension(), seq.Extension(), caching.Extension(), gap.Extension())
	target.Strict = true
	pubsubtest.Run(t, target, os.DirFS("testdata/stock"))
}
