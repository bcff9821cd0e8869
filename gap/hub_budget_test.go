package gap

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestOnlyBudgetsInDebtAreKept(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		h := newHub(newSettings([]Option{WithLimits(Limits{RepairRate: 10})}))
		light, heavy, next := wire.MustParseJID("a@example.org"), wire.MustParseJID("b@example.org"), wire.MustParseJID("c@example.org")
		h.charge(light, 1)
		h.charge(heavy, 100)
		time.Sleep(time.Second)
		h.charge(next, 1)
		assert.Equal(t, []wire.JID{heavy, next}, h.budgets.Keys())
		assert.ErrorIs(t, h.admitRepair(heavy), wire.ResourceConstraint)
	})
}
