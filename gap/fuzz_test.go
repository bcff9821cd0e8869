package gap_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// FuzzRequest has the owner of a followed topic send any query. It must be answered
// without an internal error, and leave the subscriber's image equal to the node.
func FuzzRequest(f *testing.F) {
	f.Add(everyAttribute)
	f.Add(`<publish ns='prices' type='image' permtoken='gold' x:tokens='a,'><a/><item xmlns='` + wire.NSEvent + `' id='n'><item/></item></publish>`)
	f.Add(`<publish ns='prices' x:ids='n,'><a/><retract xmlns='` + wire.NSEvent + `' id='n'/></publish><publish ns='prices' type='drop'/>`)
	f.Add(`<publish ns='prices' type='snapshot' x:part='1-99999999999999999'/>`)
	f.Add(`<subscribe><ns>prices</ns></subscribe><gap linkfrom='0' linkto='4294967295'/><gap ns='pubsub.example.org/' after='0'/>`)
	f.Fuzz(func(t *testing.T, children string) {
		el, err := wire.Parse(query(children))
		if err != nil || el.Depth() > 32 {
			return
		}
		synctest.Test(t, func(t *testing.T) {
			r := newRig(t, nil)
			r.count(0, 0)
			r.configure(rules(gap.FieldDeny, "gold bob@example.org"), wire.IntField("pubsub#max_items", 3))
			c := r.Client(bob)
			rd := r.read(c)
			_, err := r.owner.Client().Do(t.Context(), wire.Stanza{Type: wire.TypeSet, To: r.Address, Payload: []wire.Content{el}})
			if err != nil {
				require.ErrorAs(t, err, new(*wire.Error))
				require.NotErrorIs(t, err, wire.InternalServerError)
			}
			rd.after(time.Second)
			require.Equal(t, stored(t, c.Node(r.Address, topic)), rd.current())
		})
	})
}
