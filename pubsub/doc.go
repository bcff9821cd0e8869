// Package pubsub is an embeddable XEP-0060 publish-subscribe service for leaf
// nodes, with personal eventing (XEP-0163) and hooks for extensions.
//
// A host makes a [Service] over a [Store], hands it stanzas with
// [Service.Handle], and routes what comes out of its [SendFunc]. One Service
// serves any number of domains and accounts.
//
// # Guarantees
//
//   - Nothing is sent before its commit, and a refused request changes nothing.
//   - One sender's requests take effect in the order sent.
//   - A node's notifications leave in revision order, each after the result of
//     the request that caused it.
//   - Requests that wait share a commit; a lone request does not wait.
//   - Queues are bounded: overload makes Handle block.
//
// # Revisions
//
// Every publish, retraction, eviction, expiry and purge raises the node's revision
// by one. An item carries the revision that wrote it, and a removal leaves a
// tombstone. A revision never repeats for a node name, even after the node is
// deleted and created again.
//
// # Extensions
//
// An [Extension] is a set of optional hooks that run inside the request's
// transaction and work on a [Tx]. The packages cap, queue, caching, seq and gap
// each provide one, from this package's exported API alone.
package pubsub
