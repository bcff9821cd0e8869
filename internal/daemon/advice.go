package daemon

import (
	"errors"
	"fmt"
	"net"

	"github.com/pubsubx/pubsubx/pubsub/gosrc"
)

func (c *Config) logConnection(err error) {
	if err == nil {
		c.Logger.Info("connected", "server", c.Server, "domain", c.Domain)
		return
	}
	c.Logger.Warn("no connection; retrying", "server", c.Server, "error", err, "advice", c.advice(err))
}

// advice tells an operator what to change about a failed or lost connection.
func (c *Config) advice(err error) string {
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
			return fmt.Sprintf("another component is connected as %s: stop it, or choose another -domain", c.Domain)
		case "policy-violation":
			return "if a stanza was too large, set -max-result-size below the server's limit for components"
		case "system-shutdown":
			return "the server is stopping; pubsubd reconnects when it is back"
		}
	}
	return "if this repeats, see the server's log, and check that -server is its component port, not its client port"
}
