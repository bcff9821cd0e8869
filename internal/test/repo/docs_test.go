package repo

import (
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
)

// files returns the text of the repository's files with an extension, by path.
func files(t *testing.T, ext string) map[string]string {
	texts := map[string]string{}
	require.NoError(t, filepath.WalkDir(root, func(path string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() || filepath.Ext(path) != ext {
			return err
		}
		text, err := os.ReadFile(path)
		texts[path] = string(text)
		return err
	}))
	require.NotEmpty(t, texts)
	return texts
}

func squeeze(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestCodeInDocsIsCompiled(t *testing.T) {
	var sources []string
	for _, text := range files(t, ".go") {
		sources = append(sources, squeeze(text))
	}
	blocks := 0
	for path, text := range files(t, ".md") {
		for _, block := range regexp.MustCompile("(?s)```go\n(.*?)```").FindAllStringSubmatch(text, -1) {
			blocks++
			code := squeeze(block[1])
			assert.True(t, slices.ContainsFunc(sources, func(s string) bool { return strings.Contains(s, code) }),
				"%s has code that is in no Go file:\n%s", path, block[1])
		}
	}
	assert.Positive(t, blocks)
}

func TestLinksInDocsLeadSomewhere(t *testing.T) {
	for path, text := range files(t, ".md") {
		for _, link := range regexp.MustCompile(`\]\(([^)#: ]+)(?:#[^)]*)?\)`).FindAllStringSubmatch(text, -1) {
			_, err := os.Stat(filepath.Join(filepath.Dir(path), link[1]))
			assert.NoError(t, err, "a link in %s", path)
		}
	}
}

func TestTestsNamedInDocsExist(t *testing.T) {
	declared := map[string]bool{}
	for _, text := range files(t, ".go") {
		for _, name := range regexp.MustCompile(`(?m)^func ((?:Test|Benchmark|Fuzz)\w+)\(`).FindAllStringSubmatch(text, -1) {
			declared[name[1]] = true
		}
	}
	for path, text := range files(t, ".md") {
		for _, name := range regexp.MustCompile("`((?:Test|Benchmark|Fuzz)[A-Z]\\w+)[`/]").FindAllStringSubmatch(text, -1) {
			assert.True(t, declared[name[1]], "%s names %s", path, name[1])
		}
	}
}
