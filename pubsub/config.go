package pubsub

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Config is a node's configuration. It is shared and must not be modified.
type Config struct {
	// Values has every field of the configuration form, the extensions' too.
	Values Values

	// Title is pubsub#title.
	Title string
	// AccessModel is pubsub#access_model.
	AccessModel AccessModel
	// Persistent is pubsub#persist_items.
	Persistent bool
	// KeepsLast says that the node is not Persistent, but holds its last item, which the next
	// displaces without a tombstone or an event.
	KeepsLast bool
	// MaxItems is pubsub#max_items, with "max" resolved.
	MaxItems int
	// ItemExpire is pubsub#item_expire; zero for never.
	ItemExpire time.Duration
	// DeliverNotifications is pubsub#deliver_notifications.
	DeliverNotifications bool
	// DeliverPayloads is pubsub#deliver_payloads.
	DeliverPayloads bool
	// NotifyDelete is pubsub#notify_delete.
	NotifyDelete bool
	// NotifyRetract is pubsub#notify_retract.
	NotifyRetract bool

	encoded       string
	maxPayload    int
	whenFull      string
	publishModel  string
	sendLast      string
	messageType   string
	rosterGroups  []string
	notifyConfig  bool
	notifySub     bool
	subscribable  bool
	temporary     bool
	showPublisher bool
	replaceOwn    bool
	replyToOwners bool
	presenceOnly  bool
	purgeOffline  bool
}

// Form types.
const (
	formConfig         = wire.NSPubSub + "#node_config"
	formMetadata       = wire.NSPubSub + "#meta-data"
	formPublishOptions = wire.NSPubSub + "#publish-options"
	formSubscription   = wire.NSPubSub + "#subscribe_options"
	formApproval       = wire.NSPubSub + "#subscribe_authorization"
)

// Fields and values that the code names more than once.
const (
	fieldAccessModel  = "pubsub#access_model"
	fieldMaxItems     = "pubsub#max_items"
	fieldNodeType     = "pubsub#node_type"
	fieldPurgeOffline = "pubsub#purge_offline"
	fieldRosterGroups = "pubsub#roster_groups_allowed"
	fieldReplace      = "{" + wire.NSPubSubX + "}replace"
	fieldKeepLast     = "{" + wire.NSPubSubX + "}keep-last"

	replaceAny = "any"
	replaceOwn = "own"

	fullRetract = "retract-oldest"
	fullReject  = "reject"

	publishOpen        = "open"
	publishSubscribers = "subscribers"

	sendNever      = "never"
	sendOnPresence = "on_sub_and_presence"
)

const (
	defaultMaxItems = 1000
	maxItemExpire   = 100 * 365 * 24 * 60 * 60 // seconds
)

// Config returns the node's configuration, or the default if it does not exist.
func (tx *Tx) Config() *Config {
	switch {
	case tx.config != nil:
	case tx.exists && tx.key.Node != "":
		tx.config = tx.decodeConfig(tx.state.Config)
	case tx.key.Node == "" && tx.personal():
		tx.config = tx.decodeConfig(tx.svc.initial.account)
	default:
		tx.config = tx.initialConfig()
	}
	return tx.config
}

func (tx *Tx) decodeConfig(encoded string) *Config {
	c, err := tx.svc.decodeConfig(encoded)
	if err != nil {
		tx.ReportDamage("its configuration is damaged")
	}
	return c
}

// decodeConfig caches by content, so an entry is never stale. With an error it returns
// the Config of a damaged node.
func (s *Service) decodeConfig(encoded string) (*Config, error) {
	if c, ok := s.configs.Get(encoded); ok {
		return c, nil
	}
	stored, err := record.DecodeValues(encoded)
	if err != nil || !s.nodeFields.wellFormed(stored) {
		return s.damagedConfig, ErrDamaged
	}
	v := s.nodeFields.withDefaults(beforeTheField())
	maps.Copy(v, stored)
	c := s.newConfig(v, encoded)
	s.configs.Add(encoded, c)
	return c, nil
}

func (s *Service) newConfig(v Values, encoded string) *Config {
	return &Config{
		Values:               v,
		Title:                v.Get("pubsub#title"),
		AccessModel:          AccessModel(v.Get(fieldAccessModel)),
		Persistent:           v.Bool("pubsub#persist_items"),
		KeepsLast:            v.Bool(fieldKeepLast) && !v.Bool("pubsub#persist_items"),
		MaxItems:             cmp.Or(int(v.Int(fieldMaxItems)), s.limits.ItemsPerNode),
		ItemExpire:           time.Duration(v.Int("pubsub#item_expire")) * time.Second,
		DeliverNotifications: v.Bool("pubsub#deliver_notifications"),
		DeliverPayloads:      v.Bool("pubsub#deliver_payloads"),
		NotifyDelete:         v.Bool("pubsub#notify_delete"),
		NotifyRetract:        v.Bool("pubsub#notify_retract"),
		encoded:              encoded,
		maxPayload:           min(int(v.Int("pubsub#max_payload_size")), s.limits.PayloadSize),
		whenFull:             v.Get("pubsub#publish_node_full"),
		publishModel:         v.Get("pubsub#publish_model"),
		sendLast:             v.Get("pubsub#send_last_published_item"),
		messageType:          v.Get("pubsub#notification_type"),
		rosterGroups:         v[fieldRosterGroups],
		notifyConfig:         v.Bool("pubsub#notify_config"),
		notifySub:            v.Bool("pubsub#notify_sub"),
		subscribable:         v.Bool("pubsub#subscribe"),
		temporary:            v.Bool("pubsub#tempsub"),
		showPublisher:        v.Get("pubsub#itemreply") == "publisher",
		replyToOwners:        v.Get("pubsub#itemreply") == "owner",
		presenceOnly:         v.Bool("pubsub#presence_based_delivery"),
		purgeOffline:         v.Bool(fieldPurgeOffline),
		replaceOwn:           v.Get(fieldReplace) == replaceOwn,
	}
}

// reconfigure returns base with the submitted changes. Every field is stored, so a
// node keeps its behaviour if defaults change, and the values of an extension that
// is switched off are kept.
func (s *Service) reconfigure(base *Config, changes Values) (*Config, error) {
	if changes.Get(fieldNodeType) == "collection" || changes.Get("pubsub#collection") != "" || changes.Get("pubsub#children") != "" {
		return nil, errCollections()
	}
	if f, _ := s.nodeFields.find(fieldAccessModel); changes.Get(f.Var) != string(base.AccessModel) {
		if _, err := f.parse(changes[f.Var]); err != nil {
			return nil, refuse(wire.Modify, wire.NotAcceptable, "unsupported-access-model", "%v", err)
		}
		if changes.Has(f.Var) && changes.Get(f.Var) == "" {
			// Falling back to the default would open a private node.
			return nil, errNotAcceptable("%s needs a value", f.Var)
		}
	}
	v, err := s.nodeFields.merge(base.Values, changes)
	if err != nil {
		return nil, errNotAcceptable("%v", err)
	}
	return s.decodeConfig(record.EncodeValues(v))
}

// has says whether a field is at the given values, however they are spelt.
func (c *Config) has(f Field, values []string) bool {
	if slices.Equal(values, c.Values[f.Var]) {
		return true
	}
	values, err := f.parse(values)
	if err != nil {
		return false
	}
	if f.Var == fieldMaxItems {
		return cmp.Or(Values{f.Var: values}.Int(f.Var), f.Range.Max) == int64(c.MaxItems)
	}
	return slices.Equal(values, c.Values[f.Var])
}

// listed says whether anybody but an outcast may discover the node.
func (c *Config) listed() bool {
	return c.AccessModel == AccessOpen || c.AccessModel == AccessAuthorize
}

// followsRoster says whether access can change without the service's knowing.
func (c *Config) followsRoster() bool {
	return c.AccessModel == AccessPresence || c.AccessModel == AccessRoster
}
