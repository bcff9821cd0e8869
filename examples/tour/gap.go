package main

import (
	"context"
	"errors"
	"fmt"
	"iter"
	"strconv"

	"github.com/pubsubx/pubsubx/examples/internal/demo"
	"github.com/pubsubx/pubsubx/gap"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	tickerJournal = 25
	shortOutage   = 20 // ticks
	longOutage    = 60
)

// repairedFeed cuts a reader's connection twice: for fewer ticks than the journal
// holds, and for more.
func repairedFeed(ctx context.Context, w *demo.World, say sayFunc) error {
	ticker, err := w.Node("exchange", "ticker")
	if err != nil {
		return err
	}
	if err := ticker.Create(ctx, wire.IntField(gap.FieldJournal, tickerJournal)); err != nil {
		return err
	}
	reader, err := w.Login("trader/desk")
	if err != nil {
		return err
	}
	subscriber := gap.Subscriber{Client: reader.Client, Service: w.Service, Topics: []string{ticker.Name()}}
	next, stop := iter.Pull2(subscriber.Events(ctx))
	defer stop()
	expect := func(kind gap.EventKind, tick string) error {
		event, err, _ := next()
		if err == nil && (event.Kind != kind || event.Checkpoint.Image.Get("tick").Text() != tick) {
			err = fmt.Errorf("tick %q should have been next, in an event of kind %d, but this came: %+v", tick, kind, event)
		}
		return err
	}
	published := 0
	outage := func(ticks int) error {
		err := reader.XMPP.Disconnect()
		for i := 0; i < ticks && err == nil; i++ {
			published++
			tick := wire.New("urn:example:tour", "tick").Add(wire.Text(strconv.Itoa(published)))
			_, err = gap.Send(ctx, ticker, gap.Publish{Type: gap.TypeUpdate, Fields: gap.Fields(tick)})
		}
		return errors.Join(err, reader.XMPP.Connect())
	}
	if err := expect(gap.Started, ""); err != nil {
		return err
	}
	say("A bot follows a ticker that keeps its last %d publishes.", tickerJournal)

	if err := outage(shortOutage); err != nil {
		return err
	}
	for tick := 1; tick <= shortOutage; tick++ {
		if err := expect(gap.Published, strconv.Itoa(tick)); err != nil {
			return err
		}
	}
	say("Its connection is down for %d ticks, each overwriting the last. It then sees all %[1]d, in order, once.", shortOutage)

	if err := outage(longOutage); err != nil {
		return err
	}
	if err := expect(gap.Reset, strconv.Itoa(published)); err != nil {
		return err
	}
	say("It is down for %d more. It is told that history is gone, and gets a fresh image at tick %d.", longOutage, published)
	return nil
}
