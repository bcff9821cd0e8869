package wire

// maxEcho bounds the id and addresses that a refusal repeats.
const maxEcho = 16 << 10

// Rejected reports an element that was skipped. The stream is still usable.
type Rejected struct { //nolint:errname // It is an element first, and an error second.
	Head *Element // the opening tag's name and attributes; nil if unreadable
	Err  *Error   // names the limit or the cause
}

// Error implements error.
func (r *Rejected) Error() string { return "element rejected: " + r.Err.Error() }

// Unwrap returns r.Err.
func (r *Rejected) Unwrap() error { return r.Err }

// Reply returns the error stanza to send back, with the addresses as they were
// written, swapped. Write it with [Element.String], so that it takes the
// stream's namespace. It returns nil where no reply may be sent: to an error,
// a result, something other than a stanza, or a stanza whose id is missing or
// too large to repeat.
func (r *Rejected) Reply() *Element {
	h := r.Head
	id, from, to, typ := h.Attr("id"), h.Attr("from"), h.Attr("to"), h.Attr("type")
	if !isStanza(h) || typ == TypeError || typ == TypeResult || id == "" || len(id)+len(from)+len(to) > maxEcho {
		return nil
	}
	cause := r.Err.Element()
	cause.Space = ""
	return New("", h.Name, "type", TypeError, "id", id, "from", to, "to", from).Add(cause)
}
