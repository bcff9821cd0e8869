package memory

import (
	"math"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

// recordKey is the node's prefix, the space's name, 0xfe and the record's key. With
// 0xff it sorts after the space's last record: a name is UTF-8, which has neither byte.
func (n *node) recordKey(space, key string) string { return string(n.records) + space + "\xfe" + key }

func (n *node) spaceEnd(space string) string { return string(n.records) + space + "\xff" }

func (n *node) Record(space, key string) (value string, ok bool, err error) {
	if !n.exists() {
		return "", false, nil
	}
	e, ok := n.tx.records.get(n.recordKey(space, key))
	return e.value, ok, nil
}

func (n *node) Records(space string, q pubsub.RecordQuery) (found []pubsub.Record, _ error) {
	if !n.exists() {
		return nil, nil
	}
	from, to := n.recordKey(space, q.From), n.spaceEnd(space)
	if q.To != "" {
		to = n.recordKey(space, q.To)
	}
	for e := range n.tx.records.scan(from, to, q.Reverse) {
		if len(found) >= q.Limit {
			break
		}
		found = append(found, pubsub.Record{Key: e.key[len(from)-len(q.From):], Value: e.value})
	}
	return found, nil
}

func (n *node) PutRecord(space string, r pubsub.Record) error {
	if err := n.mayPut(); err != nil {
		return err
	}
	n.tx.records.put(n.recordKey(space, r.Key), plain{}, r.Value)
	return nil
}

func (n *node) DeleteRecords(space, from, to string) error {
	if ok, err := n.mayDelete(); !ok {
		return err
	}
	if contract.Single(from, to) {
		n.tx.records.remove(n.recordKey(space, from))
		return nil
	}
	doomed, err := n.Records(space, pubsub.RecordQuery{From: from, To: to, Limit: math.MaxInt})
	for _, r := range doomed {
		n.tx.records.remove(n.recordKey(space, r.Key))
	}
	return err
}

// Spaces seeks from one space to the next.
func (n *node) Spaces() (names []string, _ error) {
	for from, more := string(n.records), n.exists(); more; {
		more = false
		for e := range n.tx.records.scan(from, n.records.end(), false) {
			name, _, _ := strings.Cut(e.key[len(n.records):], "\xfe")
			names, from, more = append(names, name), n.spaceEnd(name), true
			break
		}
	}
	slices.Sort(names)
	return names, nil
}
