package journal

// Page is the entries after a position, to be taken one by one. The zero value is spent.
type Page struct {
	at      uint64
	entries []Entry
	end     uint64 // the journal's, if the entries reach it
}

// Follows says whether [Page.Take] would return what follows a position.
func (p *Page) Follows(position uint64) bool { return p.at == position && len(p.entries) > 0 }

// Take returns the next entry, and the position after it. The entry is nil where
// revisions have passed without one. It is shared, and must not be modified.
func (p *Page) Take() (e *Entry, to uint64) {
	if len(p.entries) > 0 {
		e, p.entries = &p.entries[0], p.entries[1:]
		p.at = e.Seq
	}
	if len(p.entries) == 0 && p.end != 0 {
		p.at = p.end
	}
	return e, p.at
}

// Pages lets the readers of one snapshot that are at the same position share a read.
type Pages map[pageKey]Page

type pageKey struct {
	topic string
	after uint64
	most  int
}

const cachedPages = 32

// After returns up to most entries after a position, and stops once it has size bytes.
// It fails if the journal does not lead on from there, or is damaged.
func (c Pages) After(j *Journal, position uint64, most, size int) (Page, bool) {
	if !j.Leads(position) {
		return Page{}, false
	}
	key := pageKey{j.tx.Key().Node, position, most}
	p, ok := c[key]
	if ok {
		return p, true
	}
	p.at, p.end = position, j.end
	for e, err := range j.After(position, most) {
		if err != nil {
			return Page{}, false
		}
		p.entries = append(p.entries, e)
		if size -= e.Size(); len(p.entries) == most || size < 0 {
			p.end = 0
			break
		}
	}
	if len(c) == cachedPages {
		clear(c)
	}
	c[key] = p
	return p, true
}
