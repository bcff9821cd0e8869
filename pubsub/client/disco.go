package client

import (
	"context"
	"fmt"
	"iter"
	"slices"

	"github.com/pubsubx/pubsubx/internal/patient"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Identity is what an entity or a node says it is.
type Identity struct {
	Category, Type, Name string
}

// Info is a disco#info result.
type Info struct {
	Identities []Identity
	Features   []string
	// Forms holds the extended information, such as a node's metadata. Malformed
	// forms are left out.
	Forms []*wire.Form
	// Stanza is the reply.
	Stanza wire.Stanza
}

// Form returns the form with the given FORM_TYPE, or nil.
func (i Info) Form(namespace string) *wire.Form {
	for _, form := range i.Forms {
		if form.Namespace == namespace {
			return form
		}
	}
	return nil
}

// Info asks what the node is, or for the empty name what the service is.
func (n *Node) Info(ctx context.Context) (Info, error) {
	reply, err := n.request(ctx, wire.TypeGet, n.verb(wire.NSDiscoInfo, "query"))
	info := Info{Stanza: reply}
	if err != nil {
		return info, err
	}
	for e := range reply.Child(wire.NSDiscoInfo, "query").Elements() {
		switch {
		case e.Is(wire.NSDiscoInfo, "identity"):
			info.Identities = append(info.Identities, Identity{e.Attr("category"), e.Attr("type"), e.Attr("name")})
		case e.Is(wire.NSDiscoInfo, "feature"):
			info.Features = append(info.Features, e.Attr("var"))
		case e.Is(wire.NSData, "x"):
			if form, err := wire.DecodeForm(e); err == nil {
				info.Forms = append(info.Forms, form)
			}
		}
	}
	return info, nil
}

// Supports reports whether the node's service advertises a feature. The client
// remembers a service's features until it reconnects.
func (n *Node) Supports(ctx context.Context, feature string) (bool, error) {
	c, service := n.client, n.Service()
	c.mu.Lock()
	cache := c.features // an answer from before a reconnect goes into the old map
	features, known := cache[service]
	c.mu.Unlock()
	if !known {
		info, err := c.Node(service, "").Info(ctx)
		c.mu.Lock()
		defer c.mu.Unlock()
		if err != nil {
			if patient.Wait(ctx) > 0 && !c.heard[service] {
				err = fmt.Errorf("%w (%w)", err, patient.ErrStranger)
			}
			return false, err
		}
		features = info.Features
		cache[service], c.heard[service] = features, true
	}
	return slices.Contains(features, feature), nil
}

// Entry is an entry of a disco#items result: a node of a service, or an item of
// a node, whose id is the Name.
type Entry struct {
	JID        wire.JID
	Node, Name string
}

// EntryPage is one disco#items result.
type EntryPage struct {
	Entries []Entry
	// Page is nil unless the result is paged or was cut short.
	Page *wire.Page
	// Stanza is the reply.
	Stanza wire.Stanza
}

// Entries makes one disco#items request: for the node's items, or for the empty
// name the service's nodes. The page may be nil.
func (n *Node) Entries(ctx context.Context, page *wire.PageRequest) (EntryPage, error) {
	reply, err := n.request(ctx, wire.TypeGet, n.verb(wire.NSDiscoItems, "query"), pageElement(page))
	result := EntryPage{Stanza: reply}
	if err != nil {
		return result, err
	}
	query := reply.Child(wire.NSDiscoItems, "query")
	if result.Page, err = wire.DecodePage(query.Child(wire.NSRSM, "set")); err != nil {
		return result, badReply(err)
	}
	for e := range query.All(wire.NSDiscoItems, "item") {
		result.Entries = append(result.Entries, Entry{jidAttr(e, "jid"), e.Attr("node"), e.Attr("name")})
	}
	return result, nil
}

// AllEntries yields the entries of every page, and stops after an error.
func (n *Node) AllEntries(ctx context.Context) iter.Seq2[Entry, error] {
	return allPages(func(r *wire.PageRequest) ([]Entry, *wire.Page, error) {
		result, err := n.Entries(ctx, r)
		return result.Entries, result.Page, err
	})
}
