// Package integration tests the real pubsubd binary behind real XMPP servers,
// with real clients. It has no code but its tests.
package integration
