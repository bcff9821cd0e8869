package bot

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/cenkalti/backoff/v5"

	"github.com/pubsubx/pubsubx/internal/patient"
	"github.com/pubsubx/pubsubx/pubsub/client"
)

const (
	// replyWait is the soonest that a request is taken for lost.
	replyWait = 5 * time.Second
	// CallTimeout bounds a call whose context has no deadline. It allows for a link that
	// falls silent, and for the login after it.
	CallTimeout = 2 * time.Minute
)

// Patient returns the context for requests that will be repeated if they fail. They have
// no time limit but that of ctx, and fail with [client.ErrLost] once they are known to be
// lost. A time limit would repeat a request that is only held up, behind itself.
func Patient(ctx context.Context) context.Context {
	if patient.Wait(ctx) > 0 {
		return ctx
	}
	return patient.With(ctx, replyWait)
}

// Retry calls try, with a [Patient] context, until it succeeds, fails for a reason that
// is not [client.Temporary], or ctx ends. Again, which may be nil, hears of each failure
// that would be retried, and can return false to end with it.
func Retry(ctx context.Context, try func(context.Context) error, again func(error) bool) error {
	ctx = Patient(ctx)
	pause := backoff.ExponentialBackOff{InitialInterval: replyWait / 50, RandomizationFactor: 0.5, Multiplier: 2, MaxInterval: replyWait}
	for last := error(nil); ; {
		err := try(ctx)
		switch {
		case ctx.Err() != nil && errors.Is(err, ctx.Err()) && last != nil:
			return fmt.Errorf("%w, after: %w", err, last)
		case !client.Temporary(err), ctx.Err() == nil && again != nil && !again(err):
			return err
		}
		if last = err; !Pause(ctx, pause.NextBackOff()) {
			if errors.Is(err, ctx.Err()) {
				return err
			}
			return fmt.Errorf("%w, after: %w", ctx.Err(), err)
		}
	}
}

// Call is [Retry] for a call that someone waits for, and that does no harm if it is
// repeated. Without a deadline it ends after [CallTimeout], or at once if the server
// cannot reach a service that has never answered.
func Call(ctx context.Context, try func(context.Context) error) error {
	_, bounded := ctx.Deadline()
	if !bounded {
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(ctx, CallTimeout)
		defer cancel()
	}
	return Retry(ctx, try, func(err error) bool {
		return bounded || !Answered(err) || !errors.Is(err, patient.ErrStranger)
	})
}
