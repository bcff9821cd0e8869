// Package gosrc connects pubsubx to XMPP servers and to gosrc.io/xmpp.
//
//   - [Dial] logs a bot in, and keeps it logged in.
//   - [Attach] gives a bot's own xmpp.Client typed pubsub requests and events.
//   - [Mount] lets an xmpp.Component serve a pubsub service beside its own routes.
//   - [Component] is a component connection for a program that only serves pubsub.
//
// The stanza types of gosrc.io/xmpp v0.5.1 reorder mixed content, drop unknown
// children and application errors, and end the connection on a stanza that they
// cannot parse; its client routes stanzas in no particular order, and its transport has
// no deadlines. No exported hook comes early enough to prevent that. So Attach and Mount
// stand in for the connection's xmpp.Transport, which they reach through unexported
// fields, and read each stanza before the library does. They return an error if another
// version of the library lacks those fields. The global type registry is untouched.
package gosrc
