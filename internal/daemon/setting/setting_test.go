package setting

import (
	"flag"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func TestNumbers(t *testing.T) {
	for _, tc := range []struct {
		value   flag.Value
		read    map[string]string
		refused []string
	}{
		{Count(new(int)), map[string]string{"010": "10", "08": "8", "10_000": "10000", "0x40": "64", "+5": "5"},
			[]string{"", "0", "-1", "1,000", "1.000", "10k", "1e3", "99999999999999999999"}},
		{Size(new(int)), map[string]string{"64k": "65536", "1MB": "1048576", "1 MiB": "1048576", "1Mi": "1048576", "1.5mb": "1572864", "010k": "10240", "512B": "512", "0400": "400", "0x1B": "27"},
			[]string{"0", "0k", "-1k", "1,5MB", "1.000", "1.024k", "MB", "1 mbit", "9999999999T", "0.1B", "none"}},
		{Quota(new(int64)), map[string]string{"2MB": "2097152", "5G": "5368709120", "0": "-1", "0MB": "-1", "None": "-1", "off": "-1"}, []string{"", "-5", "lots"}},
		{Period(new(time.Duration)), map[string]string{"30": "30s", "030": "30s", "0.5": "500ms", "30 s": "30s", "30S": "30s", "1min 30s": "1m30s", "1h30m": "1h30m0s", "1d": "24h0m0s", "2 minutes": "2m0s"},
			[]string{"", "0", "-5s", "1m30", "1.000", "1,5s", "00:30", "1 month", "9999999999999", "off"}},
		{Interval(new(time.Duration)), map[string]string{"0": "0s", "0s": "0s", "never": "0s", "5": "5s"}, []string{"often"}},
	} {
		for text, want := range tc.read {
			require.NoError(t, tc.value.Set(text), text)
			assert.Equal(t, want, tc.value.String(), text)
		}
		for _, text := range tc.refused {
			assert.Error(t, tc.value.Set(text), text)
		}
	}
}

func TestStores(t *testing.T) {
	home := t.TempDir()
	t.Setenv("HOME", home)
	t.Chdir(t.TempDir())
	for text, want := range map[string]string{
		"sqlite:a.db\r": "sqlite:a.db", `sqlite:"a b.db"`: "sqlite:a b.db", "SQLite3: a.db": "sqlite:a.db", "a.db": "sqlite:a.db",
		"data/a": "sqlite:data/a", "sqlite:///a.db": "sqlite:///a.db", "sqlite:what?#%.db": "sqlite:what?#%.db",
		"~/a.db": "sqlite:" + filepath.Join(home, "a.db"), "sqlite:~/a.db": "sqlite:" + filepath.Join(home, "a.db"),
		"Memory": "memory:", "'postgres://u:p@h/d'\r": "postgres://u:p@h/d", "postgres://u:a #b@h/d": "postgres://u:a #b@h/d",
	} {
		got, err := Store(text)
		require.NoError(t, err, text)
		assert.Equal(t, want, got)
	}
	for text, want := range map[string]string{
		"sqlite:a.db?_busy_timeout=5000": "no parameters", "sqlite:file:a.db": `"file:"`, "sqlite://a.db": `"//"`, "sqlite::memory:": `"memory:"`,
		"sqlite:": "empty", "sqlite:new/": "folder", "sqlite:.": "folder", "sqlite:$HOME/a.db": "variable", "sqlite:%S/a.db": "variable",
		`sqlite:a.db"`: "quote", "postgres": "names no store", "": "names no store", "host=h password=a/b": "names no store", "u:p@h/d": "names no store",
	} {
		_, err := Store(text)
		assert.ErrorContains(t, err, want, text)
	}
}

func TestAFileWithAnOddNameStaysTheStore(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, name := range []string{"a.db", "a.db\r", "a.db ", `"a.db"`, "a.db?_busy_timeout=5000", "file:a.db", "a.db # why"} {
		require.NoError(t, os.WriteFile(name, nil, 0o600))
		got, err := Store("sqlite:" + name)
		require.NoError(t, err)
		assert.Equal(t, "sqlite:"+name, got)
	}
}

func TestSecrets(t *testing.T) {
	for text, want := range map[string][]string{
		"plain":                     {"plain"},
		` "a b" `:                   {` "a b" `, `"a b"`, "a b"},
		"a\r":                       {"a", "a\r"},
		"\ufeffa":                   {"a", "\ufeffa"},
		"\xff\xfea\x00\r\x00\n\x00": {"a", "\xff\xfea\x00\r\x00\n\x00"},
		"\xfe\xff\x00a\x00\r\x00":   {"a", "\xfe\xff\x00a\x00\r\x00"},
		"a\x00b\x00":                {"ab", "a\x00b\x00"},
		"caf\xe9":                   {"caf\xe9", "café"},
		"a #b":                      {"a #b", "a"},
		"\ufeff\r\n":                nil,
	} {
		assert.Equal(t, want, Secrets(text), "%q", text)
	}
}
