// Package bench measures pubsubd beside Prosody, ejabberd and NATS JetStream. From
// the repository's root, on Linux:
//
//	go test -C internal/test/bench -timeout 30m -run Measure -measure all
//
// docs/performance.md has the method and the figures. The package is all test
// files, because the servers' launchers belong to a test.
package bench
