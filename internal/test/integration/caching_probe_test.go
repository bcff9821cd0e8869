package integration

import (
	"fmt"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/caching"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store"
)

// hintProbe finds out what a node does by using it.
type hintProbe struct {
	hintCase
	url      string
	realTime bool

	t               *testing.T
	harness         *pubsubtest.Harness
	store           store.Store
	owner, follower *client.Node

	mu      sync.Mutex
	heard   []client.Event
	silence []string // changes of which the follower was not told
}

func (p *hintProbe) run(t *testing.T) {
	p.t = t
	p.open()
	ctx := t.Context()
	require.NoError(t, p.owner.Create(ctx, p.fields()...))
	require.NoError(t, p.owner.SetAffiliation(ctx, p.follower.Client().Self(), client.Member))
	_, err := p.follower.Subscribe(ctx)
	require.NoError(t, err)

	seen := caching.Hints{
		ConsistentItems: caching.Yes, ConsistentSet: caching.Yes, StableItems: caching.Yes, PurgeKeepsLastItem: caching.No,
		AllowedForSuggestions: caching.FlagOf(strings.Contains(p.config, setSuggestions)),
	}
	p.fill(&seen)
	advertised, err := caching.Discover(ctx, p.follower)
	require.NoError(t, err)
	_, err = p.harness.Client("stranger@example.org/a").Node(p.owner.Service(), "n").Entries(ctx, nil)
	if err == nil {
		seen.AccessModel = pubsub.AccessOpen
	} else {
		config, err := p.owner.Config(ctx)
		require.NoError(t, err)
		model, _ := config.Field("pubsub#access_model")
		require.Len(t, model.Values, 1)
		seen.AccessModel = pubsub.AccessModel(model.Values[0])
		assert.NotEqual(t, pubsub.AccessOpen, seen.AccessModel)
	}
	if seen.MaxItems == 0 {
		// Limits say nothing of a node that keeps no items.
		seen.Persistence, seen.MaxItems, seen.ItemExpire = caching.Transient, advertised.MaxItems, advertised.ItemExpire
	} else {
		p.remove(&seen)
		p.age(&seen, &advertised)
		p.restart(&seen)
	}
	p.expect("configuration", client.EventConfiguration, func() error { return p.owner.Configure(ctx, wire.TextField("pubsub#title", "t")) })
	p.expect("deletion", client.EventDelete, func() error { return p.owner.Delete(ctx) })
	seen.AlwaysNotify = caching.FlagOf(len(p.silence) == 0)
	assert.Equal(t, seen, advertised, "silent changes: %v", p.silence)
}

func (p *hintProbe) fields() (fields []wire.Field) {
	for setting := range strings.FieldsSeq(p.config) {
		name, value, _ := strings.Cut(setting, "=")
		if name == "item_expire" && p.realTime {
			continue // or a slow machine would lose items early; see age
		}
		if !strings.HasPrefix(name, "{") {
			name = "pubsub#" + name
		}
		fields = append(fields, wire.TextField(name, strings.ReplaceAll(value, "+", " ")))
	}
	return fields
}

const probeLimit = 5 // the service's limit on items

// open starts the service as a new process would, from the store's URL alone.
func (p *hintProbe) open() {
	s, err := store.Open(p.t.Context(), p.url)
	require.NoError(p.t, err)
	p.t.Cleanup(func() { _ = s.Close() }) // perhaps for the second time
	opts := append(slices.Clone(p.extensions), caching.Extension(), pubsub.WithPEP(nil), pubsub.WithLimits(pubsub.Limits{ItemsPerNode: probeLimit}))
	p.store, p.harness = s, pubsubtest.New(p.t, s, opts...)
	service := p.harness.Address
	if p.pep {
		service = wire.MustParseJID("owner@example.org")
	}
	p.owner = p.harness.Client("owner@example.org/a").Node(service, "n")
	p.follower = p.harness.Client("follower@example.org/a").Node(service, "n")
	p.follower.Client().Observe(client.Observer{Message: func(st wire.Stanza) {
		if event, ok := client.DecodeEvent(st); ok {
			p.mu.Lock()
			defer p.mu.Unlock()
			p.heard = append(p.heard, event)
		}
	}})
}

// events returns what the follower has heard since the last call.
func (p *hintProbe) events() (events []client.Event) {
	require.NoError(p.t, p.harness.Service().Flush(p.t.Context()))
	_, err := p.follower.Client().Node(p.follower.Service(), "").Info(p.t.Context()) // its reply follows all events
	require.NoError(p.t, err)
	p.mu.Lock()
	defer p.mu.Unlock()
	events, p.heard = p.heard, nil
	return events
}

// expect makes a change that one kind of event should tell of.
func (p *hintProbe) expect(what string, kind client.EventKind, change func() error) {
	require.NoError(p.t, change(), what)
	if !slices.ContainsFunc(p.events(), func(e client.Event) bool { return e.Kind == kind }) {
		p.silence = append(p.silence, what)
	}
}

// view lists what a reader is given, which is nothing on a transient node.
func (p *hintProbe) view(reader *client.Node) (ids []string, payloads map[string]string) {
	page, err := reader.Items(p.t.Context(), client.Query{})
	if err != nil {
		require.ErrorIs(p.t, err, wire.FeatureNotImplemented)
	}
	payloads = map[string]string{}
	for _, it := range page.Items {
		ids, payloads[it.ID] = append(ids, it.ID), it.Payload.String()
	}
	return ids, payloads
}

// changeItems makes a change, and notes each id that came or went without an event.
func (p *hintProbe) changeItems(what string, change func()) {
	before, _ := p.view(p.follower)
	change()
	told := map[string]bool{}
	for _, event := range p.events() {
		for _, id := range event.Retracted {
			told[id] = true
		}
		for _, it := range event.Items {
			told[it.ID] = true
		}
	}
	after, _ := p.view(p.follower)
	for _, id := range slices.Concat(before, after) {
		if slices.Contains(before, id) != slices.Contains(after, id) && !told[id] {
			p.silence = append(p.silence, what+" of "+id)
		}
	}
}

func (p *hintProbe) publish(id string) {
	if _, err := p.owner.Publish(p.t.Context(), noteItem(id, id)); err != nil {
		require.ErrorContains(p.t, err, "node-full")
	}
}

// fill publishes more than the node can hold, and compares what readers get.
func (p *hintProbe) fill(seen *caching.Hints) {
	p.expect("publish", client.EventPublish, func() error { p.publish("first"); return nil })
	for i := range probeLimit + 3 {
		id := fmt.Sprint(i)
		if i == probeLimit+2 {
			id = fmt.Sprint(probeLimit) // overwrites
		}
		before, _ := p.view(p.owner)
		p.changeItems("publish or eviction", func() { p.publish(id) })
		after, _ := p.view(p.owner)
		want := append(slices.DeleteFunc(slices.Clone(before), func(old string) bool { return old == id }), id)
		if !slices.Equal(after, before) && !slices.Equal(after, want[max(len(want)-len(after), 0):]) {
			seen.StableItems = caching.No
		}
		seen.MaxItems = max(seen.MaxItems, len(after))
	}
	if p.label != "" {
		p.changeItems("labelled publish", func() {
			require.NoError(p.t, p.harness.Service().Update(p.t.Context(), p.key(), func(tx *pubsub.Tx) error {
				return tx.Change(&pubsub.Change{Kind: pubsub.Publish, Items: []pubsub.Item{{ID: "labelled", Label: p.label}}})
			}))
		})
		for _, role := range []client.Affiliation{client.Owner, client.Member} {
			p.changeItems("a new affiliation's view", func() {
				require.NoError(p.t, p.owner.SetAffiliation(p.t.Context(), p.follower.Client().Self(), role))
			})
		}
	}
	ownerIDs, ownerPayloads := p.view(p.owner)
	ids, payloads := p.view(p.follower)
	seen.ConsistentSet = caching.FlagOf(slices.Equal(ownerIDs, ids))
	for id, payload := range payloads {
		if theirs, ok := ownerPayloads[id]; ok && theirs != payload {
			seen.ConsistentItems = caching.No
		}
	}
}

func (p *hintProbe) key() pubsub.NodeKey {
	return pubsub.NodeKey{Service: p.owner.Service(), Node: "n"}
}

// remove takes items away in each way there is, as quietly as it can.
func (p *hintProbe) remove(seen *caching.Hints) {
	ctx := p.t.Context()
	p.expect("purge", client.EventPurge, func() error { return p.owner.Purge(ctx) })
	left, _ := p.view(p.owner)
	seen.PurgeKeepsLastItem = caching.FlagOf(len(left) > 0)

	p.changeItems("publish", func() { p.publish("retracted") })
	p.changeItems("retraction", func() {
		_, err := p.owner.Do(ctx, wire.TypeSet, wire.New(wire.NSPubSub, "retract", "node", "n", "notify", "false").
			Add(wire.New(wire.NSPubSub, "item", "id", "retracted")))
		require.NoError(p.t, err)
	})
}

// age finds how long an item lives.
func (p *hintProbe) age(seen, advertised *caching.Hints) {
	// Virtual time can tell a lifetime to the second, and wait out long ones.
	steps := []time.Duration{59 * time.Second, 60 * time.Second, 24 * time.Hour}
	if p.realTime {
		if steps = nil; strings.Contains(p.config, "item_expire") {
			steps = []time.Duration{time.Second}
			ctx := p.t.Context()
			require.NoError(p.t, p.owner.Configure(ctx, wire.TextField("pubsub#item_expire", "1")))
			defer func() { require.NoError(p.t, p.owner.Configure(ctx, wire.TextField("pubsub#item_expire", "max"))) }()
			now, err := caching.Discover(ctx, p.follower)
			require.NoError(p.t, err)
			advertised.ItemExpire = now.ItemExpire
		}
	}
	seen.ItemExpire = caching.Unlimited
	p.changeItems("publish", func() { p.publish("aging") })
	published := time.Now()
	p.changeItems("expiry", func() {
		for _, age := range steps {
			time.Sleep(time.Until(published.Add(age)))
			if ids, _ := p.view(p.owner); len(ids) == 0 {
				seen.ItemExpire = age
				require.Eventually(p.t, p.swept, 10*time.Second, 10*time.Millisecond)
				return
			}
		}
	})
}

func (p *hintProbe) swept() (empty bool) {
	err := p.harness.Service().View(p.t.Context(), p.key(), func(tx *pubsub.Tx) error { empty = tx.Len() == 0; return nil })
	return err == nil && empty
}

func (p *hintProbe) restart(seen *caching.Hints) {
	ctx := p.t.Context()
	p.publish("kept")
	p.harness.Stop()
	require.NoError(p.t, p.store.Close())
	p.open()
	seen.Persistence = caching.Persistent
	if _, err := p.owner.Item(ctx, "kept"); err != nil {
		require.ErrorIs(p.t, err, wire.ItemNotFound)
		seen.Persistence = caching.SemiPersistent
		require.NoError(p.t, p.owner.Create(ctx, p.fields()...))
		require.NoError(p.t, p.owner.SetAffiliation(ctx, p.follower.Client().Self(), client.Member))
		_, err = p.follower.Subscribe(ctx)
		require.NoError(p.t, err)
	}
}
