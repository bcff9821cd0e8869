package daemon

import (
	"errors"
	"flag"
	"strconv"
	"time"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
)

func setupGap(fs *flag.FlagSet) func() pubsub.Option {
	limits, heartbeat := gap.DefaultLimits(), gap.DefaultHeartbeat
	count := func(n *int, name, usage string) { fs.Var(positive[int]{n, strconv.Atoi, strconv.Itoa}, name, usage) }
	period := func(d *time.Duration, name, usage string) {
		fs.Var(positive[time.Duration]{d, time.ParseDuration, time.Duration.String}, name, usage)
	}
	count(&limits.Links, "gap-max-links", "the most gap `links` that this instance holds")
	count(&limits.LinksPerEntity, "gap-max-links-per-entity", "the most gap `links` of one account")
	count(&limits.TopicsPerLink, "gap-max-topics-per-link", "the most `topics` on a gap link")
	count(&limits.LinkHistory, "gap-link-history", "how many `publishes` a gap link can repeat")
	count(&limits.RepairRate, "gap-repair-rate", "the most `units` (requests, publishes and KiB) repaired for one account in a second")
	count(&limits.Journal, "gap-max-journal", "the most `publishes` that a topic may keep for repair")
	period(&limits.Silence, "gap-silence", "the `duration` for which a gap link may go unanswered")
	period(&heartbeat, "gap-heartbeat", "the `duration` for which a gap link may be idle")
	refresh := fs.Duration("gap-refresh", 0, "how often gap links send each topic's image again (default never)")
	return func() pubsub.Option {
		return gap.Extension(gap.WithLimits(limits), gap.WithHeartbeat(heartbeat), gap.WithRefresh(*refresh))
	}
}

// positive is a flag that refuses zero and below, which would quietly mean the default.
type positive[T int | time.Duration] struct {
	value  *T
	parse  func(string) (T, error)
	format func(T) string
}

func (p positive[T]) String() string {
	if p.value == nil {
		return ""
	}
	return p.format(*p.value)
}

func (p positive[T]) Set(text string) error {
	value, err := p.parse(text)
	if err != nil {
		return err
	}
	if value <= 0 {
		return errors.New("it must be above zero")
	}
	*p.value = value
	return nil
}
