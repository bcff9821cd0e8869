package gap_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func TestRulesNameTheAccountsThatTheServerMakes(t *testing.T) {
	for addresses, strasse := range map[wire.AddressRules]string{wire.PRECIS: "a=1 b=2", wire.Stringprep: "a=1"} {
		inBubble(t, func(t *testing.T, r *rig) {
			r.Restart(gap.Extension(), pubsub.WithAddressRules(addresses))
			r.send(update("a=1"), sealed("gold", update("b=2")))
			r.configure(rules(gap.FieldDeny, "gold Straße@example.org", "gold Sun☀@My_Host"))
			assert.Equal(t, strasse, r.snapshot("strasse@example.org/x"))
			assert.Equal(t, "a=1", r.snapshot("sun☀@my_host/x"))
		})
	}
}

func TestImagesAndLinksFitAfterEscaping(t *testing.T) {
	inBubble(t, func(t *testing.T, r *rig) {
		const limit = 96 << 10
		r.Restart(gap.Extension(), pubsub.WithLimits(pubsub.Limits{PayloadSize: 64 << 10, ResultSize: limit}))
		quotes := strings.Repeat(`"`, 4<<10)
		var burst []gap.Publish
		for i := range 12 {
			burst = append(burst, update(fmt.Sprintf("f%02d=%s", i, quotes)))
		}
		r.count(0, 0)
		live := r.raw(bob)
		require.NoError(t, live.subscribe(topic))
		time.Sleep(time.Second)
		r.send(burst...)
		late := r.raw(carol)
		require.NoError(t, late.subscribe(topic))
		time.Sleep(time.Second)
		for _, wired := range []*raw{live, late} {
			received := 0
			for _, st := range wired.stanzas() {
				assert.LessOrEqual(t, st.RelayedSize(), limit)
				received += strings.Count(st.String(), quotes)
			}
			assert.Equal(t, len(burst), received)
		}

		_, err := gap.Send(t.Context(), r.owner, update("a="+quotes+quotes+" b="+quotes+quotes))
		require.ErrorContains(t, err, "the size in bytes of a publish is limited")
		rd := r.read(r.Client("dave@example.org/a"))
		r.send(update("alone=" + strings.Repeat(quotes, 10)))
		rd.after(5 * time.Second)
		assert.Equal(t, stored(t, r.owner), rd.current())
		assert.Equal(t, stored(t, r.owner), r.snapshot("erin@example.org/a"))
	})
}
