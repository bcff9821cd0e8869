package main

import (
	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
)

// scenes lists the tour's scenes in order. Each is in a file of its own.
func scenes() []scene {
	return []scene{
		{"cap: racing writers lose no update (XEP-0395)", cap.Extension(), racingWriters},
		{"queue: a worker dies and no job is lost (XEP-0254)", queue.Extension(), dyingWorker},
		{"seq: a returning reader fetches only what changed (XEP-0237)", seq.Extension(), returningReader},
		{"caching: a cache is never silently wrong (XEP-0460)", caching.Extension(), truthfulCache},
		{"gap: a feed repairs its own losses (XEP-0040)", gap.Extension(), repairedFeed},
	}
}
