//go:build unix

package reliability

import (
	"context"
	"errors"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/xmlgen"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/memory"
)

// tight are limits that short scripts can reach.
var tight = pubsub.Limits{
	PayloadSize: 4 << 10, ResultSize: 36 << 10, ItemsPerRequest: 40, NodesPerEntity: 8, SubscriptionsPerEntity: 8, Tombstones: 4,
}

// FuzzService plays scripts against a service with all five extensions.
func FuzzService(f *testing.F) {
	scripts := traffic(f)
	for _, script := range scripts {
		edits := digest(script)
		f.Add(script, edits[:12])
	}
	m := newMutator(scripts)
	f.Fuzz(func(t *testing.T, script string, edits []byte) {
		synctest.Test(t, func(t *testing.T) { play(t, m.mutate(script, edits)) })
	})
}

func play(t *testing.T, lines []string) {
	played := 0
	defer func() {
		if t.Failed() {
			t.Logf("the script:\n%s", strings.Join(lines[:played], "\n"))
		}
	}()
	db, out := memory.New(), newMailbox[wire.Stanza]()
	service := startService(t, db, out.put, pubsub.WithLimits(tight), pubsub.WithLogger(alarmLog(t)))
	for _, line := range lines {
		played++
		if wait, err := time.ParseDuration(line); err == nil {
			time.Sleep(min(wait, 5*time.Minute))
			require.False(t, slices.ContainsFunc(collect(t, out), isReply), "a reply to nothing")
			continue
		}
		st, err := wire.ParseStanza(line)
		if err != nil || st.From.IsZero() {
			continue
		}
		before := dump(t, db)
		require.NoError(t, service.Handle(t.Context(), st))
		if sent := collect(t, out); judgeReplies(t, st, sent) {
			require.Len(t, sent, 1, "a refused request causes nothing but its error")
			require.Equal(t, before, dump(t, db), "a refused request changes nothing")
		}
	}
}

// collect returns what the service sends before it comes to rest, read back from the bytes.
func collect(t *testing.T, out *mailbox[wire.Stanza]) (sent []wire.Stanza) {
	synctest.Wait()
	now, cancel := context.WithCancel(t.Context())
	cancel()
	for st, err := out.take(now); err == nil; st, err = out.take(now) {
		text := st.String()
		require.LessOrEqual(t, len(text), tight.ResultSize)
		_, independent := xmlgen.Infoset(text)
		st, err := wire.ParseStanza(text)
		require.NoError(t, errors.Join(independent, err), text)
		require.False(t, st.To.IsZero() || st.From.IsZero(), text)
		sent = append(sent, st)
	}
	return sent
}

func isReply(st wire.Stanza) bool {
	return st.Type == wire.TypeError || (st.Kind == wire.IQ && st.Type == wire.TypeResult)
}

func judgeReplies(t *testing.T, request wire.Stanza, sent []wire.Stanza) (refused bool) {
	replies := slices.DeleteFunc(slices.Clone(sent), func(st wire.Stanza) bool { return !isReply(st) })
	switch echo := request.Result().Size(); {
	case isReply(request):
		require.Empty(t, replies, "a reply to a reply")
	case request.Kind == wire.IQ && echo < tight.ResultSize-1024: // or else no reply can hold the id
		require.Len(t, replies, 1)
	default:
		require.LessOrEqual(t, len(replies), 1)
	}
	for _, reply := range replies {
		require.Equal(t, request.Kind, reply.Kind)
		require.Equal(t, request.ID, reply.ID)
		require.Equal(t, request.From, reply.To)
		if refusal := reply.Err(); refusal != nil {
			require.NotEqual(t, wire.InternalServerError, refusal.Condition, refusal.Text)
			return true
		}
	}
	return false
}
