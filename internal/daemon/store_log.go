package daemon

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"os"
	"path/filepath"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store"
)

// isNewFile says whether opening a URL will make a new SQLite store.
func isNewFile(url string) bool {
	path, ok := strings.CutPrefix(url, "sqlite:")
	if !ok {
		return false
	}
	info, err := os.Stat(path)
	return errors.Is(err, fs.ErrNotExist) || err == nil && info.Size() == 0
}

// logStore says what was found in the store, since one that was named by mistake serves as
// well as the right one. A new store is logged at any level.
func (c *Config) logStore(ctx context.Context, db store.Store, created bool) {
	log := c.Logger.With("store", describeStore(c.Store))
	var root pubsub.State // its items are the service's nodes
	first, err := db.Keys(ctx, pubsub.NodeKey{}, 1)
	if err == nil {
		err = db.View(ctx, func(tx pubsub.StoreTx) error {
			node, err := tx.Node(pubsub.NodeKey{Service: c.Domain})
			if err == nil {
				root, _, err = node.State()
			}
			return err
		})
	}
	switch {
	case err != nil:
		log.Warn("cannot count the store's nodes", "error", err)
	case db.Info().Volatile:
		logAlways(ctx, log, "created a store in memory, which is lost at the end", "nodes", 0)
	case created:
		logAlways(ctx, log, "created a new, empty store", "nodes", 0)
	case len(first) == 0 && !strings.HasPrefix(c.Store, "sqlite:"):
		logAlways(ctx, log, "created a store, or found one that was never used", "nodes", 0)
	case len(first) > 0 && root.Items == 0 && first[0].Service != c.Domain:
		log.Warn("opened the store, whose nodes are all another domain's; check -domain", "nodes", 0, "other", first[0].Service)
	default:
		log.Info("opened the store", "nodes", root.Items)
	}
}

// logAlways writes a warning, whatever the least level is.
func logAlways(ctx context.Context, log *slog.Logger, message string, args ...any) {
	record := slog.NewRecord(time.Now(), slog.LevelWarn, message, 0)
	record.Add(args...)
	_ = log.Handler().Handle(ctx, record) // there is nowhere else to say it
}

// describeStore leaves out everything of a URL that could be a password.
func describeStore(url string) string {
	scheme, path, _ := strings.Cut(url, ":")
	if scheme != "sqlite" {
		return scheme
	}
	if abs, err := filepath.Abs(path); err == nil {
		path = abs
	}
	return "sqlite:" + path
}
