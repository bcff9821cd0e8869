package testenv

import (
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"
	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
)

// redial is how long a bot waits before each attempt to log in again.
const redial = 50 * time.Millisecond

// Bot is a gosrc.io/xmpp client with a pubsub client attached. It logs in again
// whenever it loses its connection, until [Bot.Disconnect] or the end of its test.
type Bot struct {
	*client.Client
	// XMPP is the library's client.
	XMPP *xmpp.Client
	// Disconnect closes the stream for good. The pubsub client stays open, so what
	// uses it gets no chance to say goodbye.
	Disconnect func()
}

// Login logs in as "user" or "user/resource", creating the account if need be.
func (p *Prosody) Login(t testing.TB, name string) *client.Client {
	t.Helper()
	return p.Bot(t, name, xmpp.NewRouter()).Client
}

// Bot is [Prosody.Login] for a test that has routes or disconnects.
func (p *Prosody) Bot(t testing.TB, name string, router *xmpp.Router) *Bot {
	t.Helper()
	user, _, _ := strings.Cut(name, "/")
	return ConnectBot(t, p.ClientAddr, p.Account(t, user)+name[len(user):], ProsodyPassword, router)
}

// ConnectBot logs in to the server at addr, without TLS.
func ConnectBot(t testing.TB, addr, jid, password string, router *xmpp.Router) *Bot {
	t.Helper()
	lost := make(chan struct{}, 1)
	xc, err := xmpp.NewClient(&xmpp.Config{
		TransportConfiguration: xmpp.TransportConfiguration{Address: addr},
		Jid:                    jid,
		Credential:             xmpp.Password(password),
		Insecure:               true,
		ConnectTimeout:         2, // also how long the library lingers over a login that was cut short
	}, router, nil)
	require.NoError(t, err)
	OnLoss(xc, func(error) {
		select {
		case lost <- struct{}{}:
		default:
		}
	})
	c, err := gosrc.Attach(xc)
	require.NoError(t, err)
	t.Cleanup(c.Close)
	require.NoError(t, xc.Connect())

	stop := make(chan struct{})
	var keeper sync.WaitGroup
	keeper.Go(func() {
		var retry <-chan time.Time
		for {
			select {
			case <-stop:
				return
			case <-lost:
				retry = time.After(redial)
			case <-retry:
				if xc.Connect() != nil {
					retry = time.After(redial)
				}
			}
		}
	})
	bot := &Bot{Client: c, XMPP: xc, Disconnect: sync.OnceFunc(func() {
		close(stop)
		keeper.Wait()
		_ = xc.Disconnect() // the server may be gone already
	})}
	t.Cleanup(bot.Disconnect)
	return bot
}

// OnLoss takes over the handlers of xc, and calls lost when its connection has
// failed. The error handler alone comes too early to connect again: the library
// reads the old session after it.
func OnLoss(xc *xmpp.Client, lost func(error)) {
	var cause atomic.Pointer[error]
	xc.ErrorHandler = func(err error) { cause.Store(&err) }
	xc.SetHandler(ignoringEvent[xmpp.Event](func() {
		if err := cause.Swap(nil); err != nil {
			lost(*err)
		}
	}))
}

// ignoringEvent is generic because the library's Event holds a lock, which go vet
// would not let a handler take by value.
func ignoringEvent[Event any](f func()) func(Event) error {
	return func(Event) error {
		f()
		return nil
	}
}
