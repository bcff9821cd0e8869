package daemon

import (
	"errors"
	"fmt"
	"net"

	"github.com/pubsubx/pubsubx/pubsub/gosrc"
)

// connectionLog returns a function that logs each change of the connection.
func (c *Config) connectionLog() func(error) {
	var up bool
	return func(err error) {
		if err == nil {
			c.Logger.Info("connected", "server", c.Server, "domain", c.Domain)
		} else {
			c.Logger.Warn("no connection; retrying", "server", c.Server, "error", err, "advice", c.advice(err, up))
		}
		up = err == nil
	}
}

// advice tells an operator what to change about a connection that failed, or that was up and is lost.
func (c *Config) advice(err error, wasUp bool) string {
	tooLarge := fmt.Sprintf("set -max-result-size, which is %d, below the server's limit on a component's stanzas, or raise that: "+
		"it is component_stanza_size_limit in Prosody, and the listener's max_stanza_size in ejabberd", c.Limits.ResultSize)
	if op, ok := errors.AsType[*net.OpError](err); ok && op.Op == "dial" {
		return "start the XMPP server, or set -server to its component listener"
	}
	if ended, ok := errors.AsType[*gosrc.StreamError](err); ok {
		switch ended.Condition {
		case "not-authorized": // ejabberd says this of an unknown domain too
			return fmt.Sprintf("set PUBSUBD_SECRET or -secret-file to the secret that the server has for %s, and check -domain", c.Domain)
		case "host-unknown":
			return fmt.Sprintf("the server has no component %s: add it to the server's configuration, or spell -domain as it does, "+
				"and check that -server is the component port", c.Domain)
		case "conflict":
			if wasUp {
				return fmt.Sprintf("another component has connected as %s: stop it, or choose another -domain", c.Domain)
			}
			return fmt.Sprintf(`the server holds a dead connection of ours, or another component is connected as %s: `+
				`for the first, put component_conflict_resolve = "kick_old" under Prosody's Component line; for the second, stop it`, c.Domain)
		case "policy-violation", "not-well-formed": // Prosody says the second of a stanza over its limit
			if wasUp {
				return "a stanza was probably too large: " + tooLarge
			}
		case "system-shutdown":
			return "the server is stopping; pubsubd reconnects when it is back"
		}
	}
	if wasUp { // the server's reason is lost if it closes while we write
		return "see the server's log; if this follows large results, " + tooLarge
	}
	return "if this repeats, see the server's log, and check that -server is its component port, not its client port"
}
