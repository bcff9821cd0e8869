package integration

import (
	"context"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	_ "github.com/pubsubx/pubsubx/internal/daemon" // so that a change to the binary voids cached results
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// serviceJID is where pubsubd serves.
var serviceJID = wire.MustParseJID(testenv.ProsodyComponent)

// stack is a Prosody with a pubsubd on SQLite behind it.
type stack struct {
	prosody *testenv.Prosody
	pubsubd *testenv.Pubsubd
}

// startStack makes the test parallel and starts both servers. The context ends
// well before the test would time out.
func startStack(t *testing.T, pubsubdArgs ...string) (context.Context, stack) {
	t.Helper()
	t.Parallel()
	prosody := testenv.StartProsody(t, testenv.ProsodyConfig{})
	s := stack{prosody, prosody.Pubsubd(t, pubsubdArgs...)}
	return testContext(t), s
}

func testContext(t *testing.T) context.Context {
	ctx, cancel := context.WithTimeout(t.Context(), 2*time.Minute)
	t.Cleanup(cancel)
	return ctx
}

// node logs a user in and returns its handle on a node.
func (s stack) node(t *testing.T, user, name string) *client.Node {
	t.Helper()
	return s.prosody.Login(t, user).Node(serviceJID, name)
}

func noteItem(id, text string) client.Item {
	return client.Item{ID: id, Payload: wire.New("urn:test", "note").Add(wire.Text(text))}
}

func storedIDs(ctx context.Context, t *testing.T, node *client.Node) (ids []string) {
	t.Helper()
	for item, err := range node.AllItems(ctx) {
		require.NoError(t, err)
		ids = append(ids, item.ID)
	}
	return ids
}

// awaitEvent skips events of other kinds.
func awaitEvent(ctx context.Context, t *testing.T, events *client.Events, kind client.EventKind) client.Event {
	t.Helper()
	for {
		event, err := events.Next(ctx)
		require.NoError(t, err, "waiting for a %s event", kind)
		if event.Kind == kind {
			return event
		}
	}
}
