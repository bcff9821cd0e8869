package main

import (
	"fmt"
	"io"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
)

type environment map[string]string

func (e environment) get(name string) string { return e[name] }

func TestInvocations(t *testing.T) {
	const hidden = "hunter2"
	t.Chdir(t.TempDir())
	closed := fmt.Sprintf("127.0.0.1:%d", testenv.FreePort(t))
	postgres := "postgres://user:" + hidden + "@" + closed + "/db"
	for _, tc := range []struct {
		args string
		env  environment
		code int
		want string
	}{
		{"-help", environment{"PUBSUBD_STORE": postgres}, 0, "-max-stanza-size bytes"},
		{"-store " + postgres + " -h", nil, 0, `(default "sqlite:pubsub.db")`},
		{"copy -help", nil, 0, "pubsubd copy FROM TO"},
		{"-version", nil, 0, " go1."},
		{"", environment{"PUBSUBD_DOMAIN": "", "PUBSUBD_VERSION": "1.2"}, 2, "-domain is required"},
		{"-domain bot@example.test", nil, 2, "-domain must be a domain"},
		{"", environment{"PUBSUBD_SECRET": ""}, 2, "set PUBSUBD_SECRET or -secret-file"},
		{"-secret=" + hidden, nil, 2, "not defined: -secret"},
		{"-secret-file " + hidden, environment{"PUBSUBD_SECRET": ""}, 2, "-secret-file cannot be read"},
		{"-secret-file file", nil, 2, "keep one"},
		{"-server localhost", nil, 2, "-server must be host:port"},
		{"-creators *.example.test", nil, 2, "-creators takes accounts"},
		{"-admins bot@example.test/desk", nil, 2, "-admins takes accounts"},
		{"-extensions cap,magic", nil, 2, `"magic" is unknown`},
		{"-extensions=", nil, 2, "-extensions is empty"},
		{"", environment{"PUBSUBD_EXTENSIONS": " , "}, 2, "or say none"},
		{"-seq-max-subscriptions-per-entity 0", nil, 2, "must be above zero"},
		{"-cap-map under", nil, 2, "say inside or beside"},
		{"-log-format xml", nil, 2, "text or json"},
		{"-max-depth 0", nil, 2, "-max-depth must be positive"},
		{"", environment{"PUBSUBD_MAX_DEPTH": "deep"}, 2, "PUBSUBD_MAX_DEPTH"},
		{postgres, nil, 2, "unexpected arguments"},
		{"-store memory: -max-payload-size 1000000", nil, 2, "check the -max-* flags"},
		{"-store memory: -metrics nowhere", nil, 2, "-metrics must be host:port"},
		{"-store memory: -metrics 127.0.0.1:65536", nil, 1, "cannot listen on -metrics"},
		{"-store mysql://user:" + hidden + "@db", nil, 1, "use memory:, sqlite:PATH or postgres://"},
		{"-store sqlite:no/such/folder.db", nil, 1, "cannot open -store"},
		{"-store " + postgres, nil, 1, "cannot open -store"},
		{"copy sqlite:typo.db sqlite:new.db", nil, 1, "cannot open FROM"},
		{"restored memory:", nil, 1, "holds no nodes"},
	} {
		t.Run(tc.want, func(t *testing.T) {
			base := environment{"PUBSUBD_SECRET": hidden, "PUBSUBD_DOMAIN": "pubsub.example.test", "PUBSUBD_SERVER": closed}
			getenv := func(name string) string {
				if value, ok := tc.env[name]; ok {
					return value
				}
				return base[name]
			}
			var out strings.Builder
			assert.Equal(t, tc.code, run(t.Context(), strings.Fields(tc.args), getenv, &out, &out))
			assert.Contains(t, out.String(), tc.want)
			assert.NotContains(t, out.String(), hidden)
		})
	}
	files, err := os.ReadDir(".")
	require.NoError(t, err)
	assert.Empty(t, files, "a refused invocation creates nothing")
}

func TestFlagsOutrankTheEnvironment(t *testing.T) {
	file := filepath.Join(t.TempDir(), "secret")
	require.NoError(t, os.WriteFile(file, []byte(" two words\r\n"), 0o600))
	env := environment{"PUBSUBD_DOMAIN": "PubSub.Example.Test", "PUBSUBD_MAX_DEPTH": "9", "PUBSUBD_SECRET_FILE": file, "PUBSUBD_CREATORS": "*"}
	f := newFlags()
	require.NoError(t, f.parse([]string{"-max-depth", "12"}, env.get))
	config, err := f.complete(env.get, io.Discard)
	require.NoError(t, err)
	assert.Equal(t, "pubsub.example.test", config.Domain.String())
	assert.Equal(t, " two words", config.Secret)
	assert.Equal(t, 12, config.Limits.Depth)
	assert.True(t, config.AnyoneCreates)
}

func TestEveryLimitHasAFlag(t *testing.T) {
	f := newFlags()
	for _, l := range f.limits() {
		require.NoError(t, f.set.Set(l.flag, "0"))
	}
	assert.Equal(t, pubsub.Limits{}, f.config.Limits)
	assert.Len(t, f.limits(), reflect.TypeFor[pubsub.Limits]().NumField())
}
