package pubsub

import "strings"

// singleValue says whether an account's node is one in which each item supersedes the last,
// whatever its id. Clients read the first item of such a node, and do not ask it to keep one.
func singleValue(node string) bool {
	switch node {
	case "urn:xmpp:avatar:metadata", // XEP-0084; its data node has an item for each image
		"http://www.xmpp.org/extensions/xep-0084.html#ns-metadata",
		"storage:bookmarks",                         // XEP-0048; XEP-0402 has an item for each room
		"http://jabber.org/protocol/geoloc",         // XEP-0080
		"http://jabber.org/protocol/mood",           // XEP-0107
		"http://jabber.org/protocol/activity",       // XEP-0108
		"http://jabber.org/protocol/tune",           // XEP-0118
		"storage:rosternotes",                       // XEP-0145
		"urn:xmpp:reach:0",                          // XEP-0152
		"http://jabber.org/protocol/nick",           // XEP-0172
		"urn:xmpp:vcard4",                           // XEP-0292
		"urn:xmpp:openpgp:0:public-keys",            // XEP-0373
		"urn:xmpp:openpgp:0:secret-key",             // XEP-0373
		"eu.siacs.conversations.axolotl.devicelist", // XEP-0384, in each of its versions
		"urn:xmpp:omemo:1:devices",
		"urn:xmpp:omemo:2:devices":
		return true
	}
	// The first OMEMO has a node for each device. Later ones have one node, with an item for each.
	return strings.HasPrefix(node, "eu.siacs.conversations.axolotl.bundles:")
}
