package link_test

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/gap/internal/notice"
	"github.com/pubsubx/pubsubx/gap/internal/serial"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

type frame = link.Frame[string]

var bob = link.Ref{Service: wire.MustParseJID("pubsub.example.org"), Subscriber: wire.MustParseJID("bob@example.org/desk")}

// wordlist is a host with one topic, whose publishes are words. The nth has the revision
// n, and one that begins with a dot is hidden.
type wordlist struct {
	*link.Hub[string]

	mu            sync.Mutex
	words         []string
	floor         uint64 // history before it is gone
	ended, barred bool
	broken        bool
	notices       []notice.Notice
	sent          []wire.Stanza
}

// start runs a hub on which bob has the image of the topic "t".
func start(t *testing.T) *wordlist {
	w := &wordlist{words: []string{"a"}}
	w.Hub = link.NewHub(link.Config{
		Width: 16, Heartbeat: time.Second, Silence: time.Minute, History: 8, RepairRate: 100, Links: 2, LinksPerEntity: 1, TopicsPerLink: 1,
	}, w)
	ctx, cancel := context.WithCancel(t.Context())
	var running sync.WaitGroup
	running.Go(func() { w.Run(ctx, w) })
	t.Cleanup(func() { cancel(); running.Wait() })
	w.Follow(bob, 7, []link.Start[string]{link.Afresh[string]("t", nil)})
	require.Equal(t, "0:[a]", w.after(0))
	return w
}

func (w *wordlist) change(fn func()) {
	w.mu.Lock()
	fn()
	w.mu.Unlock()
	w.Changed(wire.JID{}, "")
}

func (w *wordlist) publish(words string) {
	w.change(func() { w.words = append(w.words, strings.Fields(words)...) })
}

// after lets time pass, and takes the frames sent so far.
func (w *wordlist) after(d time.Duration) string {
	time.Sleep(d)
	synctest.Wait()
	w.mu.Lock()
	defer w.mu.Unlock()
	var all []string
	for _, st := range w.sent {
		all = append(all, string(st.Payload[0].(wire.Text)))
	}
	w.sent = nil
	return strings.Join(all, " ")
}

func (*wordlist) Heartbeat(_ wire.JID, sum uint64) frame {
	return frame{Publish: fmt.Sprint("sum=", sum)}
}
func (*wordlist) Drop(wire.JID, string) frame { return frame{Publish: "drop"} }

func (*wordlist) Payload(_ uint64, frames []frame) wire.Content {
	var all []string
	for _, f := range frames {
		all = append(all, fmt.Sprint(f.Number, ":", f.Publish))
	}
	return wire.Text(strings.Join(all, " "))
}

func (w *wordlist) View(_ context.Context, _ wire.JID, read func(link.View[string])) error {
	w.mu.Lock()
	defer w.mu.Unlock()
	if read(w); w.broken {
		return errors.New("the store is down")
	}
	return nil
}

func (w *wordlist) Send(_ context.Context, st wire.Stanza) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.sent = append(w.sent, st)
}

func (*wordlist) Room() int                           { return 1 << 10 }
func (w *wordlist) Notices(uint64) []notice.Notice    { return w.notices }
func (w *wordlist) Revision() (uint64, bool)          { return uint64(len(w.words)), w.ended }
func (w *wordlist) Horizon() uint64                   { return w.floor }
func (w *wordlist) Repeats(seq uint64) bool           { return seq > w.floor }
func (*wordlist) Rebuilds() bool                      { return true }
func (w *wordlist) Stands(_ string, read uint64) bool { return read >= w.floor }

func (w *wordlist) Topic(string, wire.JID, uint64) link.Topic[string] {
	if w.barred {
		return nil
	}
	return w
}

func (w *wordlist) Again(seq uint64) (frame, bool) {
	return frame{Publish: w.words[seq-1], Seq: seq, Size: 1}, w.Repeats(seq)
}

func (w *wordlist) Next(after uint64, _ int) (link.Step[string], bool) {
	f, ok := w.Again(after + 1)
	return link.Step[string]{Frame: f, Shown: f.Publish[0] != '.', To: f.Seq}, ok
}

func (w *wordlist) Image(link.Place, bool) link.Part[string] {
	return link.Part[string]{Frame: frame{Publish: fmt.Sprint(w.words), Seq: uint64(len(w.words))}, Read: uint64(len(w.words))}
}

func TestALinkNumbersWhatIsShownAndBeatsWhenIdle(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := start(t)
		w.publish("b .c d .e")
		assert.Equal(t, "1:b 2:d 3:sum=4", w.after(time.Second))
		w.change(func() { w.words, w.barred = append(w.words, "f"), true })
		assert.Equal(t, "4:drop", w.after(time.Minute))
		assert.Empty(t, w.Topics(bob))
	})
}

func TestAnEndedTopicIsSentToItsEndAndThenDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := start(t)
		since, _ := w.Watched(bob, "t")
		assert.EqualValues(t, 1, since)
		followers := w.Followers()
		assert.Equal(t, []link.Follower{{Topic: "t", Subscriber: bob.Subscriber, Request: 7}}, followers[bob.Service])
		w.change(func() { w.words, w.ended = append(w.words, "b", ".c"), true })
		assert.Equal(t, "1:b 2:drop", w.after(0))
		_, watched := w.Watched(bob, "t")
		assert.False(t, watched)
		<-w.Departures()
		assert.Equal(t, followers, w.Departed())
	})
}

func TestALinkRepeatsWhatStands(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := start(t)
		w.publish("b c")
		w.after(0)
		repair, err := w.Recall(bob, []serial.Gap{{From: 0, To: 1}})
		require.NoError(t, err)
		w.Repeat(repair)
		assert.Equal(t, "0:[a] 1:b", w.after(0))

		w.change(func() { w.floor = 2 })
		stands, err := repair.Stands(func(string) (link.Topic[string], error) { return w, nil })
		require.NoError(t, err)
		assert.False(t, stands)
		w.Repeat(repair)
		assert.Empty(t, w.after(0))
	})
}

func TestALinkThatLosesItsPlaceSendsAnImage(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := start(t)
		w.change(func() { w.words, w.floor = []string{"a", "b", "c"}, 2 })
		assert.Equal(t, "1:[a b c]", w.after(0))
	})
}

func TestAFailedViewMovesNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := start(t)
		w.change(func() { w.broken = true })
		w.publish("b")
		assert.Empty(t, w.after(5*time.Second))
		w.change(func() { w.broken = false })
		assert.Equal(t, "1:b", w.after(0))
	})
}

func TestRepairIsPaced(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := start(t)
		w.publish(strings.Repeat("b ", 140))
		w.after(0)
		w.Follow(bob, 8, []link.Start[string]{link.Resume[string]("t", 1, 141)})
		first := strings.Count(w.after(0), "b")
		assert.InDelta(t, 50, first, 1)
		assert.Equal(t, 140-first, strings.Count(w.after(time.Second), "b"))
	})
}

func TestWhatClosesALink(t *testing.T) {
	for name, end := range map[string]func(*wordlist){
		"silence":     func(*wordlist) { time.Sleep(2 * time.Minute) },
		"unfollowing": func(w *wordlist) { w.Unfollow(bob.Service, bob.Subscriber, []string{"t"}) },
		"an error": func(w *wordlist) {
			w.Reply(wire.Stanza{Type: wire.TypeError, ID: "gap-7-1", From: bob.Subscriber, To: bob.Service})
		},
		"a notice": func(w *wordlist) {
			w.change(func() { w.notices = []notice.Notice{{Number: 8, Subscriber: bob.Subscriber}} })
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			w, phone := start(t), link.Ref{Service: bob.Service, Subscriber: wire.MustParseJID("bob@example.org/phone")}
			require.ErrorIs(t, w.Admit(phone, nil), wire.ResourceConstraint)
			end(w)
			w.after(0)
			assert.NoError(t, w.Admit(phone, nil), name)
		})
	}
}
