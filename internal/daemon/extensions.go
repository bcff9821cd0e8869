package daemon

import (
	"flag"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/internal/daemon/setting"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

// extensions lists what -extensions can name. All are on by default.
var extensions = []extension{
	{"cap", setupCap},
	{"queue", func(*flag.FlagSet) func() pubsub.Option { return func() pubsub.Option { return queue.Extension() } }},
	{"seq", setupSeq},
	{"caching", setupCaching},
	{"gap", setupGap},
}

func setupSeq(fs *flag.FlagSet) func() pubsub.Option {
	limits := seq.DefaultLimits()
	fs.Var(setting.Count(&limits.SubscriptionsPerEntity),
		"seq-max-subscriptions-per-entity", "the most `subscriptions` to disco#items that one account may hold")
	return func() pubsub.Option { return seq.Extension(seq.WithLimits(limits)) }
}

func setupCaching(*flag.FlagSet) func() pubsub.Option {
	return func() pubsub.Option { return caching.Extension() }
}

func setupCap(fs *flag.FlagSet) func() pubsub.Option {
	var place string
	fs.Var(setting.Word(&place, "inside", "beside"),
		"cap-map", "the `place` of cap's map in a result: inside <items/> or beside it (default: inside, or beside with -profile stock)")
	return func() pubsub.Option {
		switch place {
		case "inside":
			return cap.Extension(cap.WithMapInside())
		case "beside":
			return cap.Extension(cap.WithMapBeside())
		}
		return cap.Extension()
	}
}
