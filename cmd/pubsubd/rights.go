package main

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/internal/daemon/setting"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// domainMark goes before a domain that is meant as it stands, however unlikely it looks.
const domainMark = "domain:"

func parseAddress(text string) (wire.JID, bool) {
	j, err := daemon.Addresses.ParseJID(text)
	return j, err == nil && j.IsBare() && j.Local() != "*" && setting.IsHost(j.Domain().String())
}

func parseDomain(text string) (wire.JID, error) {
	if text == "" {
		return wire.JID{}, errors.New("-domain is required: give the component's name, such as pubsub.example.org")
	}
	j, ok := parseAddress(text)
	if !ok || j != j.Domain() {
		return wire.JID{}, fmt.Errorf("-domain must be a domain, such as pubsub.example.org, not %q", text)
	}
	return j, nil
}

// parseList reads a flag's addresses, and has check judge each that is a domain.
func parseList(name, list string, check func(domain string) error) ([]wire.JID, error) {
	var jids []wire.JID
	for _, entry := range setting.List(list) {
		text, marked := strings.CutPrefix(entry, domainMark)
		j, ok := parseAddress(text)
		if !ok {
			return nil, fmt.Errorf("%s takes accounts (name@example.org) and domains, separated by commas; %q is neither", name, entry)
		}
		if j == j.Domain() && !marked {
			if err := check(j.String()); err != nil {
				return nil, fmt.Errorf("%s: %w; if you do mean the domain itself, write %s%s", name, err, domainMark, j)
			}
		}
		jids = append(jids, j)
	}
	return jids, nil
}

func parentOf(domain wire.JID) string {
	_, parent, _ := strings.Cut(domain.String(), ".")
	return parent
}

func (f *flags) readCreators(c *daemon.Config) (err error) {
	if c.AnyoneCreates = f.creators == "*"; c.AnyoneCreates {
		return nil
	}
	if c.NobodyCreates = setting.Off(f.creators) || strings.EqualFold(f.creators, "nobody"); c.NobodyCreates {
		return nil
	}
	parent := parentOf(c.Domain)
	c.Creators, err = parseList("-creators", f.creators, func(domain string) error {
		switch {
		case slices.Contains([]string{"all", "any", "anyone", "anybody", "everyone", "everybody"}, domain):
			return fmt.Errorf("%q is no domain: say * to let anyone create nodes", domain)
		case !strings.ContainsAny(domain, ".:") && domain != "localhost" && domain != parent && parent != "":
			return fmt.Errorf("%q is no account: write %[1]s@%s", domain, parent)
		}
		return nil
	})
	return err
}

// readAdmins takes a domain only if it could be a component's, since it stands for nobody else.
func (f *flags) readAdmins(c *daemon.Config) (err error) {
	if setting.Off(f.admins) {
		return nil
	}
	parent := parentOf(c.Domain)
	c.Admins, err = parseList("-admins", f.admins, func(domain string) error {
		switch dots := strings.Count(domain, "."); {
		case dots == 0 && domain != parent && domain != "localhost":
			return fmt.Errorf("%q is no account: write it with its domain, as in %[1]s@example.org", domain)
		case domain == parent || domain == c.Domain.String() || dots < 2 && !strings.HasSuffix(domain, "."+parent):
			return fmt.Errorf("%q gives its accounts no right: name each, as in admin@%[1]s", domain)
		}
		f.warn("-admins: %s is a domain, so a component of that name has the rights, and no account at it", domain)
		return nil
	})
	return err
}
