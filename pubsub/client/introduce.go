package client

import "github.com/pubsubx/pubsubx/pubsub/wire"

const nsPing = "urn:xmpp:ping"

func isPing(s wire.Stanza) bool { return s.Type == wire.TypeGet && s.Child(nsPing, "ping") != nil }

// introduce answers a request that no listener wants. A service asks by ping or
// disco#info whether its subscriber is still there. Strangers get what the server says
// for a resource that is offline, and so learn nothing. The client is locked.
func (c *Client) introduce(s wire.Stanza) wire.Stanza {
	from, self := c.orAccount(s.From), c.Self()
	if from == self.Domain() || from.Bare() == self.Bare() || c.heard[from] || c.listensTo(from) {
		if isPing(s) {
			return s.Result()
		}
		if query := s.Child(wire.NSDiscoInfo, "query"); s.Type == wire.TypeGet && query != nil && query.Attr("node") == "" {
			return s.Result(wire.New(wire.NSDiscoInfo, "query").Add(
				wire.New(wire.NSDiscoInfo, "identity", "category", "client", "type", "bot"),
				wire.New(wire.NSDiscoInfo, "feature", "var", wire.NSDiscoInfo),
				wire.New(wire.NSDiscoInfo, "feature", "var", nsPing)))
		}
	}
	return s.Refuse(wire.NewError(wire.Cancel, wire.ServiceUnavailable, ""))
}

// listensTo reports whether a listener names the sender. The client is locked.
func (c *Client) listensTo(sender wire.JID) bool {
	for l := range c.listeners {
		if !l.filter.AnySender && c.orAccount(l.filter.From) == c.orAccount(sender) {
			return true
		}
	}
	return false
}
