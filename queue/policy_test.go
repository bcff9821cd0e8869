package queue_test

import (
	"errors"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/queue"
)

// byName is a node on which an account's name says what it is.
type byName struct{ err error }

func (m byName) Subscribed(j wire.JID) (bool, error) { return j.Local() == "subscriber", m.err }
func (m byName) Owner(j wire.JID) (bool, error)      { return j.Local() == "owner", m.err }

func TestJudge(t *testing.T) {
	jid := func(user string) wire.JID { return wire.MustParseJID(user + "@example.org/x") }
	var p queue.Policy
	now := time.Now()
	free := p.Release(p.Grant(queue.Lock{}, jid("former"), now), now)
	locked := p.Grant(free, jid("holder").Bare(), now)
	for _, c := range []struct {
		lock    queue.Lock
		verb    queue.Verb
		sender  string
		attempt int
		want    error
	}{
		{locked, queue.Retract, "holder", 0, nil},
		{locked, queue.Extend, "holder", 2, nil},
		{locked, queue.Unlock, "holder", 1, wire.UnexpectedRequest},
		{locked, queue.Unlock, "holder", 3, wire.UnexpectedRequest},
		{locked, queue.Retract, "former", 0, wire.UnexpectedRequest},
		{free, queue.Retract, "former", 1, wire.UnexpectedRequest},
		{locked, queue.Retract, "subscriber", 0, wire.Conflict},
		{free, queue.Retract, "subscriber", 0, wire.Forbidden},
		{free, queue.Retract, "owner", 0, nil},
		{free, queue.Unlock, "owner", 0, nil},
		{free, queue.Retract, "owner", 1, wire.Forbidden},
		{free, queue.Extend, "owner", 0, wire.Forbidden},
		{locked, queue.Retract, "owner", 0, wire.Forbidden},
		{locked, queue.Retract, "stranger", 0, wire.Forbidden},
		{free, queue.Revive, "owner", 0, nil},
		{locked, queue.Cancel, "owner", 0, wire.Conflict},
		{locked, queue.Cancel, "holder", 0, wire.Forbidden},
	} {
		assert.ErrorIs(t, c.lock.Judge(c.verb, jid(c.sender), c.attempt, byName{}), c.want, "%+v", c)
	}
}

func TestJudgeReturnsTheErrorOfMembers(t *testing.T) {
	holder, owner := wire.MustParseJID("holder@example.org/x"), wire.MustParseJID("owner@example.org/x")
	broken, locked := byName{errors.New("the disk is gone")}, queue.Policy{}.Grant(queue.Lock{}, holder, time.Now())
	assert.Equal(t, broken.err, locked.Judge(queue.Retract, owner, 0, broken))
	assert.Equal(t, broken.err, queue.Lock{}.Judge(queue.Retract, owner, 0, broken))
	assert.Equal(t, broken.err, queue.Lock{}.Judge(queue.Revive, owner, 0, broken))
	assert.NoError(t, locked.Judge(queue.Retract, holder, 0, broken), "it does not ask about the holder")
}

func TestRetryDelayIsCapped(t *testing.T) {
	now := time.Now()
	delay := func(first time.Duration, failures int) time.Duration {
		return queue.Policy{RetryDelay: first}.Release(queue.Lock{State: queue.Locked, Failures: failures}, now).Until.Sub(now)
	}
	assert.Equal(t, 2048*time.Second, delay(time.Second, 11))
	assert.Equal(t, time.Hour, delay(time.Second, 12))
	assert.Equal(t, time.Hour, delay(time.Second, 1_000_000))
	assert.Equal(t, 24*time.Hour, delay(24*time.Hour, 5))
}

func TestALockRemembersABoundedNumberOfHolders(t *testing.T) {
	var lock queue.Lock
	for _, user := range append(numbered("w", 40), "w20") {
		lock = queue.Policy{}.Grant(lock, wire.MustParseJID(user+"@example.org"), time.Now())
	}
	assert.Len(t, lock.Holders, 32)
	assert.Equal(t, "w8", lock.Holders[0].Local())
	assert.Equal(t, "w20", lock.Holder().Local())
	assert.Equal(t, 41, lock.Attempt)
}
