package testenv_test

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
)

func TestExamplesReadsBothLayouts(t *testing.T) {
	dir := t.TempDir()
	t.Setenv("PUBSUBX_SPECS", dir)
	examples := func(text string) []testenv.Example {
		require.NoError(t, os.WriteFile(filepath.Join(dir, "spec.txt"), []byte(text), 0o600))
		return testenv.Examples(t, "spec.txt")
	}
	assert.Equal(t, []testenv.Example{{Caption: "Two", XML: "<a/>"}, {Caption: "Two", XML: "<b><!-- c --></b>"}}, examples(`
		<example caption="Two"><![CDATA[ <a/> ... <b><!-- c --></b> ]]></example>
		<!-- <example caption='Withdrawn'><![CDATA[<c/>]]></example> -->
		<example caption='Broken'><![CDATA[<d>]]></example>`))
	assert.Equal(t, []testenv.Example{{XML: "<a>&amp;</a>"}}, examples(`<example>SEND: &lt;a&gt;&amp;amp;&lt;/a&gt;</example>`))
	assert.Equal(t, []testenv.Example{{Caption: "Example 1. One", XML: "<a>\ntext\n</a>"}, {Caption: "Example 3.", XML: "<c/>"}},
		examples("Example 1. One\n\n<a>\ntext\n</a>\nProse about <x/>.\nExample 2.\n<b>\nExample 3.\n<c/>\n"))
}
