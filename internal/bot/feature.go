// Package bot is what the extensions' bot types share: feature checks, and which errors
// to ride out.
package bot

import (
	"context"
	"errors"
	"fmt"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Missing returns the error for a service that lacks a feature. It matches
// [errors.ErrUnsupported].
func Missing(service wire.JID, feature string) error {
	who := "the service " + service.String()
	if service.IsZero() {
		who = "the account"
	}
	return fmt.Errorf("%w: %s lacks the feature %s", errors.ErrUnsupported, who, feature)
}

// Require fails unless a node's service advertises a feature.
func Require(ctx context.Context, node *client.Node, feature string) error {
	ok, err := node.Supports(ctx, feature)
	if err == nil && !ok {
		return Missing(node.Service(), feature)
	}
	return err
}
