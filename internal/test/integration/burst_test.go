package integration

import (
	"fmt"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
)

// ejabberd does not read from a component while it waits to write to it, so a burst
// that fills the service's queue and both sockets could stall the two for good.
func TestABurstThroughEjabberdIsAnswered(t *testing.T) {
	t.Parallel()
	ejabberd := testenv.StartEjabberd(t, testenv.EjabberdConfig{Users: []string{"bot"}})
	pubsubd := testenv.RunPubsubd(t, []string{"PUBSUBD_SECRET=" + testenv.EjabberdSecret},
		"-server", ejabberd.ComponentAddr, "-domain", testenv.EjabberdComponent, "-store", "memory:")
	pubsubd.WaitLog(t, testenv.PubsubdConnected, 1)
	login := func(resource string) *client.Node {
		jid := "bot@" + testenv.EjabberdHost + "/" + resource
		return testenv.ConnectBot(t, ejabberd.ClientAddr, jid, testenv.EjabberdPassword, xmpp.NewRouter()).Node(serviceJID, "log")
	}
	ctx, node := testContext(t), login("writer")
	require.NoError(t, node.Create(ctx))
	for i := range 3 {
		_, err := login(fmt.Sprint("reader", i)).Subscribe(ctx)
		require.NoError(t, err)
	}

	item := noteItem("large", strings.Repeat("x", 100<<10))
	var publishes errgroup.Group
	for range 250 {
		publishes.Go(func() error {
			_, err := node.Publish(ctx, item)
			return err
		})
	}
	require.NoError(t, publishes.Wait())
	assert.Equal(t, 1, strings.Count(pubsubd.Log(), testenv.PubsubdConnected), "the connection lived")
}
