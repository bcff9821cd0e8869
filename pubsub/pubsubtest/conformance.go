package pubsubtest

import (
	"embed"
	"errors"
	"fmt"
	"io/fs"
	"maps"
	"slices"
	"testing"
	"testing/synctest"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Target is a pubsub service under test, seen as stanzas in and stanzas out.
// Only Open is required.
type Target struct {
	// Open starts or joins the service for one case, and ends it in t.Cleanup.
	// It returns the way in, and passes all that the service sends to deliver,
	// which never blocks and may be called from any goroutine. Cases use fresh
	// node names, so they can share one service.
	Open func(t *testing.T, deliver func(wire.Stanza)) (send func(wire.Stanza) error)

	// Service is the service's address; the default is pubsub.example.org.
	Service wire.JID

	// Domain is where the cases' users are; the default is example.org.
	// The user alice there must be allowed to create nodes.
	Domain wire.JID

	// VirtualTime runs each case, Open included, in a [synctest] bubble, where
	// waiting takes no time. It suits a service that uses no network.
	VirtualTime bool

	// Timeout is how long to wait for a stanza; the default is five seconds.
	Timeout time.Duration

	// Strict fails a case that would be skipped for want of a feature.
	Strict bool

	// Deviations lists the cases that are known to fail, by their titles, each
	// with its reason. It is an error if one of them does not fail.
	Deviations map[string]string
}

//go:embed testdata/core/*.txt
var coreSuite embed.FS

// Core returns the cases for XEP-0060 leaf nodes and XEP-0059 paging.
func Core() fs.FS { return coreSuite }

// Run plays every case in the suites' .txt files against the target, each as a
// subtest named by XEP, section and title. docs/testing.md describes the format.
func Run(t *testing.T, target Target, suites ...fs.FS) {
	t.Helper()
	cases, err := loadSuites(suites)
	if err != nil {
		t.Fatal(err)
	}
	for _, title := range slices.Sorted(maps.Keys(target.Deviations)) {
		if !slices.ContainsFunc(cases, func(c *transcript) bool { return c.title == title }) {
			t.Errorf("Deviations lists %q, but there is no such case", title)
		}
	}
	for _, c := range cases {
		t.Run(c.testName(), func(t *testing.T) {
			switch skip, err := target.judge(c.title, target.play(t, c)); {
			case err != nil:
				t.Fatal(err)
			case skip != "":
				t.Skip(skip)
			}
		})
	}
}

// Reasons not to play a case.
var (
	errLacking      = errors.New("the target lacks")
	errInapplicable = errors.New("the case is for a service without")
)

// judge turns what came of playing a case into a pass, a skip or a failure.
func (target Target) judge(title string, outcome error) (skip string, _ error) {
	lacking := errors.Is(outcome, errLacking)
	skipped := lacking || errors.Is(outcome, errInapplicable)
	reason, listed := target.Deviations[title]
	switch {
	case listed && (outcome == nil || skipped):
		return "", fmt.Errorf("listed as a deviation (%s), but it did not fail", reason)
	case listed:
		return fmt.Sprintf("known deviation: %s\n%v", reason, outcome), nil
	case skipped && (!lacking || !target.Strict):
		return outcome.Error(), nil
	}
	return "", outcome
}

// play opens the target and returns the case's first fault.
func (target Target) play(t *testing.T, c *transcript) (outcome error) {
	play := func(t *testing.T) {
		p := newPlayer(target)
		p.send = target.Open(t, p.inbox.deliver)
		outcome = p.play(c)
	}
	if target.VirtualTime {
		synctest.Test(t, play)
	} else {
		play(t)
	}
	return outcome
}
