package postgres

import (
	"context"
	"encoding/base64"
	"errors"
	"strings"
	"time"

	"github.com/cenkalti/backoff/v5"
	"github.com/jackc/pgx/v5"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// maxPayload is the most bytes that NOTIFY carries.
const maxPayload = 7999

// queueHints tells other instances of changed nodes. It follows the commit, in the
// same round trip: a transaction that notifies holds a lock on the whole server while
// it syncs, and a hint that is lost in between is made up for by polling.
func (s *Store) queueHints(c *conn, keys []pubsub.NodeKey) {
	if len(keys) > 0 {
		c.queue(`SELECT pg_notify('`+s.channel+`', payload) FROM unnest(?::text[]) AS payload`, encodeHints(s.instance, keys))
	}
}

// encodeHints returns payloads of words: the instance, then each key's service and
// node in base64.
func encodeHints(instance string, keys []pubsub.NodeKey) (payloads []string) {
	payload := []byte(instance)
	for _, k := range keys {
		words := " " + base64.StdEncoding.EncodeToString([]byte(k.Service.String())) +
			" " + base64.StdEncoding.EncodeToString([]byte(k.Node))
		if len(payload)+len(words) > maxPayload {
			payloads, payload = append(payloads, string(payload)), payload[:len(instance)]
		}
		payload = append(payload, words...)
	}
	return append(payloads, string(payload))
}

// decodeHints gives the zero key for what it cannot read.
func decodeHints(payload string) (instance string, keys []pubsub.NodeKey) {
	words := strings.Split(payload, " ")
	if len(words)%2 == 0 || len(words) == 1 {
		return "", []pubsub.NodeKey{{}}
	}
	for i := 1; i < len(words); i += 2 {
		service, serviceErr := base64.StdEncoding.DecodeString(words[i])
		node, nodeErr := base64.StdEncoding.DecodeString(words[i+1])
		jid, jidErr := wire.AsRouted.ParseJID(string(service))
		if errors.Join(serviceErr, nodeErr, jidErr) != nil {
			return words[0], []pubsub.NodeKey{{}}
		}
		keys = append(keys, pubsub.NodeKey{Service: jid, Node: string(node)})
	}
	return words[0], keys
}

// Watch implements [pubsub.Watcher] with LISTEN, on a connection of its own. It gives
// the zero key each time it has connected, and after each poll_interval in which
// anything was written on the server. It also returns when the Store is closed.
func (s *Store) Watch(ctx context.Context, changed func(pubsub.NodeKey)) {
	s.watching.RLock()
	defer s.watching.RUnlock()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	defer context.AfterFunc(s.closed, cancel)()

	retry := backoff.NewExponentialBackOff()
	retry.InitialInterval, retry.MaxInterval = 50*time.Millisecond, min(s.pollInterval, 2*time.Second)
	for ctx.Err() == nil {
		if s.listen(ctx, changed) {
			retry.Reset()
		} else if s.View(ctx, func(pubsub.StoreTx) error { return nil }) == nil {
			changed(pubsub.NodeKey{}) // the pool works, and others write, but there is no listening
		}
		select {
		case <-ctx.Done():
		case <-time.After(retry.NextBackOff()):
		}
	}
}

// listen serves one connection until it fails, and reports whether it ever worked.
func (s *Store) listen(ctx context.Context, changed func(pubsub.NodeKey)) (worked bool) {
	starting, cancel := context.WithTimeout(ctx, s.queryTimeout)
	defer cancel()
	db, err := pgx.ConnectConfig(starting, s.pool.Config().ConnConfig)
	if err != nil {
		return false
	}
	defer func() {
		closing, cancel := context.WithTimeout(context.WithoutCancel(ctx), time.Second)
		defer cancel()
		_ = db.Close(closing)
	}()
	if err := s.pool.Config().AfterConnect(starting, db); err != nil {
		return false
	}
	if _, err := db.Exec(starting, `LISTEN `+s.channel); err != nil {
		return false
	}
	// If this is another server, the new epoch need not wait for a request.
	_ = s.Update(starting, nil, func(pubsub.StoreTx) error { return nil })
	for seen := ""; ; worked = true {
		snapshot, err := s.poll(ctx, db)
		if err != nil {
			return worked
		}
		if snapshot != seen {
			seen = snapshot
			changed(pubsub.NodeKey{})
		}
		s.relay(ctx, db, changed)
		s.evictStalled(ctx, db)
	}
}

// poll returns a text that differs once any write has been committed. It also finds
// out a connection that has died in silence.
func (s *Store) poll(ctx context.Context, db *pgx.Conn) (snapshot string, err error) {
	ctx, cancel := context.WithTimeout(ctx, s.queryTimeout)
	defer cancel()
	err = db.QueryRow(ctx, `SELECT pg_current_snapshot()::text`).Scan(&snapshot)
	return snapshot, err
}

// relay passes hints on until it is time to poll, or the connection fails.
func (s *Store) relay(ctx context.Context, db *pgx.Conn, changed func(pubsub.NodeKey)) {
	ctx, cancel := context.WithTimeout(ctx, s.pollInterval)
	defer cancel()
	for {
		n, err := db.WaitForNotification(ctx)
		if err != nil {
			return
		}
		if instance, keys := decodeHints(n.Payload); instance != s.instance {
			for _, k := range keys {
				changed(k)
			}
		}
	}
}
