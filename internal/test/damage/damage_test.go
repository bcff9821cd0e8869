package damage

import (
	"bytes"
	"context"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
	"github.com/pubsubx/pubsubx/seq"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

var topic = wire.IntField(gap.FieldJournal, 100)

func keys[T any](m *seq.Mirror[T]) []string { return slices.Sorted(maps.Keys(maps.Collect(m.All()))) }

func TestADamagedItem(t *testing.T) {
	for name, change := range map[string]string{
		"NUL":       `payload = replace(payload, 'of', char(0))`,
		"not UTF-8": `payload = replace(payload, 'of', CAST(x'ff' AS TEXT))`,
		"cut short": `payload = substr(payload, 1, 30)`,
		"markup":    `payload = payload || '</item></items></pubsub></iq><iq>'`,
		"comment":   `payload = replace(payload, 'of', '<!-- -->')`,
		"publisher": `publisher = '@@'`,
		"label":     `label = char(0)`,
		"id":        `id = 'c' || char(0)`,
	} {
		t.Run(name, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				ctx, node, read := t.Context(), r.fill("n", "a b c", topic, wire.IntField("pubsub#max_items", 3)), r.reader.Node(r.Address, "n")
				r.spoil(`UPDATE pubsubx_items SET ` + change + ` WHERE id = 'c'`)
				assert.Contains(t, findings(t, r.store), `node "n" of pubsub.example.org: item "c`)
				saved := r.salvage()
				assert.Equal(t, "a b", saved.ids(saved.owner.Node(r.Address, "n")))

				assert.Equal(t, "a b", r.ids(read))
				mirror := seq.NewMirror(read)
				require.NoError(t, mirror.Sync(ctx))
				assert.Equal(t, []string{"a", "b"}, keys(mirror))
				_, err := gap.Snapshot(ctx, read)
				require.NoError(t, err)
				events := read.Events()
				_, err = read.Subscribe(ctx)
				require.NoError(t, err)
				last, err := events.Next(ctx)
				require.NoError(t, err)
				assert.Equal(t, "b", last.Items[0].ID)
				assert.Equal(t, 1, strings.Count(r.logged(), `node=n what="item \"c`), r.logged())
				assert.EqualValues(t, 1, r.counted.Load())

				if name == "id" { // no request can name it
					r.publish(node, "d e f")
				} else {
					if name != "label" {
						_, err = read.Item(ctx, "c")
						requireDamaged(t, err)
					}
					require.NoError(t, node.Retract(ctx, "c"))
				}
				require.NoError(t, mirror.Sync(ctx))
				assert.Equal(t, strings.Fields(r.ids(read)), keys(mirror))
				assert.Empty(t, findings(t, r.store))
			})
		})
	}
}

func TestADamagedNode(t *testing.T) {
	for name, change := range map[string]string{
		"state":             `data = x'ff'`,
		"count":             `items = -1`,
		"configuration":     `config = x'7b00'`,
		"no configuration":  `config = x''`,
		"no access model":   `config = CAST(replace(CAST(config AS TEXT), 'access_model', 'access_modem') AS BLOB)`,
		"an unknown option": `config = CAST(replace(CAST(config AS TEXT), 'publishers', 'publishert') AS BLOB)`,
	} {
		for _, limit := range []int64{0, 1 << 20} {
			t.Run(fmt.Sprint(name, " ", limit), func(t *testing.T) {
				run(t, func(t *testing.T, r *rig) {
					ctx, expiring := t.Context(), wire.IntField("pubsub#item_expire", 60)
					node, other := r.fill("n", "a", expiring), r.fill("o", "a", expiring, wire.BoolField("pubsub#tempsub", true))
					for _, name := range []string{"n", "o"} {
						_, err := r.reader.Node(r.Address, name).Subscribe(ctx)
						require.NoError(t, err)
					}
					r.spoil(`UPDATE pubsubx_nodes SET ` + change + ` WHERE name = 'n'`)
					assert.Regexp(t, `^node "n" of pubsub.example.org: its \w+ is damaged\n$`, findings(t, r.store))
					saved := r.salvage()
					assert.Equal(t, "a", saved.ids(saved.owner.Node(r.Address, "n")))

					_, err := r.reader.Node(r.Address, "n").Items(ctx, client.Query{})
					requireDamaged(t, err)
					_, err = node.Publish(ctx, note("b"))
					requireDamaged(t, err)
					requireDamaged(t, r.reader.Node(r.Address, "n").Delete(ctx))
					directory := seq.NewDiscoMirror(r.reader.Node(r.Address, ""))
					require.NoError(t, directory.Sync(ctx))
					assert.Equal(t, []string{"o"}, keys(directory))

					require.NoError(t, r.Service().Handle(ctx, wire.Stanza{Kind: wire.Presence, Type: wire.TypeUnavailable, From: r.reader.Self(), To: r.Address}))
					require.NoError(t, r.Service().Flush(ctx))
					subscriptions, err := other.Subscriptions(ctx)
					require.NoError(t, err)
					assert.Empty(t, subscriptions, "presence is handled")
					time.Sleep(time.Hour)
					synctest.Wait()
					due, _, err := r.store.Due(ctx, 10)
					require.NoError(t, err)
					assert.Empty(t, due)
					assert.Equal(t, 1, strings.Count(r.logged(), "\n"), r.logged())
					assert.Contains(t, findings(t, r.store), "is damaged", "nothing has covered it up")

					require.NoError(t, node.Delete(ctx))
					assert.Equal(t, "z", r.ids(r.fill("n", "z")))
					assert.Empty(t, findings(t, r.store))
				}, pubsub.WithLimits(pubsub.Limits{BytesPerEntity: limit}))
			})
		}
	}
}

// Whatever a statement spoils is found and salvaged, and until then the node is served.
func TestDamagedRecordsAndCounts(t *testing.T) {
	const records, root = `UPDATE pubsubx_records SET `, `(SELECT id FROM pubsubx_nodes WHERE name = '')`
	for statement, finding := range map[string]string{
		records + `value = x'ff00ff' WHERE space = 'sub' AND key < x'70'`:    `the subscription of "other@example.org/a" is damaged`,
		records + `key = x'4000' WHERE space = 'sub' AND key < x'70'`:        `the subscription of "@\x00" is damaged`,
		records + `value = x'00' WHERE space = 'aff'`:                        `the affiliation of "owner@example.org" is damaged`,
		records + `key = CAST(key || '@' AS BLOB) WHERE space = 'staff'`:     `in "staff" is damaged`,
		records + `value = x'4040' WHERE key = CAST('created' AS BLOB)`:      `"created" in "meta" is damaged`,
		records + `value = x'' WHERE space = 'gone'`:                         `in "gone" is damaged`,
		records + `key = x'ff' WHERE space = 'gone'`:                         `in "gone" is damaged`,
		records + `value = x'ff' WHERE space = 'subof'`:                      `in "subof" is damaged`,
		records + `value = x'37' WHERE space = 'quota'`:                      `"owner@example.org" has 1 nodes, and its count says 7`,
		records + `value = x'ff' WHERE space = 'x.gap.head'`:                 `the journal's head is damaged`,
		records + `value = x'01' WHERE space = 'x.gap.journal'`:              `the journal entry`,
		`DELETE FROM pubsubx_records WHERE space = 'affof'`:                  `the index entry for the affiliation of "owner@example.org" is missing`,
		`DELETE FROM pubsubx_records WHERE space = 'sub' AND key < x'70'`:    `it lists a subscription of "other@example.org/a" to the node "n"`,
		`DELETE FROM pubsubx_items WHERE node = ` + root:                     `it is missing from the directory`,
		`UPDATE pubsubx_nodes SET items = 1 WHERE name = 'n'`:                `it has 2 items, and its state says 1`,
		`UPDATE pubsubx_nodes SET data = x'' WHERE name = ''`:                `the directory of pubsub.example.org: its state is damaged`,
		`INSERT INTO pubsubx_items VALUES (99, 'x', 1, '', 0, '', '')`:       `1 items belong to the node with the id 99`,
		`INSERT INTO pubsubx_nodes VALUES (99, '@', 'x', 1, 0, 1, x'', x'')`: `node "x" has the damaged address "@"`,
	} {
		t.Run(finding, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				ctx, node, read := t.Context(), r.fill("n", "a b c", topic, wire.TextField("pubsub#send_last_published_item", "never")), r.reader.Node(r.Address, "n")
				mirror, events := seq.NewMirror(read), read.Events()
				require.NoError(t, mirror.Sync(ctx))
				require.NoError(t, node.Retract(ctx, "b"))
				for _, c := range []*client.Client{r.reader, r.Client("other@example.org/a")} {
					_, err := c.Node(r.Address, "n").Subscribe(ctx)
					require.NoError(t, err)
				}
				r.spoil(statement)
				assert.Contains(t, findings(t, r.store), finding)
				saved := r.salvage()
				assert.Equal(t, "a c", saved.ids(saved.owner.Node(r.Address, "n")))

				r.publish(node, "d")
				event, err := events.Next(ctx)
				require.NoError(t, err)
				assert.Equal(t, "d", event.Items[0].ID)
				require.NoError(t, mirror.Sync(ctx))
				assert.Equal(t, []string{"a", "c", "d"}, keys(mirror))
				_, err = node.Info(ctx)
				require.NoError(t, err)
				_, err = node.Subscriptions(ctx)
				require.NoError(t, err)
				_, err = node.Affiliations(ctx)
				require.NoError(t, err)
				require.NoError(t, node.Delete(ctx))
				r.fill("n", "z")
				time.Sleep(time.Minute)
				assert.NotRegexp(t, "request failed|delayed", r.logged())
			})
		})
	}
}

func TestADamagedJournalIsNotSent(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		node := r.fill("n", "a", topic)
		from, err := gap.Snapshot(t.Context(), node)
		require.NoError(t, err)
		r.publish(node, "b c")
		r.spoil(`UPDATE pubsubx_records SET value = CAST(replace(CAST(value AS TEXT), 'text of b', 'text<of b') AS BLOB) WHERE space = 'x.gap.journal'`)
		ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
		defer cancel()
		subscriber := gap.Subscriber{Client: r.reader, Service: r.Address, Topics: []string{"n"}, Checkpoints: map[string]*gap.Checkpoint{"n": from}}
		for event, err := range subscriber.Events(ctx) {
			require.NoError(t, err)
			assert.Equal(t, gap.Reset, event.Kind)
			assert.Len(t, event.Fields, 3)
			break
		}
		assert.Contains(t, r.logged(), "the journal entry")
	})
}

func TestADamagedQueueGoesOn(t *testing.T) {
	const records = `UPDATE pubsubx_records SET value = x'ffff' WHERE space = `
	for statement, want := range map[string]string{
		`UPDATE pubsubx_items SET payload = '<' WHERE id = 'b'`:   "a c d",
		`UPDATE pubsubx_items SET publisher = '@' WHERE id = 'a'`: "b c d",
		`DELETE FROM pubsubx_items WHERE id = 'a'`:                "b c d",
		records + `'x.queue'`:                                     "a b c d",
		records + `'x.queue.job'`:                                 "a b c d",
		records + `'x.queue.index'`:                               "a b c d",
		records + `'x.queue.worker'`:                              "a b c d",
	} {
		t.Run(statement, func(t *testing.T) {
			run(t, func(t *testing.T, r *rig) {
				ctx, manager := t.Context(), queue.Manager{Node: r.owner.Node(r.Address, "n")}
				require.NoError(t, manager.Create(ctx, queue.Policy{LockTimeout: time.Minute}))
				r.publish(manager.Node, "a b c")
				idle := r.Client("idle@example.org/a").Node(r.Address, "n")
				_, err := idle.Subscribe(ctx, wire.IntField(queue.FieldRequests, 1))
				require.NoError(t, err)
				r.spoil(statement)
				assert.Contains(t, findings(t, r.store), `node "n"`)
				r.salvage()
				require.NoError(t, idle.Unsubscribe(ctx))
				r.publish(manager.Node, "d")

				var done []string
				working, cancel := context.WithTimeout(ctx, 10*time.Minute)
				defer cancel()
				worker := queue.Worker{Node: r.reader.Node(r.Address, "n"), Handle: func(_ context.Context, job *queue.Job) error {
					done = append(done, job.ID)
					return nil
				}}
				_ = worker.Run(working)
				assert.ElementsMatch(t, strings.Fields(want), done)
				for job, err := range manager.Parked(ctx) {
					require.NoError(t, err)
					require.NoError(t, manager.Cancel(ctx, job.ID))
				}
				assert.Empty(t, findings(t, r.store))
				assert.Positive(t, r.counted.Load())
				assert.Less(t, strings.Count(r.logged(), "\n"), 5, r.logged())
			})
		})
	}
}

func TestMuchDamageDoesNotFloodTheLog(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		node, items := r.fill("n", ""), []client.Item{}
		for i := range 200 {
			items = append(items, note(fmt.Sprint(i)))
		}
		_, err := node.PublishBatch(t.Context(), items)
		require.NoError(t, err)
		r.spoil(`UPDATE pubsubx_items SET payload = '<' WHERE node = :n AND id NOT IN ('0', '100', '199')`)
		for range 3 {
			assert.Equal(t, "0 100 199", r.ids(node))
		}
		assert.Equal(t, 20, strings.Count(r.logged(), "\n"))
		assert.EqualValues(t, 197, r.counted.Load())
	})
}

func TestAStoreInTheMiddleOfAChoreIsSound(t *testing.T) {
	for _, kind := range []pubsub.ChangeKind{pubsub.Purge, pubsub.Delete, pubsub.Configure} {
		run(t, func(t *testing.T, r *rig) {
			r.fill("n", "", wire.TextField("pubsub#max_items", "max"))
			key := pubsub.NodeKey{Service: r.Address, Node: "n"}
			require.NoError(t, r.Service().Update(t.Context(), key, func(tx *pubsub.Tx) error {
				for i := range 2500 {
					c := pubsub.Change{Kind: pubsub.Subscribe, Subscription: pubsub.Subscription{JID: wire.MustParseJID(fmt.Sprint(i, "@example.org"))}}
					if kind == pubsub.Purge {
						c = pubsub.Change{Kind: pubsub.Publish, Items: []pubsub.Item{{Payload: "<a xmlns='urn:a'/>"}}}
					}
					if err := tx.Change(&c); err != nil {
						return err
					}
				}
				return nil
			}))
			r.Stop()
			watched := &checkedStore{Store: r.store, t: t}
			h := pubsubtest.New(t, watched, extensions()...)
			require.NoError(t, h.Service().Update(t.Context(), key, func(tx *pubsub.Tx) error {
				return tx.Change(&pubsub.Change{Kind: kind, Options: pubsub.Values{"pubsub#access_model": {"whitelist"}}})
			}))
			h.Stop()
			assert.Greater(t, watched.commits, 1)
		})
	}
}

// checkedStore is verified after its first commits.
type checkedStore struct {
	pubsub.Store
	t       *testing.T
	commits int
}

func (s *checkedStore) Update(ctx context.Context, keys []pubsub.NodeKey, fn func(pubsub.StoreTx) error) error {
	err := s.Store.Update(ctx, keys, fn)
	if err == nil {
		if s.commits++; s.commits <= 2 {
			assert.Empty(s.t, findings(s.t, s.Store))
		}
	}
	return err
}

func TestADamagedPage(t *testing.T) {
	run(t, func(t *testing.T, r *rig) {
		node, items := r.fill("n", ""), []client.Item{}
		r.fill("o", "a")
		for i := range 300 {
			items = append(items, note(fmt.Sprint(i)))
		}
		_, err := node.PublishBatch(t.Context(), items)
		require.NoError(t, err)
		path := filepath.Join(t.TempDir(), "torn.db")
		require.NoError(t, r.store.CopyTo(t.Context(), path))
		file, err := os.ReadFile(path)
		require.NoError(t, err)
		const pageSize = 4096
		page := file[bytes.Index(file, []byte("text of 150"))/pageSize*pageSize:][:pageSize]
		lost := bytes.Count(page, []byte("text of"))
		clear(page)
		require.NoError(t, os.WriteFile(path, file, 0o600))

		torn := &rig{t: t}
		torn.store, err = sqlite.Open(t.Context(), path)
		require.NoError(t, err)
		defer torn.store.Close()
		assert.Contains(t, findings(t, torn.store), `node "n" of pubsub.example.org: not all of it can be read`)
		saved := torn.salvage()
		assert.Len(t, strings.Fields(saved.ids(saved.owner.Node(r.Address, "n"))), 300-lost)

		h := pubsubtest.New(t, torn.store)
		defer h.Stop()
		owner := h.Client("owner@example.org/a")
		_, err = owner.Node(r.Address, "n").Item(t.Context(), "150")
		requireDamaged(t, err)
		assert.Equal(t, "a", r.ids(owner.Node(r.Address, "o")))
	})
}
