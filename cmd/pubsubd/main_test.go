package main

import (
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"os"
	"path/filepath"
	"reflect"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
)

func TestInvocations(t *testing.T) {
	const hidden = "hunter2"
	t.Chdir(t.TempDir())
	closed := fmt.Sprintf("127.0.0.1:%d", testenv.FreePort(t))
	taken, err := net.Listen("tcp", "127.0.0.1:0")
	require.NoError(t, err)
	defer taken.Close()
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
		{"-max-depth 0", nil, 2, "-max-depth: it must be above zero"},
		{"", environment{"PUBSUBD_MAX_DEPTH": "deep"}, 2, "PUBSUBD_MAX_DEPTH"},
		{postgres, nil, 2, "unexpected arguments"},
		{"-max-payload-size 1000000", nil, 2, "-max-result-size (409600) must be at least -max-payload-size (1000000)"},
		{"-store memory: -metrics nowhere", nil, 2, "-metrics must be host:port"},
		{"-store memory: -metrics 127.0.0.1:65536", nil, 2, "-metrics must be host:port"},
		{"-store memory: -metrics " + taken.Addr().String(), nil, 1, "cannot listen on -metrics"},
		{"-server 127.0.0.1:99999", nil, 2, "from 1 to 65535"},
		{"-server 127.0.0.1:0", nil, 2, "from 1 to 65535"},
		{"-server tcp://" + closed, nil, 2, "it is a URL"},
		{"-domain pubsub.example.test:5347", nil, 2, "-domain must be a domain"},
		{"-admins example.test", nil, 2, "name each, as in admin@example.test"},
		{"-admins example.org", nil, 2, "gives its accounts no right"},
		{"-admins admin", nil, 2, `"admin" is no account`},
		{"-creators all", nil, 2, "say * to let anyone"},
		{"-creators admin", nil, 2, "write admin@example.test"},
		{"-creators a.test;b.test", nil, 2, "separated by commas"},
		{"-log-level loud", nil, 2, "say debug, info, warn or error"},
		{"–domain x", nil, 2, "typographic dash"},
		{"-store sqlite:pubsub.db?_busy_timeout=5000", nil, 2, "takes no parameters"},
		{"copy sqlite:a.db sqlite:b.db?mode=rwc", nil, 2, "TO: a SQLite path takes no parameters"},
		{"", environment{"PUBSUBD_STORAGE": postgres}, 2, `"PUBSUBD_STORAGE" is no setting: rename it to PUBSUBD_STORE`},
		{"", environment{"PUBSUBD_DATABASE_URL": postgres}, 2, "rename it to PUBSUBD_STORE"},
		{"", environment{"PUBSUB_STORE": postgres}, 2, "rename it to PUBSUBD_STORE"},
		{"", environment{"\ufeffPUBSUBD_STORE": postgres}, 2, `"\ufeffPUBSUBD_STORE" is no setting`},
		{"", environment{"pubsubd_admin": "a@example.test"}, 2, "rename it to PUBSUBD_ADMINS"},
		{"-store mysql://user:" + hidden + "@db", nil, 2, "use memory:, sqlite:PATH or postgres://"},
		{"-store sqlite:no/such/folder.db", nil, 1, "cannot open -store"},
		{"-store " + postgres, nil, 1, "cannot open -store"},
		{"copy sqlite:typo.db sqlite:new.db", nil, 1, "cannot open FROM"},
		{"restored memory:", nil, 1, "holds no nodes"},
	} {
		t.Run(tc.want, func(t *testing.T) {
			base := environment{"PUBSUBD_SECRET": hidden, "PUBSUBD_DOMAIN": "pubsub.example.test", "PUBSUBD_SERVER": closed}
			maps.Copy(base, tc.env)
			var out strings.Builder
			assert.Equal(t, tc.code, run(t.Context(), strings.Fields(tc.args), base, &out, &out))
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
	require.NoError(t, f.parse([]string{"-max-depth", "12"}, env))
	config, err := f.complete(env, io.Discard)
	require.NoError(t, err)
	assert.Equal(t, "pubsub.example.test", config.Domain.String())
	assert.Equal(t, " two words", config.Secret)
	assert.Equal(t, 12, config.Limits.Depth)
	assert.True(t, config.AnyoneCreates)
}

func TestEveryLimitHasAFlag(t *testing.T) {
	f := newFlags()
	for i, l := range f.limits() {
		require.NoError(t, f.set.Set(l.flag, fmt.Sprint(i+1)))
		assert.EqualValues(t, i+1, reflect.ValueOf(f.config.Limits).FieldByName(l.field).Int(), l.flag)
	}
	assert.Len(t, f.limits(), reflect.TypeFor[pubsub.Limits]().NumField())
}

// configure returns what a service would run with, and what it would first log.
func configure(t *testing.T, env environment, args ...string) (daemon.Config, string) {
	t.Helper()
	all := environment{"PUBSUBD_SECRET": "s", "PUBSUBD_DOMAIN": "pubsub.example.test"}
	maps.Copy(all, env)
	f := newFlags()
	require.NoError(t, f.parse(args, all))
	var log strings.Builder
	config, err := f.complete(all, &log)
	require.NoError(t, err)
	return config, log.String()
}

func TestEverySettingIsReadAsEditorsSaveIt(t *testing.T) {
	t.Chdir(t.TempDir())
	require.NoError(t, os.WriteFile("secret", []byte("s\n"), 0o600))
	typed := map[string]string{
		"domain": "pubsub.example.org", "server": "localhost:5275", "secret-file": "secret", "store": "sqlite3:my.db", "profile": "Stock",
		"creators": "example.org, a@example.net", "admins": "root@example.org", "metrics": "off", "extensions": "All", "cap-map": "Beside",
		"server-timeout": "45", "drain-timeout": "1min", "log-level": "warning", "log-format": "JSON", "gap-refresh": "never",
		"max-stanza-size": "2MB", "max-payload-size": "64k", "max-depth": "010",
	}
	for _, saved := range []string{"%s", "%s\r", "%s ", " %s", `"%s"`, "'%s'\r", "\ufeff%s", "%s\u00a0", "“%s”", "%s # why", "%s# why", `"%s" # why`} {
		env, args := environment{"PUBSUBD_SECRET": ""}, []string{}
		for name, value := range typed {
			env[variableOf(name)] = fmt.Sprintf(saved, value)
			args = append(args, "-"+name, fmt.Sprintf(saved, value))
		}
		fromEnvironment, _ := configure(t, env)
		fromFlags, _ := configure(t, environment{"PUBSUBD_SECRET": ""}, append(args, "\r")...)
		for _, c := range []daemon.Config{fromEnvironment, fromFlags} {
			assert.Equal(t, "pubsub.example.org localhost:5275 s sqlite:my.db stock [example.org a@example.net] [root@example.org]  5 45s 1m0s 2097152 65536 10",
				strings.TrimSpace(fmt.Sprintln(c.Domain, c.Server, c.Secret, c.Store, c.Profile, c.Creators, c.Admins, c.Metrics, len(c.Extensions),
					c.ServerTimeout, c.DrainTimeout, c.Limits.StanzaSize, c.Limits.PayloadSize, c.Limits.Depth)), "%q", saved)
			assert.IsType(t, &slog.JSONHandler{}, c.Logger.Handler())
			assert.False(t, c.Logger.Enabled(t.Context(), slog.LevelInfo))
		}
	}
}

func TestTheLimitOnBytesCanBeTurnedOff(t *testing.T) {
	for text, want := range map[string]int64{"": 0, "2MB": 2 << 20, "0": -1, "none": -1} {
		config, _ := configure(t, environment{"PUBSUBD_MAX_BYTES_PER_ENTITY": text}, "-profile", "stock")
		assert.Equal(t, want, config.Limits.BytesPerEntity, text)
	}
}

func TestVariablesOfOthersDoNotStopTheStart(t *testing.T) {
	_, log := configure(t, environment{
		"PUBSUBD_PORT": "tcp://127.0.0.1:9480", "PUBSUBD_SERVICE_HOST": "127.0.0.1", "PUBSUBD_VERSION": "1", "PUBSUBD_MAX_DEPTH": "\r", "DATABASE_URL": "sqlite:a",
	})
	assert.Empty(t, log)
	_, log = configure(t, environment{"PUBSUBD_OPTS": "hunter2", "PUBSUBD_STORAGE": "memory:"}, "-store", "memory:")
	assert.Contains(t, log, "PUBSUBD_OPTS")
	assert.Contains(t, log, "PUBSUBD_STORAGE")
	assert.NotContains(t, log, "hunter2")
}

func TestDomainsThatHaveRights(t *testing.T) {
	config, log := configure(t, nil, "-admins", "bot.example.test,domain:example.test", "-creators", "localhost,domain:intranet")
	assert.Equal(t, "[bot.example.test example.test] [localhost intranet]", fmt.Sprint(config.Admins, config.Creators))
	assert.Contains(t, log, "bot.example.test is a domain")
	config, _ = configure(t, nil, "-admins", "none", "-creators", "none")
	assert.Empty(t, config.Admins)
	assert.True(t, config.NobodyCreates)
}
