// Package queue implements XEP-0254, pubsub queueing: a node whose items are jobs,
// each locked to one subscriber at a time until that subscriber deletes it.
//
// A job is delivered at least once, has one holder at a time, and is deleted
// successfully once. Locks, attempts and deadlines are in the store, so they survive
// a restart and hold across instances.
//
//   - Bots work with [Worker], and create and tend a queue with [Manager]. Any
//     publish adds a job; [NotBefore] delays it.
//   - A host of a [pubsub.Service] adds [Extension].
//   - A host with its own pubsub keeps a [Lock] for each item, moves it by a [Policy],
//     and speaks through [DecodeRequest] and [Notice].
package queue
