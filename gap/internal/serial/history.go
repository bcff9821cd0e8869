package serial

// History hands out a link's numbers, and keeps a value under each of the latest.
type History[T any] struct {
	Width Width
	// Limit is how many values it keeps, from 1 up to [Width.Half].
	Limit int

	used uint64 // how many numbers
	ring []T
}

// Numbered is a value with its number.
type Numbered[T any] struct {
	Number uint64
	Value  T
}

// Push takes the next number. Its slot is for the caller to fill, and until then holds
// the value that is now forgotten, if any.
func (h *History[T]) Push() (number uint64, slot *T) {
	number, i := h.Width.Add(0, h.used), int(h.used%uint64(h.Limit))
	if h.used++; i == len(h.ring) {
		h.ring = append(h.ring, *new(T))
	}
	return number, &h.ring[i]
}

// Recall returns the values of some gaps. It fails if a number is forgotten or not yet
// used, or if the gaps ask for more than it keeps.
func (h *History[T]) Recall(gaps []Gap) (values []Numbered[T], ok bool) {
	for _, g := range gaps {
		back, used := h.Width.Distance(g.From, h.Width.Add(0, h.used))
		length, forward := h.Width.Distance(g.From, g.To)
		if !used || !forward || back > uint64(len(h.ring)) || length >= back || (g.From == 0 && back != h.used) {
			return nil, false
		}
		for place := h.used - back; place <= h.used-back+length; place++ {
			if len(values) == len(h.ring) {
				return nil, false
			}
			values = append(values, Numbered[T]{h.Width.Add(0, place), h.ring[place%uint64(h.Limit)]})
		}
	}
	return values, true
}
