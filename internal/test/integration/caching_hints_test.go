package integration

import (
	"path/filepath"
	"strings"
	"testing"
	"testing/synctest"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
)

// hintCase is a node configuration. It says nothing of the hints to expect: those come
// from what the node is seen to do.
type hintCase struct {
	config     string // name=value ...; a name with no brace is in pubsub#, and + is a space
	extensions []pubsub.Option
	pep        bool
	label      string // of one of the items
}

const (
	setAlwaysNotify = caching.FieldAlwaysNotify + "=1"
	setSuggestions  = caching.FieldAllowedForSuggestions + "=1"
)

func hintCases() map[string]hintCase {
	withGap := []pubsub.Option{gap.Extension()}
	settings := map[string]hintCase{
		"defaults":         {},
		"one item":         {config: "max_items=1"},
		"most items":       {config: "max_items=max"},
		"discarding":       {config: "max_items=3 publish_node_full=discard-oldest notify_retract=1"},
		"rejecting":        {config: "max_items=3 publish_node_full=reject"},
		"expiring":         {config: "item_expire=60"},
		"transient":        {config: "persist_items=0"},
		"no payloads":      {config: "deliver_payloads=0"},
		"no notifications": {config: "deliver_notifications=0"},
		"quiet deletion":   {config: "notify_delete=0"},
		"all notify flags": {config: "notify_retract=1 notify_config=1 notify_delete=1"},
		"whitelist":        {config: "access_model=whitelist"},
		"authorize":        {config: "access_model=authorize"},
		"suggested":        {config: setSuggestions},
		"PEP":              {pep: true},
		"open PEP":         {pep: true, config: "access_model=open max_items=1"},
		"gap topic":        {extensions: withGap, config: gap.FieldJournal + "=10", label: "staff"},
		"gap permissions":  {extensions: withGap, config: gap.FieldDeny + "=staff+follower@example.org", label: "staff"},
		"orphaned label":   {label: "staff"},
	}
	cases := map[string]hintCase{}
	for name, c := range settings {
		cases[name] = c
		c.config += " " + setAlwaysNotify
		cases[name+", always-notify"] = c
	}
	return cases
}

func TestCachingHintsAreTrue(t *testing.T) {
	t.Parallel()
	for _, kind := range []string{"memory", "sqlite", "postgres"} {
		t.Run(kind, func(t *testing.T) {
			url := func(*testing.T) string { return "memory:" }
			switch kind {
			case "sqlite":
				url = func(t *testing.T) string { return "sqlite:" + filepath.Join(t.TempDir(), "db") }
			case "postgres":
				shared := testenv.StartPostgres(t).NewURL(t) // each case deletes its node
				url = func(*testing.T) string { return shared }
			}
			for name, c := range hintCases() {
				if kind == "postgres" && name != "defaults" && !strings.Contains(c.config, setAlwaysNotify) {
					continue // real time is dear, and these differ only in promising less
				}
				t.Run(name, func(t *testing.T) {
					if p := (&hintProbe{hintCase: c, url: url(t), realTime: kind == "postgres"}); p.realTime {
						p.run(t)
					} else {
						synctest.Test(t, p.run)
					}
				})
			}
		})
	}
}
