package wire_test

import (
	"errors"
	"fmt"
	"io"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func ExampleNew() {
	reading := wire.New("urn:example:sensor", "reading", "unit", "kPa", "note", "").Add(wire.Text("< 101"))
	fmt.Println(wire.New(wire.NSPubSub, "item", "id", "boiler").Add(reading))
	// Output:
	// <item xmlns='http://jabber.org/protocol/pubsub' id='boiler'><reading xmlns='urn:example:sensor' unit='kPa'>&lt; 101</reading></item>
}

// A payload takes along the declarations that it needs from its ancestors.
func ExampleElement_Raw() {
	item := wire.MustParse(`<item xmlns:si="urn:example:si" xmlns:idle="urn:example:idle"><depth unit="si:metre">4</depth></item>`)
	fmt.Println(item.Child("", "depth").Raw())
	// Output:
	// <depth xmlns='' xmlns:si='urn:example:si' unit='si:metre'>4</depth>
}

func ExampleParseJID() {
	j, err := wire.ParseJID("Pump@Plant.EXAMPLE/North")
	fmt.Println(j, j.Bare(), err)
	// Output: pump@plant.example/North pump@plant.example <nil>
}

func ExampleStanza_Refuse() {
	request, _ := wire.ParseStanza(`<iq type='get' id='1' from='pump@plant.example/a' to='pubsub.plant.example'><q xmlns='urn:example'/></iq>`)
	reply := request.Refuse(wire.NewError(wire.Cancel, wire.ItemNotFound, ""))
	fmt.Println(reply)
	fmt.Println(errors.Is(reply.Err(), wire.ItemNotFound))
	// Output:
	// <iq type='error' id='1' from='pubsub.plant.example' to='pump@plant.example/a'><error type='cancel'><item-not-found xmlns='urn:ietf:params:xml:ns:xmpp-stanzas'/></error></iq>
	// true
}

func ExampleDecodeForm() {
	form, _ := wire.DecodeForm(wire.MustParse(`
		<x xmlns='jabber:x:data' type='submit'>
		  <field var='pubsub#max_items'><value>50</value></field>
		</x>`))
	field, _ := form.Field("pubsub#max_items")
	fmt.Println(field.Int())
	// Output: 50 <nil>
}

func ExamplePageRequest() {
	lastTen := &wire.PageRequest{Max: new(10), Before: new("")}
	fmt.Println(lastTen.Element())
	// Output: <set xmlns='http://jabber.org/protocol/rsm'><before/><max>10</max></set>
}

// A stanza past a limit is refused, and the stream goes on.
func ExampleReader() {
	stream := `<iq type='set' id='1'><a><b><c/></b></a></iq> <message id='2'/>`
	r := wire.NewReader(strings.NewReader(stream), wire.Limits{Depth: 3})
	for {
		e, err := r.Next()
		if rejected, ok := errors.AsType[*wire.Rejected](err); ok {
			fmt.Println("refused", rejected.Reply().Attr("id"), "with", rejected.Err)
			continue
		}
		if errors.Is(err, io.EOF) {
			return
		}
		fmt.Println("read", e, err)
	}
	// Output:
	// refused 1 with policy-violation: elements nest deeper than the limit of 3
	// read <message id='2'/> <nil>
}
