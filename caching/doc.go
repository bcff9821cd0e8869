// Package caching implements XEP-0460, pubsub caching hints: a node's metadata says
// whether its items may be kept, shared between users and suggested, and whether a
// subscriber hears of every change.
//
//   - Bots read through a [Cache], or call [Discover] and decide with the methods of
//     [Hints] and [Policy].
//   - A host of a [pubsub.Service] adds [Extension].
//   - A host with its own pubsub fills in [Hints] and calls [Hints.AddTo].
package caching
