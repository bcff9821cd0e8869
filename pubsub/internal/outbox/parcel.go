package outbox

import (
	"slices"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Delivery is a stanza to be sent.
type Delivery struct {
	Stanza wire.Stanza
	// To, if set, are those who each get a copy with an id of its own. It is not modified.
	To []wire.JID
	// Size is about how many bytes one copy takes.
	Size int
}

// Copies is how many stanzas the delivery comes to.
func (d *Delivery) Copies() int { return max(len(d.To), 1) }

// Parcel is output that is too large to leave at once. It is not safe for concurrent use.
type Parcel struct {
	left  []Delivery
	early map[wire.JID]bool // those who have had their part of what is left
}

// Add puts a delivery last.
func (p *Parcel) Add(d Delivery) { p.left = append(p.left, d) }

// Send writes the next part, which is at least one stanza and otherwise at most a chunk or size
// bytes. It says whether that was the last.
func (p *Parcel) Send(w *Writer, size int) (done bool) {
	for room := chunkSize; len(p.left) > 0 && size > 0 && room > 0; {
		d := &p.left[0]
		part := *d
		n := min(max(size/max(d.Size, 1), 1), d.Copies(), room)
		if size, room = size-n*d.Size, room-n; n < d.Copies() {
			part.To, d.To = d.To[:n], d.To[n:]
		} else {
			*d, p.left = Delivery{}, p.left[1:]
		}
		switch {
		case part.To == nil && p.early[part.Stanza.To]:
		case part.To != nil && p.early != nil:
			part.To = slices.DeleteFunc(slices.Clone(part.To), func(j wire.JID) bool { return p.early[j] })
			fallthrough
		default:
			w.Deliver(&part)
		}
	}
	return len(p.left) == 0
}

// Advance writes at once what is left for a JID and for its bare JID, so that what it is sent
// next does not overtake that. It returns how many bytes those were.
func (p *Parcel) Advance(w *Writer, jid wire.JID) (size int) {
	wanted := slices.DeleteFunc(slices.Compact([]wire.JID{jid, jid.Bare()}), func(j wire.JID) bool { return p.early[j] })
	if len(wanted) == 0 {
		return 0
	}
	for _, d := range p.left {
		for _, j := range wanted {
			switch part := d; {
			case slices.Contains(d.To, j):
				part.To = []wire.JID{j}
				fallthrough
			case d.To == nil && d.Stanza.To == j:
				w.Deliver(&part)
				size += d.Size
			}
		}
	}
	if p.early == nil {
		p.early = map[wire.JID]bool{}
	}
	for _, j := range wanted {
		p.early[j] = true
	}
	return size
}
