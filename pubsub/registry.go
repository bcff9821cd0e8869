package pubsub

import (
	"encoding/xml"
	"errors"
	"fmt"
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// claim names the requests that a handler takes.
type claim struct{ payload, child xml.Name }

// registry is everything that the core and the extensions declare. It does not
// change after construction.
type registry struct {
	verbs    map[claim]verb
	handlers map[claim]Handler

	nodeFields, subscriptionFields, publishFields schema

	initial initialConfigs

	features  []string
	labels    bool
	authorize []func(*Tx, wire.JID, Action) error
	hiding    []*Extension // those with a Visible hook

	// Digests of the administrators, and of all that can hide a node from the directory.
	adminsDigest, directoryDigest uint64
	// payersDigest is [record.Books.Counted] for the extensions that name payers.
	payersDigest uint64
}

func newRegistry(s *settings) (*registry, error) {
	if err := s.profile.check(); err != nil {
		return nil, err
	}
	r := &registry{
		verbs:              coreVerbs(),
		handlers:           map[claim]Handler{},
		nodeFields:         coreNodeFields(s),
		subscriptionFields: coreSubscriptionFields(),
	}
	var admins []string
	for _, admin := range s.admins {
		admins = append(admins, admin.String())
	}
	if slices.Sort(admins); admins != nil {
		r.adminsDigest = record.Digest(slices.Compact(admins)...)
	}
	r.directoryDigest = record.PlainView + r.adminsDigest
	r.payersDigest = 2
	names := map[string]bool{}
	for _, e := range s.extensions {
		if e.Name == "" {
			return nil, errors.New("an extension has no name")
		}
		if names[e.Name] {
			return nil, fmt.Errorf("extension %s is given twice", e.Name)
		}
		names[e.Name] = true
		if err := r.add(e); err != nil {
			return nil, fmt.Errorf("extension %s: %w", e.Name, err)
		}
	}
	for _, fields := range []schema{r.nodeFields, r.subscriptionFields, r.publishFields} {
		for i := range fields {
			fields[i].addresses = s.addresses
		}
	}
	r.initial = newInitialConfigs(s, r.nodeFields)
	return r, nil
}

func (r *registry) add(e Extension) error {
	for _, h := range e.Handlers {
		c := claim{h.Payload, h.Child}
		if h.Handle == nil || h.Payload.Local == "" {
			return errors.New("a handler needs a Payload and a Handle function")
		}
		if _, taken := r.handlers[c]; taken {
			return fmt.Errorf("the element %v in %v is already claimed", h.Child, h.Payload)
		}
		r.handlers[c] = h
	}
	if e.Labels && (r.labels || e.Visible == nil) {
		return errors.New("item labels can be claimed once, and need a Visible hook")
	}
	r.labels = r.labels || e.Labels
	if e.Visible != nil {
		r.hiding = append(r.hiding, &e)
	}
	if e.Authorize != nil {
		r.authorize = append(r.authorize, e.Authorize)
		r.directoryDigest += record.Digest(e.Name)
	}
	if e.Payer != nil {
		r.payersDigest += 2 * record.Digest(e.Name)
	}
	r.features = append(r.features, e.Features...)
	// Node and publish fields meet in publish-options, so they share their names.
	return errors.Join(
		r.nodeFields.add(e.NodeFields, r.publishFields),
		r.publishFields.add(e.PublishFields, r.nodeFields),
		r.subscriptionFields.add(e.SubscriptionFields, nil),
	)
}

// add appends fields whose names are free both here and in rival.
func (s *schema) add(fields []Field, rival schema) error {
	for _, f := range fields {
		if _, taken := slices.Concat(*s, rival).find(f.Var); taken {
			return fmt.Errorf("the field %s is already claimed", f.Var)
		}
		if _, err := f.parse(nil); err != nil {
			return fmt.Errorf("bad default: %w", err)
		}
		*s = append(*s, f)
	}
	return nil
}
