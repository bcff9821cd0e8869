package ledger

import (
	"encoding/binary"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// record is a stored value. One method both reads and writes it, so that the two agree.
type record interface{ code(*codec) }

func encode(r record) string {
	var c codec
	c.out.Grow(96)
	c.record(r)
	return c.out.String()
}

func decode(value string, r record, likely wire.JID) error {
	c := codec{in: value, reading: true, known: likely}
	if c.record(r); c.damaged {
		return errDamaged
	}
	return nil
}

// codec reads fields from in, into a record whose fields are zero, or appends them to out.
type codec struct {
	in               string
	out              strings.Builder
	reading, damaged bool
	known            wire.JID // one that is likely to be read, and needs no parsing
}

// record is r.code(c), but lets both stay on the stack.
func (c *codec) record(r record) {
	switch r := r.(type) {
	case *head:
		r.code(c)
	case *worker:
		r.code(c)
	case *chore:
		r.code(c)
	default:
		r.(*Job).code(c)
	}
}

// take consumes n bytes of input.
func (c *codec) take(n int) (field string) {
	if n < 0 || n > len(c.in) {
		c.in, c.damaged = "", true
		return ""
	}
	field, c.in = c.in[:n], c.in[n:]
	return field
}

func (c *codec) word(v *uint64) {
	if !c.reading {
		c.out.WriteString(ordered(*v))
	} else if c.in != "" {
		if field := c.take(8); field != "" {
			*v = binary.BigEndian.Uint64([]byte(field))
		}
	}
}

func (c *codec) int(v *int) {
	const more = 0x80 // most counts take one byte
	switch {
	case !c.reading && uint(*v) < more:
		c.out.WriteByte(byte(*v))
	case !c.reading:
		var room [binary.MaxVarintLen64]byte
		c.out.Write(binary.AppendUvarint(room[:0], uint64(*v)))
	case c.in == "":
	case c.in[0] < more:
		*v, c.in = int(c.in[0]), c.in[1:]
	default:
		value, n := binary.Uvarint([]byte(c.in))
		*v, c.in, c.damaged = int(value), c.in[max(n, 0):], c.damaged || n <= 0
	}
}

func (c *codec) bool(v *bool) {
	n := 0
	if *v {
		n = 1
	}
	c.int(&n)
	*v = n != 0
}

func (c *codec) text(s *string) {
	n := len(*s)
	if c.int(&n); c.reading {
		*s = c.take(n)
	} else {
		c.out.WriteString(*s)
	}
}

func (c *codec) time(t *time.Time) {
	var micros uint64
	if !t.IsZero() {
		micros = uint64(t.UnixMicro())
	}
	if c.word(&micros); c.reading && micros != 0 {
		*t = time.UnixMicro(int64(micros))
	}
}

func (c *codec) jid(j *wire.JID) {
	n := len(j.String())
	if c.int(&n); !c.reading {
		c.out.WriteString(j.String())
		return
	}
	switch text := c.take(n); text {
	case "":
	case c.known.String():
		*j = c.known
	default:
		var err error
		*j, err = wire.AsRouted.ParseJID(text)
		c.known, c.damaged = *j, c.damaged || err != nil
	}
}
