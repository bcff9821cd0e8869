package caching

import (
	"embed"
	"io/fs"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Option configures [Extension].
type Option func(*extension)

// WithOverride lets a host correct a node's hints for what only it knows, such as
// items that one of its handlers computes for each reader. The function is a hook,
// as [pubsub.Extension] describes them. Several run in the order given.
func WithOverride(correct func(tx *pubsub.Tx, h *Hints)) Option {
	return func(e *extension) { e.overrides = append(e.overrides, correct) }
}

type extension struct{ overrides []func(*pubsub.Tx, *Hints) }

// Extension adds the hints to the metadata of every node of a [pubsub.Service], and
// enforces [FieldAlwaysNotify]. It keeps no records: hints are computed when asked for.
func Extension(opts ...Option) pubsub.Extension {
	var e extension
	for _, o := range opts {
		o(&e)
	}
	return pubsub.Extension{
		Name:     "caching",
		Features: []string{NS},
		NodeFields: []pubsub.Field{
			{Var: FieldAlwaysNotify, Type: wire.FieldBoolean, Default: "0", Public: true, Label: "Notify subscribers of every change, whatever a request says"},
			{Var: FieldAllowedForSuggestions, Type: wire.FieldBoolean, Default: "0", Public: true, Label: "Let clients suggest the node to strangers"},
		},
		Check:    enforce,
		Decorate: e.decorate,
	}
}

// enforce also announces the configuration that switches always-notify off, which is
// how those who rely on it find out.
func enforce(tx *pubsub.Tx, c *pubsub.Change) error {
	if c.Kind != pubsub.Publish && (alwaysNotifies(tx.Config()) || alwaysNotifies(c.Config)) {
		c.Notify = true
	}
	return nil
}

func (e extension) decorate(tx *pubsub.Tx, out *pubsub.Output) {
	if out.Kind != pubsub.NodeInfo {
		return
	}
	h := describe(tx)
	for _, correct := range e.overrides {
		correct(tx, &h)
	}
	h.AddTo(out.Metadata)
}

//go:embed testdata/*.txt
var transcripts embed.FS

// Conformance returns the cases for XEP-0460, for pubsubtest.Run.
func Conformance() fs.FS { return transcripts }
