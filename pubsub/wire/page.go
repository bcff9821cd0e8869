package wire

import "strconv"

// PageRequest asks for one page of a result set (XEP-0059).
type PageRequest struct {
	Max    *int    // the most entries wanted; 0 asks only for the count
	After  string  // start after this entry
	Before *string // end before this entry; "" asks for the last page
	Index  *int    // start at this position

	Bookmark string // that of the Page whose Last is After, if it had one
}

// Page says which part of a result set a reply holds.
type Page struct {
	First, Last string // "" on an empty page
	Index       *int   // the position of First
	Count       *int   // the size of the whole set

	// Bookmark, an addition to the XEP, is where Last stood. A request that quotes it
	// goes on from there even if that entry has since moved or gone.
	Bookmark string
}

// DecodePageRequest reads the <set/> of a request, or returns nil for nil. Its
// error matches [BadRequest].
func DecodePageRequest(e *Element) (*PageRequest, error) {
	if e == nil {
		return nil, nil
	}
	d := newSetDecoder(e)
	r := &PageRequest{Max: d.child("max"), After: e.Child(NSRSM, "after").Text(), Index: d.child("index")}
	r.Bookmark = e.Child(NSPubSubX, "bookmark").Text()
	if before := e.Child(NSRSM, "before"); before != nil {
		r.Before = new(before.Text())
	}
	if d.err != nil {
		return nil, d.err
	}
	return r, nil
}

// Element returns the <set/> element, or nil for nil.
func (r *PageRequest) Element() *Element {
	if r == nil {
		return nil
	}
	e := New(NSRSM, "set").Add(textElement(NSRSM, "after", r.After))
	if r.Before != nil {
		e.Add(New(NSRSM, "before").Add(Text(*r.Before)))
	}
	return e.Add(textElement(NSRSM, "index", formatCount(r.Index)), textElement(NSRSM, "max", formatCount(r.Max)),
		textElement(NSPubSubX, "bookmark", r.Bookmark))
}

// DecodePage reads the <set/> of a reply, or returns nil for nil. Its error
// matches [BadRequest].
func DecodePage(e *Element) (*Page, error) {
	if e == nil {
		return nil, nil
	}
	d := newSetDecoder(e)
	first := e.Child(NSRSM, "first")
	p := &Page{First: first.Text(), Last: e.Child(NSRSM, "last").Text(), Count: d.child("count")}
	p.Bookmark = e.Child(NSPubSubX, "bookmark").Text()
	if index, ok := first.Lookup("index"); ok {
		p.Index = d.number("index", index)
	}
	if d.err != nil {
		return nil, d.err
	}
	return p, nil
}

// Element returns the <set/> element, or nil for nil.
func (p *Page) Element() *Element {
	if p == nil {
		return nil
	}
	e := New(NSRSM, "set").Add(textElement(NSRSM, "count", formatCount(p.Count)))
	if p.First != "" || p.Index != nil {
		e.Add(New(NSRSM, "first", "index", formatCount(p.Index)).Add(Text(p.First)))
	}
	return e.Add(textElement(NSRSM, "last", p.Last), textElement(NSPubSubX, "bookmark", p.Bookmark))
}

func formatCount(n *int) string {
	if n == nil {
		return ""
	}
	return strconv.Itoa(*n)
}

// setDecoder reads the numbers in a <set/>, and keeps an error for the end.
type setDecoder struct {
	set *Element
	err error
}

func newSetDecoder(e *Element) setDecoder {
	if !e.Is(NSRSM, "set") {
		return setDecoder{err: badRequest("%s is not a result set", quote(e.Name))}
	}
	return setDecoder{set: e}
}

func (d *setDecoder) child(name string) *int {
	if e := d.set.Child(NSRSM, name); e != nil {
		return d.number(name, e.Text())
	}
	return nil
}

func (d *setDecoder) number(name, text string) *int {
	n, err := strconv.Atoi(trimSpace(text))
	if err != nil || n < 0 {
		d.err = badRequest("a result set's %s is a whole number from 0 up, not %s", name, quote(text))
	}
	return &n
}
