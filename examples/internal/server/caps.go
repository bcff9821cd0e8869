package server

import (
	"context"
	"crypto/rand"
	"crypto/sha1"
	"encoding/base64"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	nsCaps = "http://jabber.org/protocol/caps"
	nsXML  = "http://www.w3.org/XML/1998/namespace"
)

// capsKey is how a presence names a set of entity capabilities (XEP-0115).
type capsKey struct{ hash, ver string }

// capabilities is what is known of a session's client.
type capabilities struct {
	claimed capsKey
	query   string   // the id of the disco#info request that it has yet to answer
	notify  []string // the nodes of its "+notify" features
}

// noteCapabilities reads those of a presence, and asks the client for any that are
// new to the server. The caller holds s.mu.
func (s *Server) noteCapabilities(c *session, presence wire.Stanza) {
	el := presence.Child(nsCaps, "c")
	key := capsKey{el.Attr("hash"), el.Attr("ver")}
	if key.ver == "" || key == c.claimed {
		return // a client need not repeat them
	}
	c.claimed, c.query = key, ""
	if notify, ok := s.caps.Get(key); ok {
		c.notify = notify
		return
	}
	c.query = rand.Text()
	c.send(wire.Stanza{
		Kind: wire.IQ, Type: wire.TypeGet, ID: c.query, From: s.config.Domain, To: c.jid,
		Payload: []wire.Content{wire.New(wire.NSDiscoInfo, "query", "node", el.Attr("node")+"#"+key.ver)},
	})
}

// learnCapabilities takes a client's answer to that request (XEP-0115 §5.4). One that
// does not match its hash is ignored. One that cannot be checked, as the hash is not
// SHA-1, counts for this session alone.
func (s *Server) learnCapabilities(ctx context.Context, c *session, reply wire.Stanza) error {
	if c.query == "" || reply.ID != c.query {
		return nil
	}
	var notify []string
	if info := reply.Child(wire.NSDiscoInfo, "query"); reply.Type == wire.TypeResult {
		if c.claimed.hash != "sha-1" {
			notify = notifyNodes(info)
		} else if ver, ok := verification(info); ok && ver == c.claimed.ver {
			notify = notifyNodes(info)
			s.caps.Add(c.claimed, notify)
		}
	}
	s.presenceTurn.Lock()
	defer s.presenceTurn.Unlock()
	s.mu.Lock()
	c.query, c.notify = "", notify
	s.mu.Unlock()
	return s.presentToPubSub(ctx, c)
}

func notifyNodes(info *wire.Element) (nodes []string) {
	for feature := range info.All(wire.NSDiscoInfo, "feature") {
		if node, ok := strings.CutSuffix(feature.Attr("var"), "+notify"); ok {
			nodes = append(nodes, node)
		}
	}
	return nodes
}

// verification hashes a disco#info result as XEP-0115 §5.1 says; ok is false if the
// result is ill-formed. Mellium's disco.Info.Hash neither sorts forms nor rejects
// repeats, both of which a server must do.
func verification(info *wire.Element) (ver string, ok bool) {
	// Each entry is sorted by its key, which no other in its section may have.
	type entry struct{ key, values []string }
	var identities, features, forms []entry
	for el := range info.All(wire.NSDiscoInfo, "identity") {
		key := []string{el.Attr("category"), el.Attr("type"), language(el), el.Attr("name")}
		identities = append(identities, entry{key, []string{strings.Join(key, "/")}})
	}
	for el := range info.All(wire.NSDiscoInfo, "feature") {
		key := []string{el.Attr("var")}
		features = append(features, entry{key, key})
	}
	for el := range info.All(wire.NSData, "x") {
		form, err := wire.DecodeForm(el)
		if err != nil {
			return "", false
		}
		if form.Namespace == "" {
			continue
		}
		values := []string{form.Namespace}
		slices.SortFunc(form.Fields, func(a, b wire.Field) int { return strings.Compare(a.Var, b.Var) })
		for _, f := range form.Fields {
			values = append(append(values, f.Var), slices.Sorted(slices.Values(f.Values))...)
		}
		forms = append(forms, entry{values[:1], values})
	}

	var text []byte
	for _, section := range [][]entry{identities, features, forms} {
		slices.SortFunc(section, func(a, b entry) int { return slices.Compare(a.key, b.key) })
		for i, e := range section {
			if i > 0 && slices.Equal(e.key, section[i-1].key) {
				return "", false
			}
			for _, value := range e.values {
				if strings.Contains(value, "<") { // it would hash as two values do
					return "", false
				}
				text = append(text, value+"<"...)
			}
		}
	}
	sum := sha1.Sum(text)
	return base64.StdEncoding.EncodeToString(sum[:]), true
}

func language(el *wire.Element) string {
	for _, a := range el.Attrs {
		if a.Space == nsXML && a.Name == "lang" {
			return a.Value
		}
	}
	return ""
}
