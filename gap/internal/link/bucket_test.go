package link

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestOnlyBudgetsInDebtAreKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := NewHub[string](Config{Links: 10, RepairRate: 10}, nil)
		light, heavy, next := wire.MustParseJID("a@example.org"), wire.MustParseJID("b@example.org"), wire.MustParseJID("c@example.org")
		h.Charge(light, 1)
		h.Charge(heavy, 100)
		time.Sleep(time.Second)
		h.Charge(next, 1)
		assert.Equal(t, []wire.JID{heavy, next}, h.budgets.Keys())
		assert.ErrorIs(t, h.AdmitRepair(heavy), wire.ResourceConstraint)
	})
}
