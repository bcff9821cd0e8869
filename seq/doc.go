// Package seq implements XEP-0237 version 0.4, data sequencing: a client quotes the
// number of its copy of a data set, and fetches only what has changed since.
//
// It serves three kinds of set: the items of a pubsub node, disco#items lists (with
// the subscriptions of XEP-0230), and rosters (also with RFC 6121's ver).
//
//   - Bots keep a [Mirror]: see [NewMirror], [NewDiscoMirror] and [NewRosterMirror].
//   - A host of a [pubsub.Service] adds [Extension], and may keep rosters in [Rosters].
//   - A host with its own data implements [Set], and uses [AnswerRoster], or [Decide]
//     and the encoders.
package seq
