package wire

import (
	"errors"
	"fmt"
	"strings"

	"mellium.im/xmpp/jid"
)

// AddressRules say which spellings of an address are one account. That is for the server
// to decide, and servers differ: straße and strasse are two accounts under [PRECIS] and
// one under [Stringprep].
//
// All rules take every address that either kind of server routes. A part of an address
// that one kind refuses is spelt as the other spells it.
type AddressRules uint8

const (
	// PRECIS is RFC 7622, which Go servers follow. It is the default.
	PRECIS AddressRules = iota
	// Stringprep is RFC 6122 as Prosody and ejabberd apply it. To them a domain in its
	// xn-- form and the same in Unicode are two domains.
	Stringprep
	// AsRouted is for an address that a server or a store gives back, whose rules are not
	// known. It keeps what is normal under either, and so reads back any [JID.String].
	AsRouted
)

// ParseJID checks and normalises an address. Its error matches [JIDMalformed].
func (r AddressRules) ParseJID(s string) (JID, error) {
	if isPlainJID(s) {
		return JID{s}, nil
	}
	normal, err := r.normalise(s)
	if err != nil {
		return JID{}, malformed(s, err)
	}
	return JID{normal}, nil
}

// Respell returns an address that other rules have spelt, as r spells it.
func (r AddressRules) Respell(j JID) JID {
	if normal, err := r.parseOptional(j.s); err == nil {
		return normal
	}
	return j
}

func (r AddressRules) parseOptional(s string) (JID, error) {
	if s == "" {
		return JID{}, nil
	}
	return r.ParseJID(s)
}

func malformed(s string, cause error) error {
	return NewError(Modify, JIDMalformed, fmt.Sprintf("%s is not an address: %.200s", quote(s), cause))
}

// normalise takes the parts one by one, so that an account is spelt the same with any resource.
func (r AddressRules) normalise(s string) (string, error) {
	if len(s) > maxUnprepared {
		return "", errTooLong
	}
	local, domain, resource, err := jid.SplitString(s)
	if err != nil {
		return "", err
	}
	normal, err := r.prepare(&domainPart, domain)
	if err == nil && local != "" {
		local, err = r.prepare(&localPart, local)
		normal = local + "@" + normal
	}
	if err == nil && resource != "" {
		resource, err = r.prepare(&resourcePart, resource)
		normal += "/" + resource
	}
	return normal, err
}

func (r AddressRules) prepare(p *part, s string) (string, error) {
	if s != "" && len(s) <= maxPart && p.plain(s) {
		return s, nil
	}
	own, other := p.stringprep, p.precis
	if r == PRECIS {
		own, other = other, own
	}
	normal, err := stable(own, s)
	if err == nil {
		if r == AsRouted && normal != s {
			if kept, _ := other(s); kept == s {
				return s, nil
			}
		}
		return normal, nil
	}
	normal, refused := stable(other, s)
	if refused != nil {
		return "", err
	}
	// The other rules may have mapped away what these objected to.
	if again, err := stable(own, normal); err == nil {
		return again, nil
	}
	return normal, nil
}

// stable prepares s. An address is stored as text and read back, so it has to be a fixed point.
func stable(prepare func(string) (string, error), s string) (string, error) {
	for range 4 { // as often as RFC 8264 tries
		normal, err := prepare(s)
		switch {
		case err != nil:
			return "", err
		case normal == "" || len(normal) > maxPart:
			return "", fmt.Errorf("each of its parts must have from 1 to %d bytes", maxPart)
		case normal == s:
			return s, nil
		}
		s = normal
	}
	return "", errUnstable
}

var (
	errTooLong  = errors.New("it is too long")
	errUnstable = errors.New("it has no stable normal form")
)

// part is how one of the three parts of an address is prepared.
type part struct {
	plain              func(string) bool // it is normal under all rules
	precis, stringprep func(string) (string, error)
}

// anyDomain completes a part for the library, which prepares only whole addresses.
const anyDomain = "127.0.0.1"

var (
	localPart = part{
		plain: func(s string) bool { return only(s, plainLocal) },
		precis: func(s string) (string, error) {
			j, err := jid.New(s, anyDomain, "")
			return j.Localpart(), err
		},
		stringprep: nodeprep,
	}
	domainPart = part{
		plain: func(s string) bool { return !strings.Contains(s, "@") && isPlainJID(s) },
		precis: func(s string) (string, error) {
			j, err := jid.New("", s, "")
			return j.Domainpart(), err
		},
		stringprep: nameprep,
	}
	resourcePart = part{
		plain: func(s string) bool { return only(s, plainResource) },
		precis: func(s string) (string, error) {
			j, err := jid.New("", anyDomain, s)
			return j.Resourcepart(), err
		},
		stringprep: resourceprep,
	}
)
