package postgres

import (
	"context"
	"fmt"

	"github.com/jackc/pgx/v5"
)

const (
	formatVersion = 1
	// schemaLock is the advisory lock under which the format is checked and created.
	schemaLock = 0x50534258 // "PSBX"
)

// schema is format 1. Text is kept as bytea, so that neither the database's encoding
// nor its collation has a say. Times are microseconds since 1970.
//
// The predicate of pubsubx_items_revision holds for every row. It hides that index
// from a search by id, for which the planner would take it as readily as the
// right one while most nodes are small, and then read a large node from end to end.
const schema = `
CREATE TABLE pubsubx_format (version integer NOT NULL);

CREATE TABLE pubsubx_nodes (
	id       bigint GENERATED ALWAYS AS IDENTITY (CACHE 256) PRIMARY KEY,
	service  bytea NOT NULL,
	name     bytea NOT NULL,
	revision bigint NOT NULL DEFAULT -1,
	items    bigint NOT NULL DEFAULT 0,
	due      bigint,
	data     bytea NOT NULL DEFAULT '',
	config   bytea NOT NULL DEFAULT '',
	UNIQUE (service, name)
) WITH (fillfactor = 70);
CREATE INDEX pubsubx_nodes_due ON pubsubx_nodes (due) WHERE due IS NOT NULL;

CREATE TABLE pubsubx_items (
	node      bigint NOT NULL,
	revision  bigint NOT NULL,
	published bigint NOT NULL,
	id        bytea NOT NULL,
	publisher bytea NOT NULL,
	label     bytea NOT NULL,
	payload   bytea NOT NULL,
	PRIMARY KEY (node, id)
) WITH (autovacuum_vacuum_scale_factor = 0.02);
CREATE INDEX pubsubx_items_revision ON pubsubx_items (node, revision) WHERE revision <> -1;

CREATE TABLE pubsubx_records (
	node  bigint NOT NULL,
	space bytea NOT NULL,
	key   bytea NOT NULL,
	value bytea NOT NULL,
	PRIMARY KEY (node, space, key)
) WITH (autovacuum_vacuum_scale_factor = 0.02);
`

// prepareSchema makes sure that the current schema holds a store of the current
// format, and returns the schema's name.
func (s *Store) prepareSchema(ctx context.Context) (name string, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.queryTimeout)
	defer cancel()
	db, err := s.acquire(ctx)
	if err != nil {
		return "", err
	}
	defer s.release(db)
	err = pgx.BeginTxFunc(ctx, db, pgx.TxOptions{IsoLevel: pgx.ReadCommitted}, func(tx pgx.Tx) error {
		if _, err := tx.Exec(ctx, `SELECT pg_advisory_xact_lock($1)`, schemaLock); err != nil {
			return err
		}
		const find = `SELECT coalesce(current_schema(), ''), count(*)
			FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace WHERE n.nspname = current_schema()
			AND c.relname IN ('pubsubx_format', 'pubsubx_nodes', 'pubsubx_items', 'pubsubx_records')`
		var tables int
		if err := tx.QueryRow(ctx, find).Scan(&name, &tables); err != nil {
			return err
		}
		if tables == 0 {
			_, err := tx.Exec(ctx, fmt.Sprintf(`%s INSERT INTO pubsubx_format VALUES (%d)`, schema, formatVersion))
			return err
		}

		var version int
		err := tx.QueryRow(ctx, `SELECT coalesce(max(version), 0) FROM pubsubx_format`).Scan(&version)
		switch {
		case err != nil && !hasCode(err, "42P01", "42703", "42804"): // no such table, column or type
			return err
		case version > formatVersion:
			return fmt.Errorf("%w (format %d; this one reads %d): upgrade, or restore a backup", ErrNewer, version, formatVersion)
		case version < 1 || tables != 4:
			return fmt.Errorf("schema %q has pubsubx_ tables, but is %w: name another database or search_path", name, ErrForeign)
		}
		return nil
	})
	return name, err
}
