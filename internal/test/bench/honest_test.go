package bench

import (
	"bytes"
	"net"
	"regexp"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
)

// spoiler passes on the service's stanzas, but rewrites the first that matches.
type spoiler struct {
	net.Conn
	service     *conn
	pattern     *regexp.Regexp
	replacement string
	spoilt      bool
}

func (s *spoiler) Read(p []byte) (int, error) {
	stanza, err := s.service.next()
	if at := s.pattern.FindSubmatchIndex(stanza); at != nil && !s.spoilt {
		s.spoilt, s.service.timeout = true, 300*time.Millisecond
		stanza = bytes.Join([][]byte{stanza[:at[0]], s.pattern.Expand(nil, []byte(s.replacement), stanza, at), stanza[at[1]:]}, nil)
	}
	return copy(p, stanza), err
}

func TestDriverAcceptsRightRepliesOnly(t *testing.T) {
	faults := map[string][]struct{ name, pattern, replacement string }{
		"publish": {
			{"an error", `type=.result.`, `type='error'`},
			{"another item", `<item id=.`, `${0}f`},
			{"a result twice", `^<iq.*`, `$0$0`},
			{"a result for no request", `id=.a`, `${0}999`},
			{"no result", `^<iq.*`, ` `},
			{"an event nobody subscribed to", `^<iq`, `<message to='s0@example.test'/>$0`},
		},
		"cap": {{"no new value", `cap-value=`, `other=`}},
		"fetch": {
			{"an item short", `<item .*?</item>`, ``},
			{"an item too many", `<item .*?</item>`, `$0$0`},
			{"an old item", `<title>\d+`, `<title>00000001`},
			{"a changed payload", `fox`, `cat`},
		},
		"notify100": {
			{"a lost event", `^<message.*`, ` `},
			{"an event twice", `^<message.*`, `$0$0`},
			{"the wrong subscriber", `to=(.)s1@`, `to=${1}s2@`},
			{"a changed payload", `fox`, `cat`},
		},
		"spread-publish": {{"another item", `<item id=.`, `${0}f`}},
		"spread-cap":     {{"another item", `item-id=.`, `${0}f`}},
		"spread-fetch":   {{"an old item", `<title>\d+`, `<title>99999999`}, {"an item too many", `<item .*?</item>`, `$0$0`}},
		"queue": {
			{"another job accepted", `^(<iq.*<item id=.)`, `${1}f`},
			{"a job twice", `^<message.*<title>.*`, `$0$0`},
			{"no confirmation", `^<message.*<retract.*`, ` `},
			{"another job deleted", `<retract id=.`, `${0}f`},
		},
	}
	for _, path := range hotPaths {
		t.Run(path.name, func(t *testing.T) {
			t.Parallel()
			tg := startInProcess(t, "memory:")
			newLoad := path.setup(t, tg)
			for range 2 {
				samples, err := drive(tg.conn, 0, newLoad().with(inFlight, 100))
				require.NoError(t, err)
				require.Equal(t, 100, samples[0].ops)
			}
		})
		for _, fault := range faults[path.name] {
			t.Run(path.name+"/"+fault.name, func(t *testing.T) {
				t.Parallel()
				tg := startInProcess(t, "memory:")
				l := path.setup(t, tg)().with(inFlight, 100)
				s := &spoiler{Conn: tg.conn.Conn, service: tg.conn, pattern: regexp.MustCompile(fault.pattern), replacement: fault.replacement}
				_, err := drive(newConn(s, domain), 0, l)
				require.True(t, s.spoilt, "nothing matched")
				require.Error(t, err)
			})
		}
	}
}
