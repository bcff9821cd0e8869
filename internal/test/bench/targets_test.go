package bench

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	secret = testenv.ProsodySecret
	domain = testenv.ProsodyComponent // pubsubd's
)

// The stores, as the tables name them.
const (
	memory   = "memory"
	sqlite   = "SQLite"
	postgres = "PostgreSQL"
)

// target is a running service and the driver's connection to it.
type target struct {
	name string
	conn *conn
	pid  int

	// Set for a pubsubd that the driver plays the server for.
	pubsubd  *testenv.Pubsubd
	listener net.Listener
}

func joined(t testing.TB, name, addr, service string, pid int) *target {
	c, err := join(addr, secret, service)
	require.NoError(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return &target{name: name, conn: c, pid: pid}
}

func startProsody(t testing.TB) *target {
	p := testenv.StartProsody(t, testenv.ProsodyConfig{
		Components: []string{users}, PubSub: true, Admins: []string{owner},
		Global: "storage = 'memory'\npubsub_max_items = 1000000\nstorage_archive_item_limit = 1000000",
	})
	return joined(t, "Prosody", p.ComponentAddr, testenv.ProsodyPubSub, p.PID())
}

func startEjabberd(t testing.TB) *target {
	e := testenv.StartEjabberd(t, testenv.EjabberdConfig{Components: []string{users}, PubSub: true})
	return joined(t, "ejabberd", e.ComponentAddr, testenv.EjabberdPubSub, e.PID())
}

// startBehindProsody makes the driver and pubsubd two components of one Prosody.
func startBehindProsody(t testing.TB) *target {
	p := testenv.StartProsody(t, testenv.ProsodyConfig{Components: []string{users, domain}})
	d := p.Pubsubd(t, "-store", "sqlite:pubsub.db", "-creators", users)
	return joined(t, "pubsubd, SQLite, behind Prosody", p.ComponentAddr, domain, d.PID())
}

// startPubsubd runs the real binary, with its defaults, on a new store.
func startPubsubd(t testing.TB, store string) *target {
	url := "memory:"
	switch store {
	case sqlite:
		url = "sqlite:pubsub.db"
	case postgres:
		url = testenv.StartPostgres(t, "fsync=on").URL()
	}
	l := listen(t)
	d := testenv.RunPubsubd(t, []string{"PUBSUBD_SECRET=" + secret},
		"-server", l.Addr().String(), "-domain", domain, "-creators", users, "-store", url)
	return &target{name: "pubsubd, " + store, conn: accepted(t, l), pid: d.PID(), pubsubd: d, listener: l}
}

// restart stops pubsubd, and returns the time from its new start to the end of l.
func (tg *target) restart(t testing.TB, l load) time.Duration {
	require.NoError(t, tg.conn.Close())
	tg.pubsubd.Terminate(t)
	began := time.Now()
	connected := make(chan error, 1)
	go func() {
		var err error
		tg.conn, err = accept(tg.listener, domain)
		connected <- err
	}()
	tg.pubsubd.Start(t)
	require.NoError(t, <-connected)
	tg.pid = tg.pubsubd.PID()
	tg.do(t, l)
	return time.Since(began)
}

// startInProcess runs what pubsubd runs, where this process can profile and weigh it.
func startInProcess(t testing.TB, url string) *target {
	extensions, err := daemon.ExtensionFlags(flag.NewFlagSet("", flag.PanicOnError))()
	require.NoError(t, err)
	l := listen(t)
	ctx, stop := context.WithCancel(context.WithoutCancel(t.Context()))
	ended := make(chan error, 1)
	go func() {
		ended <- daemon.Run(ctx, daemon.Config{
			Server: l.Addr().String(), Domain: wire.MustParseJID(domain), Secret: secret, Store: url,
			AnyoneCreates: true, Extensions: extensions, Limits: pubsub.DefaultLimits(),
			DrainTimeout: patience, Logger: slog.New(slog.DiscardHandler),
		})
	}()
	t.Cleanup(func() {
		stop()
		assert.NoError(t, <-ended)
	})
	return &target{name: url, conn: accepted(t, l), pid: os.Getpid()}
}

func listen(t testing.TB) net.Listener {
	l, err := net.ListenTCP("tcp", &net.TCPAddr{IP: net.IPv4(127, 0, 0, 1)})
	require.NoError(t, err)
	t.Cleanup(func() { _ = l.Close() })
	require.NoError(t, l.SetDeadline(time.Now().Add(time.Hour)))
	return l
}

func accepted(t testing.TB, l net.Listener) *conn {
	c, err := accept(l, domain)
	require.NoError(t, err)
	t.Cleanup(func() { _ = c.Close() })
	return c
}

// do runs loads that have a count, one after another.
func (tg *target) do(t testing.TB, loads ...load) {
	t.Helper()
	for _, l := range loads {
		require.NoError(t, complete(tg.conn, l), tg.name)
	}
}

// full makes a full node of pubsubd.
func (tg *target) full(t testing.TB, name string, size int) *node {
	nd := newNode(name, size)
	tg.do(t, nd.create(), nd.fill())
	return nd
}

// crowd makes nodes of one item.
func (tg *target) crowd(t testing.TB, nodes int) *crowd {
	c := newCrowd(nodes)
	tg.do(t, c.publish().with(1000, nodes))
	return c
}

// audience makes a node with subscribers, and publishes to them once.
func (tg *target) audience(t testing.TB, name string, subscribers int) *node {
	nd := newNode(name, 10)
	tg.do(t, nd.create(), nd.subscribe(subscribers), nd.publish().with(1, 1))
	return nd
}

// queue makes a queue with one worker, who may hold every job in flight.
func (tg *target) queue(t testing.TB) *node {
	nd := newNode("jobs", 1000)
	tg.do(t, nd.create("{urn:pubsubx:0}queue", "1"), nd.subscribe(1, "pubsub#queue_requests", fmt.Sprint(inFlight)))
	return nd
}

// cpuTime returns the processor time that a process has used, to 10 ms.
func cpuTime(t testing.TB, pid int) time.Duration {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	require.NoError(t, err)
	fields := strings.Fields(string(after(stat, ") ")))
	return time.Duration(number([]byte(fields[11]))+number([]byte(fields[12]))) * 10 * time.Millisecond
}

// stolenTime returns how long this machine's processors, if it is a virtual one, have
// waited for its host.
func stolenTime(t testing.TB) time.Duration {
	stat, err := os.ReadFile("/proc/stat")
	require.NoError(t, err)
	return time.Duration(number([]byte(strings.Fields(string(stat))[8]))) * 10 * time.Millisecond
}

// peakMemory returns the most bytes that the service's process has had resident.
func (tg *target) peakMemory(t testing.TB) int {
	status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", tg.pid))
	require.NoError(t, err)
	return number([]byte(strings.TrimSpace(string(after(status, "VmHWM:"))))) << 10
}
