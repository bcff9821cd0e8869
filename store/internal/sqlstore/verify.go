package sqlstore

import (
	"fmt"
	"strings"
)

// VerifyPages has SQLite look at its file's pages and indexes.
func (t *Tx) VerifyPages(found func(what string)) error {
	return t.query(`PRAGMA integrity_check(1000)`, func(r Row) error {
		for line := range strings.SplitSeq(r.String(0), "\n") {
			if line != "ok" && !strings.HasPrefix(line, "***") {
				found("the file: " + line)
			}
		}
		return nil
	})
}

// Verify reports the rows that no node's key leads to.
func (t *Tx) Verify(found func(what string)) error {
	if _, err := Epoch(t); err != nil && t.err == nil {
		found(err.Error())
	}
	_ = t.query(`SELECT service, name, revision FROM pubsubx_nodes`, func(r Row) error {
		if key, err := scanKey(r); err != nil || key.Service.String() != r.String(0) || key.Service.IsZero() && key.Node != "" {
			found(fmt.Sprintf("node %q has the damaged address %q", r.String(1), r.String(0)))
		} else if r.Int(2) < 0 {
			found(fmt.Sprintf("node %q of %s has no revision", key.Node, key.Service))
		}
		return nil
	})
	// Node 0 is for a store's own use.
	const orphans = ` t WHERE node <> 0 AND NOT EXISTS (SELECT 1 FROM pubsubx_nodes n WHERE n.id = t.node) GROUP BY node`
	for _, table := range []string{"items", "records"} {
		_ = t.query(`SELECT node, count(*) FROM pubsubx_`+table+orphans, func(r Row) error {
			found(fmt.Sprintf("%d %s belong to the node with the id %d, which is missing", r.Int(1), table, r.Int(0)))
			return nil
		})
	}
	return t.err
}
