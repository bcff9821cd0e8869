// Package differential plays random XEP-0060 histories against Prosody's own pubsub
// service, ejabberd's and ours. Where the two agree and ours differs, ours is wrong,
// unless docs/conformance.md lists an exception.
//
//	go test ./internal/test/differential             # ten histories
//	go test ./internal/test/differential -v -for 4m  # as many as fit
//	go test ./internal/test/differential -seed 70    # from one that failed
package differential
