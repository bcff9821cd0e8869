// Package cap implements XEP-0395, compare-and-publish: a publish that succeeds only
// if what the writer last read still stands, so racing writers lose no update.
//
// Each item has a [Value] that is new with every write. A writer quotes it in a
// [Condition], and gets a [ConflictError] if somebody else wrote first.
//
//   - Bots use [Update], or [Get], [Publish] and [Retract].
//   - A host of a [pubsub.Service] adds [Extension].
//   - A host with its own pubsub uses [DecodeCondition], [Check] and [Map].
//
// If a service does not advertise the comparison asked of it, nothing is sent and the
// error matches [errors.ErrUnsupported]: some services ignore unknown publish-options,
// and would publish without comparing.
//
// The package's name hides Go's built-in cap in a file that imports it. Where that
// matters, import it under another name.
package cap
