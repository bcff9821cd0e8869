// Package pubsubtest tests programs that use or implement pubsub, with no network
// and no sleeps.
//
// For bot authors, a [Harness] runs a service in the test's process and connects
// clients to it over a [Link] that can lose, delay, repeat and reorder stanzas. Make
// it inside a [testing/synctest] bubble, and time-outs take no real time.
//
// For server authors, [Run] holds any implementation to the conformance cases.
package pubsubtest
