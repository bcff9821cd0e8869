package testenv

import (
	"encoding/xml"
	"html"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/stretchr/testify/require"
)

// Example is one stanza, or other top-level element, from a XEP's examples.
type Example struct {
	Caption string
	XML     string // as written; it may hold "..." as text
}

var (
	markedExample   = regexp.MustCompile(`(?s)<example(?:\s+caption=(?:'([^']*)'|"([^"]*)"))?\s*>(?:\s*<!\[CDATA\[(.*?)\]\]>|([^<]*)</example>)`)
	renderedCaption = regexp.MustCompile(`(?m)^Example \d+\..*$`)
)

// Examples returns the well-formed examples in a file of the folder that
// PUBSUBX_SPECS names, such as "xep-0060.xml", and logs those it leaves out.
// It reads a XEP's XML source, whatever the file is called, or its rendered
// text. Each mend first corrects the text of every example. Without the folder
// it does as [Need] does.
func Examples(t testing.TB, file string, mends ...func(string) string) []Example {
	t.Helper()
	var all []Example
	for _, block := range exampleBlocks(Spec(t, file)) {
		for _, mend := range mends {
			block.XML = mend(block.XML)
		}
		elements, err := topLevelElements(block.XML)
		if err != nil {
			t.Logf("%s: %q is not well-formed: %v", file, block.Caption, err)
		}
		for _, e := range elements {
			all = append(all, Example{block.Caption, e})
		}
	}
	require.NotEmpty(t, all, "no examples in %s", file)
	return all
}

// Spec returns the text of a file in the folder that PUBSUBX_SPECS names. Without the folder it
// does as [Need] does.
func Spec(t testing.TB, file string) string {
	t.Helper()
	dir := os.Getenv("PUBSUBX_SPECS")
	Need(t, dir != "", "PUBSUBX_SPECS does not name a folder of XEPs")
	if !filepath.IsAbs(dir) {
		dir = filepath.Join(moduleRoot(t), dir)
	}
	text, err := os.ReadFile(filepath.Join(dir, file))
	require.NoError(t, err)
	return string(text)
}

// moduleRoot is what a relative PUBSUBX_SPECS starts from, since each
// package's tests run in their own folder.
func moduleRoot(t testing.TB) string {
	dir, err := os.Getwd()
	require.NoError(t, err)
	for dir != filepath.Dir(dir) {
		if _, err := os.Stat(filepath.Join(dir, "go.mod")); err == nil {
			break
		}
		dir = filepath.Dir(dir)
	}
	return dir
}

func exampleBlocks(text string) (blocks []Example) {
	for _, m := range markedExample.FindAllStringSubmatch(withoutComments(text), -1) {
		blocks = append(blocks, Example{m[1] + m[2], m[3] + html.UnescapeString(m[4])})
	}
	if blocks != nil {
		return blocks
	}
	// In rendered text, an example runs on while lines are indented, blank, tags
	// or, inside an element, anything.
	for _, at := range renderedCaption.FindAllStringIndex(text, -1) {
		var body string
		for line := range strings.Lines(text[at[1]:]) {
			if !strings.ContainsAny(line[:1], "< \t\r\n") {
				if _, err := topLevelElements(body); err == nil || renderedCaption.MatchString(line) {
					break
				}
			}
			body += line
		}
		blocks = append(blocks, Example{strings.TrimSpace(text[at[0]:at[1]]), body})
	}
	return blocks
}

var cdataOrComment = regexp.MustCompile(`(?s)<!\[CDATA\[.*?\]\]>|<!--.*?-->`)

// withoutComments drops what a XEP's authors have commented out.
func withoutComments(text string) string {
	return cdataOrComment.ReplaceAllStringFunc(text, func(s string) string {
		if strings.HasPrefix(s, "<!--") {
			return ""
		}
		return s
	})
}

// topLevelElements returns the elements that come before the first fault.
func topLevelElements(s string) (elements []string, _ error) {
	d := xml.NewDecoder(strings.NewReader(s))
	for start := d.InputOffset(); start < int64(len(s)); start = d.InputOffset() {
		token, err := d.Token()
		if _, ok := token.(xml.StartElement); ok {
			if err = d.Skip(); err == nil {
				elements = append(elements, s[start:d.InputOffset()])
			}
		}
		if err != nil {
			return elements, err
		}
	}
	return elements, nil
}
