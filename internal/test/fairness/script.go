// Package fairness has what greedy accounts do, within the default limits. Its tests count the
// work of each turn that this causes, and package bench times an ordinary account beside it.
package fairness

import (
	"fmt"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Case is one way to be greedy.
type Case struct {
	// Name is one word, and Title says what is done at the Full size.
	Name, Title string
	// Full is the size in the benchmark, or zero for a case that is not in it.
	Full int
	// Small is the lesser of the two sizes in the tests. Work that grew with it would exceed a turn.
	Small int
	// Turns is how many turns' worth of steps one write may take, where that is more than usual
	// because a request of the largest size must take effect at once.
	Turns int
	// Each is how many steps one write may take for each unit of size, where it still grows.
	Each int
	// BytesPerEntity is that limit, or zero for none.
	BytesPerEntity int64
	// Play prepares, calls [Script.Begin], and is greedy.
	Play func(s *Script, size int)
}

// Cases returns them all.
func Cases() []Case {
	return slices.Concat(coreCases(), seqCases(), queueCases(), gapCases())
}

// Driver connects a [Script] to a service.
type Driver interface {
	// Send sends a stanza, which is a request if it is to be answered.
	Send(stanza string, request bool)
	// Replies waits until every request is answered, and returns the answers since the last call.
	Replies() []string
	// Quiet waits until the service has stopped sending.
	Quiet()
	// Begin says that the preparations are over.
	Begin()
}

// Script plays a [Case]. It fails the test on an answer that it does not expect. Senders are
// given as a local part, perhaps with a resource.
type Script struct {
	Driver
	TB              testing.TB
	Domain, Service string

	sent, waiting int
}

// The accounts that most cases need.
const (
	owner    = "greedy"
	stranger = "stranger"
)

// window is how many requests are under way at once, outside a flood.
const window = 32

func (s *Script) jid(user string) string {
	local, resource, full := strings.Cut(user, "/")
	if !full {
		resource = "r"
	}
	return local + "@" + s.Domain + "/" + resource
}

func (s *Script) bare(user string) string { return user + "@" + s.Domain }

func (s *Script) request(typ, from, body string) {
	s.sent++
	s.waiting++
	s.Send(fmt.Sprintf("<iq type='%s' id='g%d' from='%s' to='%s'>%s</iq>", typ, s.sent, s.jid(from), s.Service, body), true)
}

func (s *Script) set(from, body string) { s.post(wire.TypeSet, from, body) }
func (s *Script) get(from, body string) { s.post(wire.TypeGet, from, body) }

func (s *Script) post(typ, from, body string) {
	if s.request(typ, from, body); s.waiting == window {
		s.Wait()
	}
}

// Wait waits until every request has succeeded.
func (s *Script) Wait() {
	s.waiting = 0
	for _, reply := range s.Replies() {
		if !succeeded(reply) {
			s.TB.Fatalf("a request failed: %.1000s", reply)
		}
	}
}

func succeeded(reply string) bool {
	tag, _, _ := strings.Cut(reply, ">")
	return strings.Contains(tag, "type='result'")
}

// Quiet waits until every request has succeeded, and what they caused has been sent.
func (s *Script) Quiet() {
	s.Wait()
	s.Driver.Quiet()
}

// Begin ends the preparations.
func (s *Script) Begin() {
	s.Quiet()
	s.Driver.Begin()
}

// ask returns the answer to a request, whatever it is.
func (s *Script) ask(typ, from, body string) string {
	s.Wait()
	s.request(typ, from, body)
	s.waiting = 0
	return s.Replies()[0]
}

// expect requires some text in the answer to a request.
func (s *Script) expect(typ, from, body, text string) {
	require.Contains(s.TB, s.ask(typ, from, body), text)
}

// await asks until the answer has some text.
func (s *Script) await(from, body, text string) {
	for deadline := time.Now().Add(5 * time.Minute); ; time.Sleep(50 * time.Millisecond) {
		reply := s.ask(wire.TypeGet, from, body)
		if strings.Contains(reply, text) {
			return
		}
		require.True(s.TB, succeeded(reply) && time.Now().Before(deadline), "no %s in %.1000s", text, reply)
	}
}

// flood sends requests without waiting for any. The service may say that they are too many.
func (s *Script) flood(n int, typ, from, body string) {
	for range n {
		s.request(typ, from, body)
	}
	s.waiting = 0
	for _, reply := range s.Replies() {
		require.True(s.TB, succeeded(reply) || strings.Contains(reply, "<resource-constraint"), "%.1000s", reply)
	}
}

func (s *Script) presence(from, attrs string) {
	s.Send(fmt.Sprintf("<presence from='%s' to='%s' %s/>", s.jid(from), s.Service, attrs), false)
}

// most is how many items or members a request may name.
const most = 1000

// inBatches calls send with the entries for 0 to n, joined, as many at a time as a request may have.
func inBatches(n int, entry func(i int) string, send func(entries string)) {
	for first := 0; first < n; first += most {
		send(join(first, min(first+most, n), entry))
	}
}

func join(from, to int, entry func(i int) string) string {
	var b strings.Builder
	for i := from; i < to; i++ {
		b.WriteString(entry(i))
	}
	return b.String()
}

func user(i int) string { return "u" + strconv.Itoa(i) }
