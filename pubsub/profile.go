package pubsub

import (
	"cmp"
	"fmt"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Profile is a set of defaults. The zero value keeps to the letter of the XEPs. An explicit
// option or node setting wins over a profile, and a stored node keeps the settings that it has.
type Profile string

// ProfileStock has the defaults that the clients of Prosody's and ejabberd's own services
// rely on. The operator's manual lists them.
const ProfileStock Profile = "stock"

// WithProfile chooses the service's defaults, and those of its extensions.
func WithProfile(p Profile) Option {
	return optionFunc(func(s *settings) { s.profile = p })
}

// MarshalText returns the profile's name, which for the zero value is "none".
func (p Profile) MarshalText() ([]byte, error) { return []byte(cmp.Or(p, "none")), nil }

// UnmarshalText reads a profile's name.
func (p *Profile) UnmarshalText(text []byte) error {
	named := Profile(text)
	if named == "none" {
		named = ""
	}
	err := named.check()
	if err == nil {
		*p = named
	}
	return err
}

func (p Profile) check() error {
	if p != "" && p != ProfileStock {
		return fmt.Errorf("there is no profile %q: say stock or none", string(p))
	}
	return nil
}

// Profile returns the service's profile.
func (tx *Tx) Profile() Profile { return tx.svc.profile }

func (s *settings) stock() bool { return s.profile == ProfileStock }

// initialConfigs are the encoded configurations from which new nodes start.
type initialConfigs struct{ service, account, singleValue string }

func newInitialConfigs(s *settings, fields schema) (c initialConfigs) {
	v := fields.withDefaults(nil)
	c.service = record.EncodeValues(v)
	v[fieldAccessModel] = []string{string(AccessPresence)}
	if s.rosters == nil {
		v[fieldAccessModel] = []string{string(AccessWhitelist)}
	}
	c.account = record.EncodeValues(v)
	v[fieldMaxItems] = []string{"1"}
	c.singleValue = record.EncodeValues(v)
	return c
}

// initialConfig returns the configuration that the node would get if it were created now.
func (tx *Tx) initialConfig() *Config {
	switch initial := &tx.svc.initial; {
	case !tx.personal():
		return tx.decodeConfig(initial.service)
	case tx.svc.stock() || singleValue(tx.key.Node):
		return tx.decodeConfig(initial.singleValue)
	default:
		return tx.decodeConfig(initial.account)
	}
}

// beforeTheField says how a node behaves that was stored before a field existed, for the fields
// whose default a profile changes.
func beforeTheField() Values {
	return Values{fieldReplace: {replaceAny}, fieldKeepLast: {"0"}}
}

const nsStreams = "http://etherx.jabber.org/streams"

// checkStreamElements refuses a payload that some clients would take for a part of their
// stream, and end their session over.
func checkStreamElements(payload wire.Raw) error {
	if !strings.Contains(string(payload), nsStreams) {
		return nil
	}
	el, err := wire.Parse(string(payload))
	if err != nil || holdsNamespace(el, nsStreams) {
		return errBadRequest("invalid-payload", "a payload cannot hold an element in the namespace %s", nsStreams)
	}
	return nil
}

func holdsNamespace(el *wire.Element, space string) bool {
	for child := range el.Elements() {
		if holdsNamespace(child, space) {
			return true
		}
	}
	return el.Space == space
}
