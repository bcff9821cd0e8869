package daemon

import (
	"flag"
	"fmt"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/internal/daemon/setting"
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
	list := fs.String("extensions", strings.Join(names, ","), "the `list` of extensions that are on, or all or none")
	return func() ([]pubsub.Option, error) {
		chosen := setting.List(strings.ToLower(setting.Clean(*list)))
		if len(chosen) == 0 {
			return nil, fmt.Errorf("-extensions is empty: list some of %s, or say none", strings.Join(names, ","))
		}
		if len(chosen) == 1 && setting.Off(chosen[0]) {
			return nil, nil
		}
		if slices.Equal(chosen, []string{"all"}) {
			chosen = slices.Clone(names)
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
