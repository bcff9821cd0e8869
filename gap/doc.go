// Package gap implements XEP-0040, robust publish-subscribe, on the jabber:iq:pubsub
// protocol of XEP-0024: feeds whose subscribers detect and repair their own losses.
// Both XEPs are retracted, so expect only this module at the other end.
//
// A topic is a node with a journal. Its publishes reach a subscriber over a link that
// numbers them and sends heartbeats when idle. The subscriber asks again for what is
// missing, and where history is gone it is told so and gets a fresh image.
//
//   - Bots read with a [Subscriber] or [Snapshot], and write with [Send].
//   - A host of a [pubsub.Service] adds [Extension], and may feed it with a [Relay].
//   - A host with its own pubsub uses [DecodeQuery], [Width], [Reorder] and [Image].
package gap
