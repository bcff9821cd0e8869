// Package client gives bots typed XEP-0060 requests and events over any XMPP
// connection.
//
// A [Client] matches replies to requests and hands what else arrives to its
// listeners. [Client.Node] returns the handle that most programs work with.
// gosrc.Dial logs one in, and packages gosrc and mellium make one from those libraries'
// sessions; for another library, implement [Conn].
//
// A refused request returns a [*wire.Error], so errors.Is(err, wire.ItemNotFound)
// works. After any other error the request may or may not have taken effect.
// [Temporary] says whether trying again can help.
package client
