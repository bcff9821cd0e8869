package seq

import (
	"fmt"
	"math"
	"strconv"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

const (
	// NS is the XEP's namespace, and its disco and stream feature.
	NS = "urn:xmpp:tmp:seq"
	// FeatureItems is the disco feature of a service that takes <seq/> in a request
	// for a node's items, which is not in the XEP.
	FeatureItems = wire.NSPubSubX + "#seq-items"
	// NSRoster is the namespace of rosters.
	NSRoster = "jabber:iq:roster"
	// NSRosterVer is RFC 6121's stream feature for roster versioning.
	NSRosterVer = "urn:xmpp:features:rosterver"
)

// Position is how far a copy of a data set has come: the num of a <seq/>. The zero
// value is no copy.
type Position struct {
	// Num is the set's number up to which the copy is right.
	Num uint64
	// Cursor is zero except between the pages of a complete set. The copy then
	// lacks the entries written after Cursor.
	Cursor uint64
}

// cursorDigits is enough for any uint64, so a num with a cursor is longer than any without.
const cursorDigits = 20

// String returns the position as one decimal integer.
func (p Position) String() string {
	if p.Cursor == 0 {
		return strconv.FormatUint(p.Num, 10)
	}
	return fmt.Sprintf("%d%0*d", p.Num, cursorDigits, p.Cursor)
}

// Element returns the <seq/> element.
func (p Position) Element() *wire.Element { return wire.New(NS, "seq", "num", p.String()) }

// DecodePosition reads the <seq/> child of parent; ok is false if it has none. A
// number too large to be a position decodes as one from the future. The error
// matches [wire.BadRequest].
func DecodePosition(parent *wire.Element) (p Position, ok bool, err error) {
	for el := range parent.All(NS, "seq") {
		if ok {
			return Position{}, false, badRequest("there is more than one <seq/>")
		}
		if p, ok = parsePosition(el.Attr("num")); !ok {
			return Position{}, false, badRequest("the num of <seq/> must be a whole number, not %.64q", el.Attr("num"))
		}
	}
	return p, ok, nil
}

func parsePosition(text string) (Position, bool) {
	text = strings.TrimSpace(text)
	if text == "" || strings.Trim(text, "0123456789") != "" {
		return Position{}, false
	}
	if num, err := strconv.ParseUint(text, 10, 64); err == nil {
		return Position{Num: num}, true
	}
	split := max(len(text)-cursorDigits, 0)
	num, numErr := strconv.ParseUint(text[:split], 10, 64)
	cursor, cursorErr := strconv.ParseUint(text[split:], 10, 64)
	if numErr != nil || cursorErr != nil || cursor == 0 || cursor > num {
		return Position{Num: math.MaxUint64}, true
	}
	return Position{Num: num, Cursor: cursor}, true
}

func badRequest(format string, args ...any) error {
	return wire.NewError(wire.Modify, wire.BadRequest, fmt.Sprintf(format, args...))
}

// Versioning is the ways of numbering a roster that a peer speaks.
type Versioning struct {
	// Seq is the XEP's <seq/>, and Ver is RFC 6121's attribute.
	Seq, Ver bool
}

// StreamFeatures returns the children of <stream:features/> that offer v.
func (v Versioning) StreamFeatures() (features []*wire.Element) {
	if v.Seq {
		features = append(features, wire.New(NS, "seq").Add(wire.New(NS, "optional")))
	}
	if v.Ver {
		features = append(features, wire.New(NSRosterVer, "ver"))
	}
	return features
}

// DecodeStreamFeatures reads what a <stream:features/> element offers.
func DecodeStreamFeatures(features *wire.Element) Versioning {
	return Versioning{Seq: features.Child(NS, "seq") != nil, Ver: features.Child(NSRosterVer, "ver") != nil}
}

// mark adds to a result what says where it leads.
func (a Answer[T]) mark(result *wire.Element) *wire.Element {
	result.Add(a.Position.Element())
	if a.Kind == Complete {
		result.Add(wire.New(wire.NSPubSubX, "complete"))
	}
	if a.More {
		result.Add(wire.New(wire.NSPubSubX, "more"))
	}
	return result
}

// decodeMarks reads what mark wrote. A result with no <seq/> is a complete set with
// no number; one that has a <seq/> and no <complete/> is of the given kind.
func decodeMarks[T any](result *wire.Element, kind Kind) (Answer[T], error) {
	position, numbered, err := DecodePosition(result)
	if !numbered || result.Child(wire.NSPubSubX, "complete") != nil {
		kind = Complete
	}
	return Answer[T]{Kind: kind, Position: position, More: result.Child(wire.NSPubSubX, "more") != nil}, err
}

// sinceElement links a push to the one before it. It is nil for zero.
func sinceElement(since uint64, node string) *wire.Element {
	if since == 0 {
		return nil
	}
	return wire.New(wire.NSPubSubX, "since", "num", strconv.FormatUint(since, 10), "node", node)
}

// decodeNumbers reads a push's own number from the <seq/> in parent, and the one
// before from a <since/>. Either may be absent.
func (p *Push[T]) decodeNumbers(parent, since *wire.Element) error {
	position, _, err := DecodePosition(parent)
	if p.Num = position.Num; err != nil || since == nil {
		return err
	}
	if p.Since, err = strconv.ParseUint(since.Attr("num"), 10, 64); err != nil {
		return badRequest("the num of <since/> must be a whole number, not %.64q", since.Attr("num"))
	}
	return nil
}

// numElement is the <seq/> of a push. It is nil for zero.
func numElement(num uint64) *wire.Element {
	if num == 0 {
		return nil
	}
	return Position{Num: num}.Element()
}

// childSize is the size of an element inside a parent of its own namespace.
func childSize(el *wire.Element) int { return el.Size() - len(" xmlns=''") - len(el.Space) }
