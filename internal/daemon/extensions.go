package daemon

import (
	"errors"
	"flag"
	"strconv"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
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
	fs.Var(positive[int]{&limits.SubscriptionsPerEntity, strconv.Atoi, strconv.Itoa},
		"seq-max-subscriptions-per-entity", "the most `subscriptions` to disco#items that one account may hold")
	return func() pubsub.Option { return seq.Extension(seq.WithLimits(limits)) }
}

func setupCaching(*flag.FlagSet) func() pubsub.Option {
	return func() pubsub.Option { return caching.Extension() }
}

func setupCap(fs *flag.FlagSet) func() pubsub.Option {
	var options []cap.Option
	fs.Func("cap-map", "the `place` of cap's map in a result: inside <items/> or beside it (default: inside, or beside with -profile stock)", func(place string) error {
		switch place {
		case "inside":
			options = []cap.Option{cap.WithMapInside()}
		case "beside":
			options = []cap.Option{cap.WithMapBeside()}
		default:
			return errors.New("say inside or beside")
		}
		return nil
	})
	return func() pubsub.Option { return cap.Extension(options...) }
}
