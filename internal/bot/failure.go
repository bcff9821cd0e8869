package bot

import (
	"errors"
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// BadReply returns the error for a reply that cannot be read, or nil for a nil cause.
// It matches [client.ErrBadReply] and does not wrap the cause: a decoder's [*wire.Error]
// would pass for the service's refusal.
func BadReply(cause error) error {
	if cause == nil {
		return nil
	}
	return fmt.Errorf("%w: %s", client.ErrBadReply, cause.Error())
}

// Answered says whether a request failed with a stanza error, from the service or a
// server on the way. After any other failure it may have taken effect.
func Answered(err error) bool {
	_, ok := errors.AsType[*wire.Error](err)
	return ok
}

// Refused says whether a request got the service's last word, and met no outage.
func Refused(err error) bool { return Answered(err) && !client.Temporary(err) }

// Hopeless says whether no further request can help, whatever the service comes to hold:
// the client is closed, the service lacks a feature, or the request cannot be sent.
func Hopeless(err error) bool {
	return errors.Is(err, client.ErrClosed) || errors.Is(err, errors.ErrUnsupported) ||
		errors.Is(err, client.ErrTooLarge) || errors.Is(err, client.ErrInvalid)
}
