package gosrc_test

import (
	"context"
	"io"
	"net"
	"os"
	"strconv"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/gosrc"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// rig is a running component whose connections are pipes, in virtual time.
type rig struct {
	*gosrc.Component
	t       *testing.T
	dials   chan net.Conn // a nil refuses the dial
	losses  chan error
	handled chan wire.Stanza
	ended   <-chan error
}

func withRig(t *testing.T, test func(*testing.T, *rig)) {
	synctest.Test(t, func(t *testing.T) {
		r := &rig{t: t, dials: make(chan net.Conn), losses: make(chan error, 100), handled: make(chan wire.Stanza)}
		r.Component = gosrc.NewComponent(gosrc.ComponentConfig{
			Domain: domain, Secret: secret, Limits: wire.Limits{Size: 4096, Depth: 8},
			Dial: r.dial,
			OnState: func(err error) {
				if err != nil {
					r.losses <- err
				}
			},
		})
		r.ended = background(func() error { return r.Run(t.Context(), r.handle) })
		test(t, r)
	})
}

func (r *rig) dial(ctx context.Context, _, _ string) (net.Conn, error) {
	select {
	case conn := <-r.dials:
		if conn == nil {
			return nil, net.ErrClosed
		}
		return conn, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

func (r *rig) handle(ctx context.Context, s wire.Stanza) error {
	if s.ID == "refused" {
		return io.ErrClosedPipe
	}
	select {
	case r.handled <- s:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (r *rig) accept() *script {
	ours, theirs := net.Pipe()
	r.dials <- theirs
	server := newScript(r.t, ours)
	require.NoError(r.t, ours.SetDeadline(time.Time{}))
	return server
}

func (r *rig) connect(then string) *script {
	server := r.accept()
	server.admitComponent(then)
	synctest.Wait()
	return server
}

func (r *rig) send(stanzas ...wire.Stanza) <-chan error {
	return background(func() error { return r.Send(r.t.Context(), stanzas) })
}

var note = wire.Stanza{Kind: wire.Message, ID: "note"}

func TestComponentPassesStanzasUnaltered(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		server := r.connect("<presence from='Bot@Example.TEST'><priority>x</priority></presence>")
		assert.Equal(t, "bot@example.test", (<-r.handled).From.String())
		for _, child := range mangled {
			for _, b := range []byte("<iq type='set' id='1'>" + child + "</iq>") {
				server.say(string([]byte{b}))
			}
			request := <-r.handled
			r.send(request.Result(request.Payload...))
			requireSame(t, child, server.stanza().First())
		}
	})
}

func TestComponentAnswersWhatItRejectsAndLives(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		server := r.connect("")
		for text, want := range map[string]wire.Condition{
			"<iq type='set' id='1'><a>" + strings.Repeat("x", 100_000) + "</a></iq>":                  wire.PolicyViolation,
			"<iq type='set' id='1'>" + strings.Repeat("<a>", 9) + strings.Repeat("</a>", 9) + "</iq>": wire.PolicyViolation,
			"<iq type='set' id='1' from='@'><a/></iq>":                                                wire.JIDMalformed,
			"<iq type='put' id='1'><a/></iq>":                                                         wire.BadRequest,
			"<iq type='set' id='refused'><a/></iq>":                                                   wire.ServiceUnavailable,
		} {
			server.say(text)
			assert.NotNil(t, server.element().Child("jabber:component:accept", "error").Child(wire.NSStanzas, string(want)), want)
		}
		server.say("<iq type='error' id='1' from='@'/><unknown/>" + note.String())
		assert.Equal(t, note, <-r.handled)
		assert.Empty(t, r.losses)
	})
}

func TestComponentWritesABatchAtOnceAndInOrder(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		server := r.connect("")
		batch := make([]wire.Stanza, 30_000)
		for i := range batch {
			batch[i] = wire.Stanza{Kind: wire.Message, ID: strconv.Itoa(i)}
		}
		sent := r.send(batch[:100]...)
		first := make([]byte, 1<<16)
		n, err := server.Read(first) // a pipe never joins writes
		require.NoError(t, err)
		assert.Equal(t, 100, strings.Count(string(first[:n]), "<message"))
		require.NoError(t, <-sent)

		sent = r.send(batch...)
		for _, want := range batch {
			require.Equal(t, want.ID, server.element().Attr("id"))
		}
		require.NoError(t, <-sent)
	})
}

func TestComponentRetriesSoonAndThenBacksOff(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		for range 2 {
			var gaps []time.Duration
			r.dials <- nil
			for range 20 {
				began := time.Now()
				r.dials <- nil
				gaps = append(gaps, time.Since(began))
			}
			assert.Less(t, gaps[0], time.Second)
			assert.InDelta(t, 8, gaps[19].Seconds(), 2)

			sent := r.send(note) // waits for the connection
			server := r.accept()
			server.admitComponent("")
			assert.Equal(t, note, server.stanza())
			require.NoError(t, <-sent)
			assert.True(t, r.Connected())
			server.Close()
			synctest.Wait()
			assert.False(t, r.Connected())
		}
	})
}

func TestComponentGivesUpOnlyOnItsFirstRefusal(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		server := r.accept()
		server.open("jabber:component:accept", "")
		server.element()
		server.say(streamError("not-authorized"))
		var refusal *gosrc.StreamError
		require.ErrorAs(t, <-r.ended, &refusal)
		assert.Equal(t, "not-authorized", refusal.Condition)
		require.ErrorIs(t, <-r.send(note), client.ErrDisconnected)
	})
	withRig(t, func(t *testing.T, r *rig) {
		r.connect(streamError("system-shutdown"))
		require.ErrorContains(t, <-r.losses, "system-shutdown")
		server := r.accept()
		server.open("jabber:component:accept", streamError("host-unknown"))
		server.element()
		require.ErrorContains(t, <-r.losses, "host-unknown")
		r.connect("")
		assert.True(t, r.Connected())
	})
}

func TestComponentNoticesADeadServer(t *testing.T) {
	t.Run("silent", func(t *testing.T) {
		withRig(t, func(t *testing.T, r *rig) {
			server, began := r.connect(""), time.Now()
			_, _ = io.Copy(io.Discard, server)
			require.ErrorContains(t, <-r.losses, "silent")
			assert.InDelta(t, 30, time.Since(began).Seconds(), 1)
		})
	})
	t.Run("not reading", func(t *testing.T) {
		withRig(t, func(t *testing.T, r *rig) {
			r.connect(note.String()) // the handler blocks, as it does under backpressure
			require.ErrorIs(t, <-r.send(note), os.ErrDeadlineExceeded)
			require.ErrorIs(t, <-r.losses, os.ErrDeadlineExceeded)
		})
	})
	t.Run("mute from the start", func(t *testing.T) {
		withRig(t, func(t *testing.T, r *rig) {
			_, _ = io.Copy(io.Discard, r.accept())
			require.ErrorContains(t, <-r.losses, "handshake")
		})
	})
	t.Run("but not in an idle server or a slow handler", func(t *testing.T) {
		withRig(t, func(t *testing.T, r *rig) {
			server := r.connect(note.String())
			time.Sleep(time.Hour)
			<-r.handled
			for range 100 {
				probe := server.stanza()
				require.Equal(t, domain, probe.To.Domain())
				server.say(probe.String())
			}
			assert.Empty(t, r.losses)
		})
	})
}

func TestComponentOutlastsAServerThatWritesBeforeItReads(t *testing.T) {
	withRig(t, func(t *testing.T, r *rig) {
		server := r.connect(note.String()) // the handler blocks, as it does until its output has left
		sent := r.send(note)
		const burst = 5000
		for i := range burst {
			server.say("<message id='" + strconv.Itoa(i) + "'/>")
		}
		assert.Equal(t, note, server.stanza())
		require.NoError(t, <-sent)
		assert.Equal(t, note, <-r.handled)
		for i := range burst {
			require.Equal(t, strconv.Itoa(i), (<-r.handled).ID)
		}
		assert.Empty(t, r.losses)
	})
}

func TestComponentDoesNotRepeatAnIDThatCouldPassTheServersLimit(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		ours, theirs := net.Pipe()
		c := gosrc.NewComponent(gosrc.ComponentConfig{
			Domain: domain, Secret: secret,
			Dial: func(context.Context, string, string) (net.Conn, error) { return theirs, nil },
		})
		background(func() error {
			return c.Run(t.Context(), func(context.Context, wire.Stanza) error { return io.ErrClosedPipe })
		})
		server := newScript(t, ours)
		server.admitComponent("<iq type='get' id='" + strings.Repeat("x", 512<<10-32) + "'/><iq type='get' id='short'/>")
		assert.Equal(t, "short", server.stanza().ID)
	})
}

func TestShutdown(t *testing.T) {
	t.Run("drains and then closes the stream", func(t *testing.T) {
		withRig(t, func(t *testing.T, r *rig) {
			server := r.connect("")
			stopped := background(func() error {
				return r.Shutdown(t.Context(), func(context.Context) error { return <-r.send(note) })
			})
			assert.Equal(t, note, server.stanza())
			_, err := server.reader.Next()
			require.ErrorIs(t, err, io.EOF)
			server.say("</stream:stream>")
			require.NoError(t, <-stopped)
			require.NoError(t, <-r.ended)
		})
	})
	t.Run("does not wait for a connection", func(t *testing.T) {
		withRig(t, func(t *testing.T, r *rig) {
			sent, began := r.send(note), time.Now()
			synctest.Wait()
			err := r.Shutdown(t.Context(), func(context.Context) error { return <-sent })
			require.ErrorIs(t, err, client.ErrDisconnected)
			require.NoError(t, <-r.ended)
			assert.Zero(t, time.Since(began))
		})
	})
	t.Run("cuts a stuck connection in time", func(t *testing.T) {
		withRig(t, func(t *testing.T, r *rig) {
			r.connect("")
			sent, began := r.send(note), time.Now()
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			require.Error(t, r.Shutdown(ctx, func(context.Context) error { return <-sent }))
			require.NoError(t, <-r.ended)
			assert.Equal(t, time.Second, time.Since(began))
		})
	})
}

// sink is a connection that admits a component and then discards what it writes.
type sink struct{ net.Conn }

func (sink) Write(p []byte) (int, error) { return len(p), nil }

func BenchmarkComponentSend(b *testing.B) {
	ours, theirs := net.Pipe()
	defer ours.Close()
	c := gosrc.NewComponent(gosrc.ComponentConfig{
		Domain: domain, Timeout: time.Hour,
		Dial: func(context.Context, string, string) (net.Conn, error) { return sink{theirs}, nil },
	})
	background(func() error { return c.Run(b.Context(), nil) })
	_, err := io.WriteString(ours, "<stream xmlns='http://etherx.jabber.org/streams'><handshake/>")
	require.NoError(b, err)

	body := []wire.Content{wire.MustParse(mangled[0]).Raw()}
	batch := make([]wire.Stanza, 1000)
	for i := range batch {
		batch[i] = wire.Stanza{Kind: wire.Message, Type: wire.TypeHeadline, From: domain, To: wire.MustParseJID("reader@example.test"), Payload: body}
	}
	b.ReportAllocs()
	for b.Loop() {
		require.NoError(b, c.Send(b.Context(), batch))
	}
	b.ReportMetric(float64(b.N*len(batch))/b.Elapsed().Seconds(), "stanzas/s")
}
