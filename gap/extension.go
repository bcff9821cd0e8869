package gap

import (
	"embed"
	"encoding/xml"
	"io/fs"
	"slices"
	"strings"
	"unicode"

	lru "github.com/hashicorp/golang-lru/v2"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/gap/internal/notice"
	"github.com/pubsubx/pubsubx/gap/internal/remains"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Form fields.
const (
	// FieldJournal is the node field that says how many publishes are kept for
	// repair. Above zero it makes the node a topic.
	FieldJournal = "{" + wire.NSPubSubX + "}journal"
	// FieldGrant and FieldDeny are the node fields that hold its [Rules], one to a
	// value. By default every token is granted to everybody.
	FieldGrant = "{" + wire.NSPubSubX + "}grant"
	FieldDeny  = "{" + wire.NSPubSubX + "}deny"
	// FieldToken is the publish-option that gives XEP-0060 items a permission token.
	FieldToken = "{" + wire.NSPubSubX + "}permtoken"
)

// schemeRules is the name of the built-in permissioning scheme.
const schemeRules = wire.NSPubSubX + "#grant-deny"

const (
	name           = "gap"
	defaultJournal = 10_000
	grantAll       = wildcard + " " + wildcard
	maxToken       = 128
	cachedRules    = 1024
)

// extension is the extension's part of one service.
type extension struct {
	*settings
	hub     *link.Hub[Publish]
	notices notice.Board
	rules   *lru.Cache[*pubsub.Config, Rules]
	// holes has for each topic whose journal was found damaged a position that is past the damage.
	holes *lru.Cache[pubsub.NodeKey, uint64]
}

// Extension adds topics and links to a [pubsub.Service]. Journals are in the store.
// Links are in memory, and belong to one service even if the value is given to several.
func Extension(opts ...Option) pubsub.Extension {
	s := newSettings(opts)
	return pubsub.Extension{Name: name, PerService: func() pubsub.Extension {
		e := &extension{settings: s, hub: newHub(s), notices: notice.NewBoard()}
		e.rules, _ = lru.New[*pubsub.Config, Rules](cachedRules) // fails only for a size below 1
		e.holes, _ = lru.New[pubsub.NodeKey, uint64](cachedRules)
		return pubsub.Extension{
			Name:          name,
			Features:      []string{NS},
			NodeFields:    e.nodeFields(),
			PublishFields: []pubsub.Field{{Var: FieldToken}},
			Labels:        true,
			Scheme:        e.outsideRules(),
			Handlers:      []pubsub.Handler{{Payload: xml.Name{Space: NS, Local: "query"}, Handle: e.handle, Nodes: requestNodes}},
			Check:         e.check,
			Apply:         e.apply,
			Visible:       e.visible,
			Decorate:      e.decorate,
			Traits:        e.traits,
			Payer:         journal.Payer,
			Due:           due,
			Verify:        verifyJournal,
			Gone:          e.gone,
			Run:           e.run,
			Updated:       e.updated,
			Reply:         e.hub.Reply,
		}
	}}
}

// outsideRules names the rules that are not stored in the nodes, if there are any.
func (e *extension) outsideRules() string {
	if e.scheme == nil {
		return ""
	}
	return "scheme " + e.scheme.Name // which may be empty
}

func (e *extension) nodeFields() []pubsub.Field {
	fields := []pubsub.Field{{
		Var: FieldJournal, Label: "Publishes to keep for repair; above 0 the node is a topic",
		Default: "0", Range: &pubsub.Range{Max: int64(e.limits.Journal)}, Public: true,
	}}
	if e.scheme != nil {
		return fields
	}
	return append(fields,
		pubsub.Field{Var: FieldGrant, Type: wire.FieldTextMulti, Default: grantAll, Secret: true, Label: "Who sees which tokens, as lines of 'TOKEN WHO'"},
		pubsub.Field{Var: FieldDeny, Type: wire.FieldTextMulti, Secret: true, Label: "Who does not, even if granted"},
	)
}

func journalSize(cfg *pubsub.Config) int { return int(cfg.Values.Int(FieldJournal)) }

// isTopic asks for persistence too, which may have been given up while the extension was off.
func isTopic(tx *pubsub.Tx) bool {
	return tx.Exists() && journalSize(tx.Config()) > 0 && tx.Config().Persistent
}

// sourceOf is the name under which a node's revisions are counted.
func sourceOf(key pubsub.NodeKey) string { return key.Service.String() + "/" + key.Node }

func (e *extension) check(tx *pubsub.Tx, c *pubsub.Change) error {
	switch c.Kind {
	case pubsub.Create, pubsub.Configure:
		return checkConfig(tx, c)
	case pubsub.Publish:
		if token := c.Options.Get(FieldToken); token != "" {
			for i := range c.Items {
				c.Items[i].Label = token
			}
			return checkToken(token)
		}
	}
	return nil
}

func checkConfig(tx *pubsub.Tx, c *pubsub.Change) error {
	values := c.Config.Values
	_, err := ParseRulesBy(tx.AddressRules(), values[FieldGrant], values[FieldDeny])
	switch topic := journalSize(c.Config) > 0; {
	case err != nil:
		return refuse(wire.Modify, wire.NotAcceptable, "%v", err)
	case c.Options.Has(FieldGrant) && strings.Join(c.Options[FieldGrant], "") == "":
		// Falling back to the default would open every token.
		return refuse(wire.Modify, wire.NotAcceptable, "%s needs a rule; to hide every token, deny %q", FieldGrant, grantAll)
	case topic && !c.Config.Persistent:
		return refuse(wire.Modify, wire.NotAcceptable, "a node with a journal must keep its items")
	case topic && tx.Key().Node == HeartbeatTopic:
		return refuse(wire.Modify, wire.NotAcceptable, "the topic %s is reserved", HeartbeatTopic)
	}
	return nil
}

func checkToken(token string) error {
	if len(token) > maxToken {
		return errLimit("the length of a permission token", maxToken)
	}
	if strings.ContainsFunc(token, unicode.IsSpace) {
		return errBadRequest("a permission token is one word")
	}
	return nil
}

func (e *extension) apply(tx *pubsub.Tx, c *pubsub.Change) error {
	switch {
	case c.Kind == pubsub.Configure:
		if !e.rulesOf(tx, c.Previous).sameEffect(e.rulesOf(tx, c.Config)) {
			tx.ResetHistory() // first, so that nothing of the past is judged by the new rules
		}
		if journalSize(c.Previous) > 0 {
			journalConfigure(tx, c)
		}
		if isTopic(tx) {
			journal.Open(tx).CatchUp() // or it would take the next evictions for a publish's
		}
	case !isTopic(tx):
	case c.Kind == pubsub.Delete:
		leaveRemains(tx)
	case c.Origin != name:
		journalChange(tx, c)
	}
	return nil
}

func due(tx *pubsub.Tx) error {
	switch {
	case tx.Key().Node == "":
		remains.Sweep(tx)
	case isTopic(tx):
		j := journal.Open(tx)
		j.Scrub()
		j.Trim(journalSize(tx.Config()))
	case journal.Littered(tx):
		journal.Open(tx).Scrub()
	}
	return nil
}

func (e *extension) traits(tx *pubsub.Tx) pubsub.Traits {
	filtered := e.restricts(tx)
	return pubsub.Traits{Filtered: filtered, Unsteady: filtered && e.scheme != nil && e.scheme.Unsteady}
}

func (e *extension) restricts(tx *pubsub.Tx) bool {
	if e.scheme != nil {
		return e.scheme.Restricts == nil || e.scheme.Restricts(tx)
	}
	// Most nodes have the default, and need no look at the cache.
	values := tx.Config().Values
	if len(values[FieldDeny]) == 0 && slices.Contains(values[FieldGrant], grantAll) {
		return false
	}
	return !e.rulesOf(tx, tx.Config()).grantsAll()
}

func (e *extension) visible(tx *pubsub.Tx, viewer wire.JID, it pubsub.Item) bool {
	switch {
	case it.Label == "" || !e.restricts(tx):
		return true
	case e.scheme != nil:
		return e.scheme.Allows != nil && e.scheme.Allows(tx, viewer, it.Label)
	}
	return e.rulesOf(tx, tx.Config()).Allows(viewer, it.Label)
}

func (e *extension) rulesOf(tx *pubsub.Tx, cfg *pubsub.Config) Rules {
	rules, ok := e.rules.Get(cfg)
	if !ok {
		rules, _ = ParseRulesBy(tx.AddressRules(), cfg.Values[FieldGrant], cfg.Values[FieldDeny]) // none, if they are damaged
		e.rules.Add(cfg, rules)
	}
	return rules
}

func (e *extension) decorate(_ *pubsub.Tx, out *pubsub.Output) {
	if out.Kind != pubsub.ServiceInfo {
		return
	}
	const revisionBits = 63
	info := Info{
		Heartbeat: e.heartbeat, LinkBits: e.width, SourceBits: revisionBits,
		Repair: true, Scheme: schemeRules, Rebuild: true, Refresh: e.refresh,
	}
	if e.scheme != nil {
		info.Scheme = e.scheme.Name
	}
	out.Element.Add(info.Form().Element())
}

//go:embed testdata/*.txt
var transcripts embed.FS

// Conformance returns the cases for XEP-0040 and XEP-0024, for pubsubtest.Run. They
// expect the default options.
func Conformance() fs.FS { return transcripts }
