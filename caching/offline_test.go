package caching_test

import (
	"testing"

	"github.com/stretchr/testify/assert"

	"github.com/pubsubx/pubsubx/pubsub/client"
)

func TestNoCopyIsUsedWhileOffline(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.create(alwaysNotify)
		w.publish("a=1")
		r := w.reader("reader")
		assert.Equal(t, "a=1", r.all())
		r.hits("a=1")

		r.link.Disconnect()
		w.publish("a=2")
		assert.Contains(t, r.all(), client.ErrDisconnected.Error())
		r.link.Reconnect()
		assert.Equal(t, "a=2", r.all())
	})
}

func TestNoCopyOfAnOfflineUserIsShared(t *testing.T) {
	inWorld(t, func(t *testing.T, w *world) {
		w.create(alwaysNotify)
		w.publish("a=1", "b=1")
		first, second := w.reader("first"), w.reader("second")
		assert.Equal(t, "a=1 b=1", first.all())

		first.link.Disconnect()
		w.must(w.owner.Retract(t.Context(), "a")) // of which neither hears
		assert.Equal(t, "item-not-found", second.one("a"))
		assert.Equal(t, "b=1", second.all())
		second.hits("b=1")
	})
}
