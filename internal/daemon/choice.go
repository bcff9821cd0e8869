package daemon

import (
	"flag"
	"fmt"
	"slices"
	"strings"
	"unicode"

	"github.com/pubsubx/pubsubx/pubsub"
)

// extension is a row of the table of extensions.
type extension struct {
	name string
	// setup defines the extension's own flags, and returns a function that builds
	// it once they are parsed.
	setup func(*flag.FlagSet) func() pubsub.Option
}

// ExtensionFlags defines -extensions and the extensions' own flags. The function
// that it returns builds the chosen extensions once fs is parsed.
func ExtensionFlags(fs *flag.FlagSet) func() ([]pubsub.Option, error) {
	var names []string
	builders := map[string]func() pubsub.Option{}
	for _, e := range extensions {
		names = append(names, e.name)
		builders[e.name] = e.setup(fs)
	}
	list := fs.String("extensions", strings.Join(names, ","), "the `list` of extensions that are on, or none")
	return func() ([]pubsub.Option, error) {
		chosen := SplitList(*list)
		if len(chosen) == 0 {
			return nil, fmt.Errorf("-extensions is empty: list some of %s, or say none", strings.Join(names, ","))
		}
		if slices.Equal(chosen, []string{"none"}) {
			return nil, nil
		}
		slices.Sort(chosen)
		var options []pubsub.Option
		for _, name := range slices.Compact(chosen) {
			build, ok := builders[name]
			if !ok {
				return nil, fmt.Errorf("-extensions: %q is unknown: list some of %s, or say none", name, strings.Join(names, ","))
			}
			options = append(options, build())
		}
		return options, nil
	}
}

// SplitList splits a flag's value at commas and white space.
func SplitList(s string) []string {
	return strings.FieldsFunc(s, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}
