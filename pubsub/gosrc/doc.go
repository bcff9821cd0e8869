// Package gosrc connects pubsubx to gosrc.io/xmpp and to XMPP servers.
//
//   - [Attach] gives a bot's xmpp.Client typed pubsub requests and events.
//   - [Mount] lets an xmpp.Component serve a pubsub service beside its own routes.
//   - [Component] is a component connection for a program that only serves pubsub.
//
// The stanza types of gosrc.io/xmpp v0.5.1 reorder mixed content, drop unknown
// children and application errors, and end the connection on a stanza that they
// cannot parse; its client routes stanzas in no particular order. No exported
// hook comes early enough to prevent that. So Attach and Mount wrap the
// connection's xmpp.Transport, which they reach through an unexported field, and
// read each stanza before the library does. They return an error if another
// version of the library lacks that field. The global type registry is untouched.
package gosrc
