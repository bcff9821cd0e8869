package wire

import (
	"strings"

	"mellium.im/xmpp/jid"
)

// JID is an XMPP address, normalised as RFC 7622 requires or by other [AddressRules].
// It can be compared with == and used as a map key. The zero JID is no address.
type JID struct{ s string }

// The most bytes in a part of an address, and in three with their separators.
const (
	maxPart = 1023
	maxJID  = 3*maxPart + 2

	// Normalising can shrink a part, but not by this much.
	maxUnprepared = 4 * maxJID
)

// ParseJID checks and normalises an address by RFC 7622 alone. Its error matches
// [JIDMalformed]. Prosody and ejabberd route more: see [AddressRules].
func ParseJID(s string) (JID, error) {
	if isPlainJID(s) {
		return JID{s}, nil
	}
	normal, err := normaliseJID(s)
	if err != nil {
		return JID{}, malformed(s, err)
	}
	return JID{normal}, nil
}

// MustParseJID is [ParseJID] for constants. It panics on a malformed address.
func MustParseJID(s string) JID {
	j, err := ParseJID(s)
	if err != nil {
		panic(err)
	}
	return j
}

func normaliseJID(s string) (string, error) {
	if len(s) > maxUnprepared {
		return "", errTooLong
	}
	j, err := jid.Parse(s)
	if err != nil {
		return "", err
	}
	// An address is stored as text and read back, so it has to be a fixed point.
	normal := j.String()
	if normal != s {
		if again, err := jid.Parse(normal); err != nil || !again.Equal(j) {
			return "", errUnstable
		}
	}
	return normal, nil
}

// isPlainJID reports whether s is an ASCII address that is already normal.
func isPlainJID(s string) bool {
	if n := span(s, 0, plainLocal); n < len(s) && s[n] == '@' {
		if n == 0 || n > maxPart {
			return false
		}
		s = s[n+1:]
	}
	for start := 0; ; {
		end := span(s, start, plainLabel)
		label := s[start:end]
		if label == "" || len(label) > 63 || end > 253 ||
			label[0] == '-' || label[len(label)-1] == '-' || strings.Contains(label, "--") {
			return false
		}
		if end == len(s) {
			return true
		}
		if start = end + 1; s[end] != '.' {
			resource := s[start:]
			return s[end] == '/' && resource != "" && len(resource) <= maxPart && span(resource, 0, plainResource) == len(resource)
		}
	}
}

// String returns the address, or "" for the zero JID.
func (j JID) String() string { return j.s }

// IsZero reports whether j is no address.
func (j JID) IsZero() bool { return j.s == "" }

// IsBare reports whether j has no resource.
func (j JID) IsBare() bool { return !strings.Contains(j.s, "/") }

// Bare returns j without its resource.
func (j JID) Bare() JID {
	bare, _, _ := strings.Cut(j.s, "/")
	return JID{bare}
}

// Domain returns j without its local part and resource.
func (j JID) Domain() JID {
	bare := j.Bare().s
	return JID{bare[strings.IndexByte(bare, '@')+1:]}
}

// Local returns the part before the @, if any.
func (j JID) Local() string {
	if local, _, ok := strings.Cut(j.Bare().s, "@"); ok {
		return local
	}
	return ""
}

// Resource returns the part after the first slash, if any.
func (j JID) Resource() string {
	_, resource, _ := strings.Cut(j.s, "/")
	return resource
}

// WithResource returns j with another resource, or with none if it is "".
func (j JID) WithResource(resource string) (JID, error) {
	if resource == "" {
		return j.Bare(), nil
	}
	// The account keeps its spelling, whichever rules that is by.
	other, err := ParseJID(anyDomain + "/" + resource)
	if err != nil || j.IsZero() {
		return ParseJID(j.Bare().s + "/" + resource) // for its error
	}
	return JID{j.Bare().s + "/" + other.Resource()}, nil
}

// MarshalText implements [encoding.TextMarshaler].
func (j JID) MarshalText() ([]byte, error) { return []byte(j.s), nil }

// UnmarshalText implements [encoding.TextUnmarshaler] by the rules [PRECIS]. No text is
// the zero JID. To read back an address that other rules may have spelt, use [AsRouted].
func (j *JID) UnmarshalText(text []byte) error {
	parsed, err := PRECIS.parseOptional(string(text))
	if err == nil {
		*j = parsed
	}
	return err
}
