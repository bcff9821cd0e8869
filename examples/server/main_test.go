package main

import (
	"bufio"
	"context"
	"io"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"golang.org/x/sync/errgroup"
	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/cap"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// startProgram runs the program on a free port until stop is called or the test ends.
func startProgram(t *testing.T, args ...string) (addr string, stop func()) {
	t.Helper()
	ctx, cancel := context.WithCancel(context.WithoutCancel(t.Context()))
	r, w := io.Pipe()
	done := make(chan error, 1)
	go func() {
		err := run(ctx, append(args, "-listen", "127.0.0.1:0"), w, t.Output())
		w.CloseWithError(err)
		done <- err
	}()
	stop = sync.OnceFunc(func() {
		cancel()
		assert.NoError(t, <-done)
	})
	t.Cleanup(stop)
	line, err := bufio.NewReader(r).ReadString('\n')
	require.NoError(t, err)
	return strings.TrimSpace(strings.TrimPrefix(line, "Listening on ")), stop
}

func TestBadArguments(t *testing.T) {
	for want, args := range map[string][]string{
		"not a loopback address": {"-listen", ":0"},
		"unexpected argument":    {"now"},
		"sqlite:":                {"-store", "floppy:a"},
		"need a password":        {"-listen", "127.0.0.1:0", "-password", ""},
	} {
		require.ErrorContains(t, run(t.Context(), args, io.Discard, io.Discard), want)
	}
}

func TestTwoDevicesEditOnePersonalList(t *testing.T) {
	const ns = "urn:example:shopping"
	ctx, store := t.Context(), "sqlite:"+filepath.Join(t.TempDir(), "pubsub.db")
	addr, stop := startProgram(t, "-store", store)
	login := func(jid string) *testenv.Bot { return testenv.ConnectBot(t, addr, jid, "secret", xmpp.NewRouter()) }

	// Both devices read before either writes, starting when not even the node exists.
	var bothRead sync.WaitGroup
	var devices errgroup.Group
	var want []string
	bothRead.Add(2)
	for _, device := range []string{"phone", "laptop"} {
		bot := login("alice@localhost/" + device)
		haveRead := sync.OnceFunc(func() { bothRead.Done(); bothRead.Wait() })
		var entries []string
		for i := range 10 {
			entries = append(entries, device+strconv.Itoa(i))
		}
		want = append(want, entries...)
		devices.Go(func() error {
			defer bot.Disconnect()
			defer haveRead()
			for _, entry := range entries {
				_, err := cap.Update(ctx, bot.Node(wire.JID{}, ns), "current", func(list *wire.Element) (*wire.Element, error) {
					if haveRead(); list == nil {
						list = wire.New(ns, "list")
					}
					return list.Add(wire.New(ns, "entry").Add(wire.Text(entry))), nil
				})
				if err != nil {
					return err
				}
			}
			return nil
		})
	}
	require.NoError(t, devices.Wait())

	stop()
	addr, _ = startProgram(t, "-store", store)
	item, err := login("alice@localhost/tablet").Node(wire.JID{}, ns).Item(ctx, "current")
	require.NoError(t, err)
	var got []string
	for entry := range item.Payload.Elements() {
		got = append(got, entry.Text())
	}
	assert.Equal(t, slices.Sorted(slices.Values(want)), slices.Sorted(slices.Values(got)))

	hers := login("bob@localhost/desk").Node(wire.MustParseJID("alice@localhost"), ns)
	_, err = cap.Publish(ctx, hers, client.Item{ID: "current", Payload: item.Payload}, cap.IfItem("guess"))
	require.ErrorIs(t, err, wire.Forbidden, "a stranger learns no value")
}

func TestSlixmppDoesPersonalEventing(t *testing.T) {
	const python = "/usr/bin/python3"
	testenv.Need(t, exec.Command(python, "-c", "import slixmpp").Run() == nil, "python3-slixmpp is not installed")
	addr, _ := startProgram(t, "-users", "alice,bob")
	script := exec.CommandContext(t.Context(), python, "testdata/pep_client.py", addr, "secret")
	var stderr strings.Builder
	script.Stderr = &stderr
	out, err := script.Output()
	require.NoError(t, err, "%s%s", out, &stderr)
	assert.Equal(t, `account is account/registered pubsub/pep
alice hears first from alice@localhost
bob is refused: not-authorized
bob hears first from alice@localhost
bob reads first
alice hears private from alice@localhost
bob is refused: not-allowed
alice hears second from alice@localhost
bob hears second from alice@localhost
bob hears second from alice@localhost
bob reads second
unread events: 0
`, string(out), stderr.String())
}
