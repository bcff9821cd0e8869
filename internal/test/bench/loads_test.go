package bench

import (
	"bytes"
	"errors"
	"fmt"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
)

// The driver speaks for everybody at one domain.
const (
	users = "users." + testenv.ProsodyHost
	owner = "owner@" + users
)

// A payload is payloadHead, the item's serial number in 8 digits, and payloadTail.
const payloadHead = "<entry xmlns='urn:example:bench'><title>"

var (
	payloadTail = "</title><summary>" + strings.Repeat("The quick brown fox jumps over the lazy dog. ", 5)[:218] + "</summary></entry>"
	payloadSize = len(payloadHead) + 8 + len(payloadTail)
)

// appendItem appends a new item, whose id follows from its serial number.
func appendItem(b []byte, serial int) []byte {
	return cat(appendPayload(cat(appendID(cat(b, "<item id='"), serial), "'>"), serial), "</item>")
}

func appendPayload(b []byte, serial int) []byte {
	b = cat(b, payloadHead)
	for unit := 10_000_000; unit > 0; unit /= 10 {
		b = append(b, '0'+byte(serial/unit%10))
	}
	return cat(b, payloadTail)
}

// appendID scatters item numbers, as random ids would: the hard case for an index.
func appendID(b []byte, n int) []byte {
	return strconv.AppendUint(b, uint64(n+1)*0x9e3779b97f4a7c15, 16)
}

func isID(id []byte, n int) bool {
	var room [16]byte
	return bytes.Equal(id, appendID(room[:0], n))
}

// nextPayload checks the first payload in b, and returns its serial number and what
// follows it. The serial is -1 if there is no payload or it is damaged.
func nextPayload(b []byte) (serial int, rest []byte) {
	b = after(b, "<title>")
	end := 8 + len(payloadTail)
	if len(b) < end || string(b[8:end]) != payloadTail {
		return -1, nil
	}
	return number(b), b[end:]
}

// form is a submitted form of the given type, from names and values.
func form(b []byte, typ string, fields ...string) []byte {
	b = cat(b, "<x xmlns='jabber:x:data' type='submit'><field var='FORM_TYPE' type='hidden'><value>http://jabber.org/protocol/pubsub#", typ, "</value></field>")
	for i := 0; i < len(fields); i += 2 {
		b = cat(b, "<field var='", fields[i], "'><value>", fields[i+1], "</value></field>")
	}
	return cat(b, "</x>")
}

// node is what the driver knows of a node. Its methods return loads, each for one use.
type node struct {
	name, owner string
	size        int // pubsub#max_items
	published   int // the next serial number
	subscribers int
	filled      []entry // the items from fill
}

// entry is an item's id and its compare-and-publish value.
type entry struct{ id, value token }

// token is short text, padded with zeros. Two million strings would have the driver's
// garbage collector compete with the service.
type token [32]byte

func newToken(text []byte) (t token) {
	copy(t[:], text)
	return t
}

func (t *token) String() string { return string(bytes.TrimRight(t[:], "\x00")) }

func newNode(name string, size int) *node { return &node{name: name, owner: owner, size: size} }

func (nd *node) create(fields ...string) load {
	fields = append(fields, "pubsub#max_items", strconv.Itoa(nd.size), "pubsub#notify_retract", "0")
	return load{window: 1, count: 1, start: func(r *run, n int) {
		r.iq(n, "set", nd.owner, func(b []byte) []byte {
			return cat(form(cat(b, "<create node='", nd.name, "'/><configure>"), "node_config", fields...), "</configure>")
		})
	}}
}

// publish adds items with new ids, and checks that each subscriber gets each item
// once, in order.
func (nd *node) publish() load {
	first := nd.published
	got := make([]int, nd.subscribers)
	return load{
		window: inFlight, replies: 1 + nd.subscribers,
		start: func(r *run, n int) {
			nd.published++
			r.iq(n, "set", nd.owner, func(b []byte) []byte {
				return cat(appendItem(cat(b, "<publish node='", nd.name, "'>"), first+n), "</publish>")
			})
		},
		result: func(n int, stanza []byte) error { return checkItemID(stanza, first+n) },
		event: func(_ *run, stanza []byte) (int, error) {
			to := number(bytes.TrimPrefix(attr(startTag(stanza), " to="), []byte("s")))
			if to < 0 || to >= len(got) {
				return 0, errors.New("a message for somebody who did not subscribe")
			}
			n := got[to]
			got[to]++
			if serial, _ := nextPayload(stanza); serial != first+n {
				return 0, fmt.Errorf("the subscriber should get payload %d", first+n)
			}
			return n, nil
		},
	}
}

func checkItemID(stanza []byte, n int) error {
	if !isID(attr(after(stanza, "<item"), " id="), n) {
		return fmt.Errorf("the item should be %s", appendID(nil, n))
	}
	return nil
}

// with returns the load with another window and count.
func (l load) with(window, count int) load {
	l.window, l.count = window, count
	return l
}

// fill fills an empty node of pubsubd, many items to a request. The service makes up
// their ids, which are random.
func (nd *node) fill() load {
	batch := min(nd.size, 500)
	nd.published, nd.filled = nd.size, make([]entry, nd.size)
	return load{
		window: 16, count: nd.size / batch,
		start: func(r *run, n int) {
			r.iq(n, "set", nd.owner, func(b []byte) []byte {
				b = cat(b, "<publish node='", nd.name, "'>")
				for i := n * batch; i < (n+1)*batch; i++ {
					b = cat(appendPayload(cat(b, "<item>"), i), "</item>")
				}
				return cat(b, "</publish>")
			})
		},
		result: func(n int, stanza []byte) (err error) {
			for i := n * batch; i < (n+1)*batch && err == nil; i++ {
				stanza, err = nd.filled[i].learn(stanza)
			}
			return err
		},
	}
}

// learn notes the item's new value, from the first map entry in b.
func (e *entry) learn(b []byte) (rest []byte, err error) {
	rest = after(b, "<cap-v-map-entry")
	now := entry{newToken(attr(rest, " item-id=")), newToken(attr(rest, " cap-value="))}
	if now.id[0] == 0 || now.value[0] == 0 || now.value == e.value || e.id[0] != 0 && now.id != e.id {
		return nil, fmt.Errorf("item %q should have a new value", e.id.String())
	}
	*e = now
	return rest, nil
}

// rewrite appends what follows the node's name in a compare-and-publish of the item.
func (e *entry) rewrite(b []byte, serial int) []byte {
	b = cat(appendPayload(cat(b, "'><item id='", e.id.String(), "'>"), serial), "</item></publish><publish-options>")
	return cat(form(b, "publish-options", "{urn:pubsubx:0}item-cap-value", e.value.String()), "</publish-options>")
}

// compareAndPublish rewrites the items from fill, all over the node, each time
// quoting the item's current value.
func (nd *node) compareAndPublish() load {
	first := nd.published
	item := func(n int) int { return (first + n) * 7919 % nd.size } // a prime stride visits every item
	return load{
		window: inFlight,
		start: func(r *run, n int) {
			nd.published++
			r.iq(n, "set", nd.owner, func(b []byte) []byte {
				return nd.filled[item(n)].rewrite(cat(b, "<publish node='", nd.name), first+n)
			})
		},
		result: func(n int, stanza []byte) error {
			_, err := nd.filled[item(n)].learn(stanza)
			return err
		},
	}
}

// fetch asks for the last 20 items, and takes them in any order.
func (nd *node) fetch() load {
	const last = 20
	return load{
		window: inFlight,
		start: func(r *run, n int) {
			r.iq(n, "get", "reader@"+users, func(b []byte) []byte { return cat(b, "<items node='", nd.name, "' max_items='20'/>") })
		},
		result: func(_ int, stanza []byte) error {
			var seen [last]bool
			for range last {
				var serial int
				serial, stanza = nextPayload(stanza)
				age := nd.published - 1 - serial
				if serial < 0 || age < 0 || age >= last || seen[age] {
					return fmt.Errorf("the payloads should be the %d before %d", last, nd.published)
				}
				seen[age] = true
			}
			if after(stanza, "<title>") != nil {
				return errors.New("too many items")
			}
			return nil
		},
	}
}

// subscribe gives a node that is still empty its subscribers.
func (nd *node) subscribe(subscribers int, fields ...string) load {
	nd.subscribers = subscribers
	return load{
		window: inFlight, count: subscribers,
		start: func(r *run, n int) {
			jid := "s" + strconv.Itoa(n) + "@" + users
			r.iq(n, "set", jid, func(b []byte) []byte {
				if b = cat(b, "<subscribe node='", nd.name, "' jid='", jid, "'/>"); len(fields) > 0 {
					b = cat(form(cat(b, "<options>"), "subscribe_options", fields...), "</options>")
				}
				return b
			})
		},
		result: func(_ int, stanza []byte) error {
			if string(attr(stanza, " subscription=")) != "subscribed" {
				return errors.New("not subscribed")
			}
			return nil
		},
	}
}

// work takes jobs through a queue with one worker: the publish and its result, the
// delivery, the retract and its result, and the event that confirms the deletion.
func (nd *node) work() load {
	first := nd.published
	publish := nd.publish()
	accepted, delivered, deleted := 0, 0, 0
	return load{
		window: inFlight, replies: 4, start: publish.start,
		result: func(n int, stanza []byte) error {
			if n < accepted {
				return nil // the retract's, which is empty
			}
			accepted++
			return publish.result(n, stanza)
		},
		event: func(r *run, stanza []byte) (int, error) {
			if retract := after(stanza, "<retract"); retract != nil {
				n := deleted
				if deleted++; n >= delivered || !isID(attr(retract, " id="), first+n) {
					return 0, fmt.Errorf("job %d should be deleted next", first+n)
				}
				return n, nil
			}
			n := delivered
			delivered++
			if serial, _ := nextPayload(stanza); serial != first+n {
				return 0, fmt.Errorf("job %d should be delivered next", first+n)
			}
			r.iq(n, "set", "s0@"+users, func(b []byte) []byte {
				return cat(appendID(cat(b, "<retract node='", nd.name, "'><item id='"), first+n), "'/></retract>")
			})
			return n, checkItemID(stanza, first+n)
		},
	}
}

// crowd is many nodes that keep one item each. Its loads go from node to node.
type crowd struct {
	nodes, published int
	latest           []entry // by node; nil for a crowd without end
}

func newCrowd(nodes int) *crowd { return &crowd{nodes: nodes, latest: make([]entry, nodes)} }

func (c *crowd) name(b []byte, serial int) []byte { return appendID(b, serial%c.nodes) }

// publish adds items with new ids. Its first pass creates the nodes.
func (c *crowd) publish() load {
	first := c.published
	return load{
		window: inFlight,
		start: func(r *run, n int) {
			c.published++
			r.iq(n, "set", owner, func(b []byte) []byte {
				b = c.name(cat(b, "<publish node='"), first+n)
				b = cat(appendItem(cat(b, "'>"), first+n), "</publish>")
				if first+n < c.nodes {
					b = cat(form(cat(b, "<publish-options>"), "publish-options", "pubsub#max_items", "1"), "</publish-options>")
				}
				return b
			})
		},
		result: func(n int, stanza []byte) error {
			if c.latest != nil {
				e := &c.latest[(first+n)%c.nodes]
				*e = entry{}
				if _, err := e.learn(stanza); err != nil {
					return err
				}
			}
			return checkItemID(stanza, first+n)
		},
	}
}

// compareAndPublish rewrites each node's item, quoting its current value.
func (c *crowd) compareAndPublish() load {
	first := c.published
	return load{
		window: inFlight,
		start: func(r *run, n int) {
			c.published++
			r.iq(n, "set", owner, func(b []byte) []byte {
				return c.latest[(first+n)%c.nodes].rewrite(c.name(cat(b, "<publish node='"), first+n), first+n)
			})
		},
		result: func(n int, stanza []byte) error {
			_, err := c.latest[(first+n)%c.nodes].learn(stanza)
			return err
		},
	}
}

// fetch asks each node for its last 20 items, which are one.
func (c *crowd) fetch() load {
	serial := func(n int) int { return c.published - c.nodes + n%c.nodes }
	return load{
		window: inFlight,
		start: func(r *run, n int) {
			r.iq(n, "get", "reader@"+users, func(b []byte) []byte {
				return cat(c.name(cat(b, "<items node='"), serial(n)), "' max_items='20'/>")
			})
		},
		result: func(n int, stanza []byte) error {
			if got, rest := nextPayload(stanza); got != serial(n) || after(rest, "<title>") != nil {
				return fmt.Errorf("the one payload should be %d", serial(n))
			}
			return nil
		},
	}
}
