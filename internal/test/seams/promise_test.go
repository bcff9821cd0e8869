package seams

import "testing"

// TestNothingPromisedIsLost holds the service to the model after every stanza. The rules are
// the calls of [world.require].
func TestNothingPromisedIsLost(t *testing.T) {
	explore(t, property{histories: 400, check: func(_ *testing.T, _ string, w *world) *violation { return w.broken }})
}
