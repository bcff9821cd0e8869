package gosrc_test

import (
	"context"
	"errors"
	"log"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/gosrc"
)

func TestComponentLogsFailedAttemptsUnlessOnStateIsSet(t *testing.T) {
	defer log.SetOutput(log.Writer())
	for _, onState := range []func(error){nil, func(error) {}} {
		synctest.Test(t, func(t *testing.T) {
			var out strings.Builder
			log.SetOutput(&out) // where slog.Default writes
			c := gosrc.NewComponent(gosrc.ComponentConfig{
				Domain: domain, OnState: onState,
				Dial: func(context.Context, string, string) (net.Conn, error) { return nil, errors.New("no cable") },
			})
			ctx, cancel := context.WithTimeout(t.Context(), time.Second)
			defer cancel()
			require.ErrorIs(t, c.Run(ctx, nil), context.DeadlineExceeded)
			assert.Equal(t, onState == nil, strings.Contains(out.String(), "no cable"))
		})
	}
}
