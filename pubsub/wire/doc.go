// Package wire reads and writes what travels on an XMPP stream: XML elements,
// addresses, stanzas, stanza errors, data forms (XEP-0004) and result sets
// (XEP-0059).
//
// An [Element] is lossless: mixed content, prefixes, empty default namespaces
// and character references come out meaning what they meant going in. Comments
// and processing instructions, which XMPP forbids, are dropped. A payload is
// serialised once, into a [Raw], and spliced into later output as bytes.
//
// Names follow the fourth edition of XML 1.0, as the parsers of XMPP servers and
// clients do. An element that is written apart from its ancestors keeps those of
// their prefixes that it uses in a name, or before a colon in its content.
//
// Nothing here is locked. Values may be read and serialised from many
// goroutines as long as none changes them.
package wire

// Namespaces of the protocols that a pubsub service speaks.
const (
	NSClient     = "jabber:client"
	NSStanzas    = "urn:ietf:params:xml:ns:xmpp-stanzas"
	NSData       = "jabber:x:data"
	NSRSM        = "http://jabber.org/protocol/rsm"
	NSDiscoInfo  = "http://jabber.org/protocol/disco#info"
	NSDiscoItems = "http://jabber.org/protocol/disco#items"
	NSPubSub     = "http://jabber.org/protocol/pubsub"
	NSOwner      = NSPubSub + "#owner"
	NSEvent      = NSPubSub + "#event"
	NSErrors     = NSPubSub + "#errors"
	NSDelay      = "urn:xmpp:delay"
	NSPubSubX    = "urn:pubsubx:0"
)

const (
	nsXML       = "http://www.w3.org/XML/1998/namespace"
	nsXMLNS     = "http://www.w3.org/2000/xmlns/"
	nsStream    = "http://etherx.jabber.org/streams"
	nsServer    = "jabber:server"
	nsComponent = "jabber:component:accept"
)
