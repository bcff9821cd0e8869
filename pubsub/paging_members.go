package pubsub

import (
	"encoding/base64"
	"sync"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// list answers a request for members with the entries that render makes of records;
// it may pass over some by returning nil. A list is paged forwards only.
func (s Space) list(req Request, q RecordQuery, render func(key, value string) *wire.Element) (*wire.Element, error) {
	set, err := wire.DecodePageRequest(req.Payload.Child(wire.NSRSM, "set"))
	if err != nil {
		return nil, err
	}
	limit, whole := unlimited, q
	if set != nil {
		after, err := base64.RawURLEncoding.DecodeString(set.After)
		if err != nil {
			return nil, errNoItem(set.After)
		}
		if set.Before != nil || set.Index != nil {
			return nil, refuse(wire.Cancel, wire.FeatureNotImplemented, "", "this list is paged with <after/> only")
		}
		q.From = max(q.From, string(after)+"\x00")
		if set.Max != nil {
			limit = *set.Max
		}
	}
	var entries []wire.Content
	var cursors []string
	room, cut := s.tx.Room(), false
	for key, value := range s.Scan(q) {
		if cut = len(entries) == limit || room < 0; cut {
			break
		}
		if el := render(key, value); el != nil {
			entries, cursors = append(entries, el), append(cursors, base64.RawURLEncoding.EncodeToString([]byte(key)))
			room -= el.RelayedSize() - len(el.Space) - len(" xmlns=''")
		}
	}
	count := sync.OnceValue(func() *int {
		if n := s.count(whole, render, maxCounted); n != nil {
			return n
		}
		name := req.Element.Space + " " + req.Element.Name + " " + whole.From
		return s.tx.longCount(name, set != nil && set.After != "", func() *int { return s.count(whole, render, maxSkipped) })
	})
	return s.tx.Fit(len(entries), func(n int) *wire.Element {
		verb := req.Element
		result := envelope(verb.Space, wire.New(verb.Space, verb.Name, "node", s.tx.batch.job.key.Node).Add(entries[:n]...))
		if cut || n < len(entries) || (n > 0 && set != nil) {
			page := wire.Page{Count: count()}
			if n > 0 {
				page.First, page.Last = cursors[0], cursors[n-1]
			}
			result.Add(page.Element())
		}
		return result
	})
}

// count returns the length of a list, or nil if it would take over most records to find.
func (s Space) count(q RecordQuery, render func(key, value string) *wire.Element, most int) *int {
	n := 0
	for key, value := range s.Scan(q) {
		if most--; most < 0 {
			return nil
		}
		if render(key, value) != nil {
			n++
		}
	}
	return &n
}
