package daemon

import (
	"flag"
	"time"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/daemon/setting"
	"github.com/pubsubx/pubsubx/pubsub"
)

func setupGap(fs *flag.FlagSet) func() pubsub.Option {
	limits, heartbeat := gap.DefaultLimits(), gap.DefaultHeartbeat
	count := func(n *int, name, usage string) { fs.Var(setting.Count(n), name, usage) }
	period := func(d *time.Duration, name, usage string) { fs.Var(setting.Period(d), name, usage) }
	count(&limits.Links, "gap-max-links", "the most gap `links` that this instance holds")
	count(&limits.LinksPerEntity, "gap-max-links-per-entity", "the most gap `links` of one account")
	count(&limits.TopicsPerLink, "gap-max-topics-per-link", "the most `topics` on a gap link")
	count(&limits.LinkHistory, "gap-link-history", "how many `publishes` a gap link can repeat")
	count(&limits.RepairRate, "gap-repair-rate", "the most `units` (requests, publishes and KiB) repaired for one account in a second")
	count(&limits.Journal, "gap-max-journal", "the most `publishes` that a topic may keep for repair")
	period(&limits.Silence, "gap-silence", "the `duration` for which a gap link may go unanswered")
	period(&heartbeat, "gap-heartbeat", "the `duration` for which a gap link may be idle")
	var refresh time.Duration
	fs.Var(setting.Interval(&refresh), "gap-refresh", "the `time` after which gap links send each topic's image again; 0 for never")
	return func() pubsub.Option {
		return gap.Extension(gap.WithLimits(limits), gap.WithHeartbeat(heartbeat), gap.WithRefresh(refresh))
	}
}
