package main

import (
	"flag"
	"io"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

func manual(t *testing.T) string {
	text, err := os.ReadFile("../../docs/operating.md")
	require.NoError(t, err)
	return string(text)
}

func TestTheManualListsTheFlags(t *testing.T) {
	documented := map[string]string{}
	for _, row := range regexp.MustCompile("(?m)^\\| `-([a-z-]+)` \\|([^|]*)").FindAllStringSubmatch(manual(t), -1) {
		documented[row[1]] = strings.Trim(row[2], " `")
	}
	newFlags().set.VisitAll(func(f *flag.Flag) {
		value, ok := documented[f.Name]
		if assert.True(t, ok, "docs/operating.md has no row for -%s", f.Name) && strings.ContainsAny(f.DefValue, "123456789") {
			assert.Equal(t, f.DefValue, value, "the default of -%s", f.Name)
		}
		delete(documented, f.Name)
	})
	assert.Empty(t, documented, "rows for flags that do not exist")
}

func TestTheSystemdUnitsCommandIsValid(t *testing.T) {
	dir := t.TempDir()
	require.NoError(t, os.WriteFile(filepath.Join(dir, "secret"), []byte("s\n"), 0o600))
	command := regexp.MustCompile(`(?m)^ExecStart=\S+ (.*)`).FindStringSubmatch(manual(t))
	require.NotNil(t, command)
	_, err := parse(strings.Fields(strings.NewReplacer("%d", dir, "%S", dir).Replace(command[1])), nil, io.Discard, io.Discard)
	require.NoError(t, err)
}

func TestTheManualShowsTheUnitThatIsShipped(t *testing.T) {
	unit, err := os.ReadFile("pubsubd.service")
	require.NoError(t, err)
	assert.Contains(t, manual(t), "```ini\n"+string(unit)+"```")
}
