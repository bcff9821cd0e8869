package chaos

import (
	"context"
	"log/slog"
	"math/rand/v2"
	"sync/atomic"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/proxy"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// loginPieces is about how many pieces a login with STARTTLS and SCRAM takes.
	loginPieces = 17
	// workPieces bounds how many more pass before a connection is struck.
	workPieces = 150
	// silence is how long a bot bears a stall.
	silence = time.Second
)

var (
	service = wire.MustParseJID(testenv.ProsodyComponent)
	discard = slog.New(slog.DiscardHandler)
)

// blow is the fate of one connection.
type blow struct {
	piece int
	fault proxy.Fault
}

// rig is the servers, and the network between them and the bots.
type rig struct {
	t       *testing.T
	cert    *testenv.Certificate
	prosody *testenv.Prosody
	pubsubd *testenv.Pubsubd
	proxies []*proxy.Proxy

	// deck holds every fault at every step of the login, so that a long run deals all.
	deck             []blow
	logins, working  atomic.Int64 // the blows dealt to each
	servers, daemons int          // the restarts
}

func newRig(t *testing.T) *rig {
	r := &rig{t: t, cert: testenv.NewCertificate(t, nil, testenv.ProsodyHost)}
	r.prosody = testenv.StartProsody(t, testenv.ProsodyConfig{Certificate: r.cert})
	r.pubsubd = r.prosody.Pubsubd(t)
	for piece := range loginPieces {
		for _, fault := range proxy.Faults {
			r.deck = append(r.deck, blow{piece, fault})
		}
	}
	random(0).Shuffle(len(r.deck), func(i, j int) { r.deck[i], r.deck[j] = r.deck[j], r.deck[i] })
	return r
}

func random(stream int) *rand.Rand { return rand.New(rand.NewPCG(*seed, uint64(stream))) }

func (r *rig) dial(server, resource string, options ...gosrc.DialOption) *client.Client {
	ctx, cancel := context.WithTimeout(r.t.Context(), time.Minute)
	defer cancel()
	c, err := gosrc.Dial(ctx, r.prosody.Account(r.t, "bot")+"/"+resource, testenv.ProsodyPassword,
		append(options, gosrc.WithServer(server), gosrc.WithCertificate(r.cert.PEM), gosrc.WithLogger(discard), gosrc.KeepTrying())...)
	require.NoError(r.t, err)
	r.t.Cleanup(c.Close)
	return c
}

// bot logs in through a proxy of its own.
func (r *rig) bot(resource string) *client.Client {
	p := proxy.Start(r.t, r.prosody.ClientAddr)
	r.proxies = append(r.proxies, p)
	return r.dial(p.Addr, resource, gosrc.WithTimeout(silence))
}

// storm strikes each connection, in turn during its login and during its work, and
// restarts the servers, for a while and until each of these has happened.
func (r *rig) storm(length time.Duration) {
	var dealt atomic.Int64
	for i, p := range r.proxies {
		dice, fates := random(i+2), map[int]blow{}
		p.SetRule(func(piece proxy.Piece) proxy.Fault {
			fate, known := fates[piece.Conn]
			if !known {
				fate = blow{piece.Index + loginPieces + dice.IntN(workPieces), proxy.Faults[dice.IntN(len(proxy.Faults))]}
				if len(fates)%2 == 1 {
					fate = r.deck[int(dealt.Add(1))%len(r.deck)]
				}
				fates[piece.Conn] = fate
			}
			switch {
			case piece.Index != fate.piece:
				return proxy.None
			case piece.Index < loginPieces:
				r.logins.Add(1)
			default:
				r.working.Add(1)
			}
			return fate.fault
		})
	}
	dice := random(1)
	stop := func(p *testenv.Process) {
		if dice.IntN(2) == 0 {
			p.Kill()
		} else {
			p.Terminate(r.t)
		}
	}
	gap := min(length/3, 8*time.Second)
	for end := time.Now().Add(length); r.servers == 0 || r.logins.Load() == 0 || r.working.Load() == 0 || time.Now().Before(end); {
		time.Sleep(gap/2 + time.Duration(dice.Int64N(int64(gap))))
		if r.daemons > r.servers {
			stop(r.prosody.Process)
			r.prosody.Start(r.t)
			r.servers++
		} else {
			stop(r.pubsubd.Process)
			r.pubsubd.Start(r.t)
			r.daemons++
		}
	}
	for _, p := range r.proxies {
		p.SetRule(nil)
	}
	r.t.Logf("seed %d: %d logins and %d working connections struck; Prosody restarted %d times and pubsubd %d",
		*seed, r.logins.Load(), r.working.Load(), r.servers, r.daemons)
}
