// Package patient lets the bot types tell the client, through a context, that they will
// repeat a request that fails. Such a request has no time limit of its own: one that
// is only held up, as by a server's rate limit, would be repeated behind itself.
package patient

import (
	"context"
	"errors"
	"time"
)

// ErrStranger is added to the failure to ask a service for its features, if the client
// has never had an answer from it. Its address may be mistyped.
var ErrStranger = errors.New("the service has never answered")

type key struct{}

// With returns a context whose requests wait until they are answered or known to be
// lost. They are taken for lost no sooner than after wait.
func With(ctx context.Context, wait time.Duration) context.Context {
	return context.WithValue(ctx, key{}, wait)
}

// Wait returns what [With] was given, or zero.
func Wait(ctx context.Context) time.Duration {
	wait, _ := ctx.Value(key{}).(time.Duration)
	return wait
}
