package wire

import (
	"cmp"
	"errors"
	"fmt"
	"strings"
)

// Condition is a stanza error condition of RFC 6120 §8.3.3. It is an error, so
// errors.Is(err, wire.ItemNotFound) works, and a hook or handler may return one to
// refuse a request (see [Condition.As]).
type Condition string //nolint:errname // The RFC's term.

// The defined conditions. PaymentRequired is from RFC 3920; XEP-0060 uses it.
//
//nolint:errname // The RFC's names.
const (
	BadRequest            Condition = "bad-request"
	Conflict              Condition = "conflict"
	FeatureNotImplemented Condition = "feature-not-implemented"
	Forbidden             Condition = "forbidden"
	Gone                  Condition = "gone"
	InternalServerError   Condition = "internal-server-error"
	ItemNotFound          Condition = "item-not-found"
	JIDMalformed          Condition = "jid-malformed"
	NotAcceptable         Condition = "not-acceptable"
	NotAllowed            Condition = "not-allowed"
	NotAuthorized         Condition = "not-authorized"
	PaymentRequired       Condition = "payment-required"
	PolicyViolation       Condition = "policy-violation"
	RecipientUnavailable  Condition = "recipient-unavailable"
	Redirect              Condition = "redirect"
	RegistrationRequired  Condition = "registration-required"
	RemoteServerNotFound  Condition = "remote-server-not-found"
	RemoteServerTimeout   Condition = "remote-server-timeout"
	ResourceConstraint    Condition = "resource-constraint"
	ServiceUnavailable    Condition = "service-unavailable"
	SubscriptionRequired  Condition = "subscription-required"
	UndefinedCondition    Condition = "undefined-condition"
	UnexpectedRequest     Condition = "unexpected-request"
)

// Error implements error.
func (c Condition) Error() string { return string(c) }

// As lets [errors.As] find a [*Error] in a bare condition. It has no text, and the
// type that RFC 6120 §8.3.3 names first for the condition, or else [Cancel]. A
// condition that is not one of the defined ones yields none.
func (c Condition) As(target any) bool {
	e, ok := target.(**Error)
	if !ok || c.usualType() == "" {
		return false
	}
	*e = &Error{Type: c.usualType(), Condition: c}
	return true
}

func (c Condition) usualType() ErrorType {
	switch c {
	case Forbidden, NotAuthorized, PaymentRequired, RegistrationRequired, SubscriptionRequired:
		return Auth
	case BadRequest, JIDMalformed, NotAcceptable, PolicyViolation, Redirect:
		return Modify
	case RecipientUnavailable, RemoteServerTimeout, ResourceConstraint, UnexpectedRequest:
		return Wait
	case Conflict, FeatureNotImplemented, Gone, InternalServerError, ItemNotFound, NotAllowed,
		RemoteServerNotFound, ServiceUnavailable, UndefinedCondition:
		return Cancel
	}
	return ""
}

// ErrorType says what the sender of a refused stanza can do about it.
type ErrorType string

// The error types of RFC 6120 §8.3.2.
const (
	Auth     ErrorType = "auth"     // retry with other credentials
	Cancel   ErrorType = "cancel"   // do not retry
	Continue ErrorType = "continue" // only a warning
	Modify   ErrorType = "modify"   // retry with other data
	Wait     ErrorType = "wait"     // retry later
)

// Error is a stanza error.
type Error struct {
	Type      ErrorType
	Condition Condition
	Text      string     // for people
	URI       string     // the new address, with Gone and Redirect
	App       []*Element // application conditions, in order
	Echo      *Element   // an optional payload beside <error/>
}

// NewError returns a stanza error.
func NewError(t ErrorType, c Condition, text string, app ...*Element) *Error {
	return &Error{Type: t, Condition: c, Text: text, App: app}
}

func badRequest(format string, args ...any) *Error {
	return NewError(Modify, BadRequest, fmt.Sprintf(format, args...))
}

func overLimit(format string, args ...any) *Error {
	return NewError(Modify, PolicyViolation, fmt.Sprintf(format, args...))
}

func asError(err error) *Error {
	if e, ok := errors.AsType[*Error](err); ok {
		return e
	}
	return badRequest("%v", err)
}

// Error returns the condition, the application conditions and the text.
func (e *Error) Error() string {
	var b strings.Builder
	b.WriteString(string(e.Condition))
	for _, app := range e.App {
		if app != nil {
			b.WriteString(" (" + app.Name + ")")
		}
	}
	if e.Text != "" {
		b.WriteString(": " + e.Text)
	}
	return b.String()
}

// Unwrap returns the Condition.
func (e *Error) Unwrap() error {
	if e == nil {
		return nil
	}
	return e.Condition
}

// Child returns the application condition with this namespace and name, or
// nil. It is safe on a nil *Error.
func (e *Error) Child(space, name string) *Element {
	if e != nil {
		for _, app := range e.App {
			if app.Is(space, name) {
				return app
			}
		}
	}
	return nil
}

// Element returns the <error/> element, or nil for nil.
func (e *Error) Element() *Element {
	if e == nil {
		return nil
	}
	el := New(NSClient, "error", "type", string(cmp.Or(e.Type, Cancel)))
	el.Add(New(NSStanzas, string(cmp.Or(e.Condition, UndefinedCondition))).Add(Text(e.URI)))
	el.Add(textElement(NSStanzas, "text", e.Text))
	for _, app := range e.App {
		el.Add(app)
	}
	return el
}

// textElement returns an element that holds text, or nil if there is none.
func textElement(space, name, text string) *Element {
	if text == "" {
		return nil
	}
	return New(space, name).Add(Text(text))
}

func decodeError(el *Element) *Error {
	e := &Error{Type: ErrorType(el.Attr("type"))}
	for child := range el.Elements() {
		switch {
		case child.Space != NSStanzas:
			e.App = append(e.App, child)
		case child.Name == "text":
			e.Text = cmp.Or(e.Text, child.Text())
		case e.Condition == "":
			e.Condition, e.URI = Condition(child.Name), trimSpace(child.Text())
		}
	}
	t, c := legacyError(el.Attr("code"))
	e.Type, e.Condition = cmp.Or(e.Type, t), cmp.Or(e.Condition, c)
	e.Text = cmp.Or(e.Text, trimSpace(el.Text()))
	return e
}

// legacyError gives the meaning of a numeric code from before RFC 3920.
func legacyError(code string) (ErrorType, Condition) {
	switch code {
	case "302":
		return Modify, Redirect
	case "400":
		return Modify, BadRequest
	case "401":
		return Auth, NotAuthorized
	case "402":
		return Auth, PaymentRequired
	case "403":
		return Auth, Forbidden
	case "404":
		return Cancel, ItemNotFound
	case "405":
		return Cancel, NotAllowed
	case "406":
		return Modify, NotAcceptable
	case "407":
		return Auth, RegistrationRequired
	case "408", "504":
		return Wait, RemoteServerTimeout
	case "409":
		return Cancel, Conflict
	case "500":
		return Wait, InternalServerError
	case "501":
		return Cancel, FeatureNotImplemented
	case "502":
		return Wait, ServiceUnavailable
	case "503", "510":
		return Cancel, ServiceUnavailable
	}
	return Cancel, UndefinedCondition
}
