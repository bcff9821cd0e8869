package gap

import (
	"cmp"
	"container/list"
	"crypto/rand"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Image is the current fields of a topic. The zero value is empty. A copy shares its
// contents, so go on with only one of the two. It is not safe for concurrent use.
type Image struct {
	order *list.List // of Field, oldest first
	byKey map[string]*list.Element
}

// Apply does to the image what XEP-0040 §3.1 says of the publish's type. It ignores
// types that it does not know.
func (m *Image) Apply(p Publish) {
	switch p.Type {
	case TypeImage, TypeAdd, TypeDrop:
		*m = Image{}
	case TypeNone, TypeUpdate, TypeCorrection:
	default:
		return
	}
	if p.Type == TypeDrop {
		return
	}
	if m.byKey == nil {
		m.order, m.byKey = list.New(), make(map[string]*list.Element, len(p.Fields))
	}
	for _, f := range p.Fields {
		if p.Type == TypeNone && f.ID == "" {
			f.ID = rand.Text()
		}
		m.remove(f.Key())
		if f.Token = cmp.Or(f.Token, p.Token); !f.Retract {
			m.byKey[f.Key()] = m.order.PushBack(f)
		}
	}
	for p.Keep > 0 && p.Next == "" && m.Len() > p.Keep {
		m.remove(m.order.Front().Value.(Field).Key())
	}
}

func (m *Image) remove(key string) {
	if at, ok := m.byKey[key]; ok {
		m.order.Remove(at)
		delete(m.byKey, key)
	}
}

// Len is the number of fields.
func (m *Image) Len() int { return len(m.byKey) }

// Get returns the payload of the field with a key, or nil.
func (m *Image) Get(key string) *wire.Element {
	if at, ok := m.byKey[key]; ok {
		return at.Value.(Field).Payload
	}
	return nil
}

// Fields returns the fields, the least recently written first, each with its token.
func (m *Image) Fields() []Field {
	fields := make([]Field, 0, m.Len())
	if m.order == nil {
		return fields
	}
	for at := m.order.Front(); at != nil; at = at.Next() {
		fields = append(fields, at.Value.(Field))
	}
	return fields
}

// MarshalText implements [encoding.TextMarshaler]. The text is a <publish/> element.
func (m Image) MarshalText() ([]byte, error) {
	return []byte(Publish{Topic: "saved", Type: TypeImage, Fields: m.Fields()}.Element().Raw()), nil
}

// UnmarshalText implements [encoding.TextUnmarshaler].
func (m *Image) UnmarshalText(text []byte) error {
	el, err := wire.Parse(string(text))
	if err != nil {
		return err
	}
	p, err := DecodePublish(el)
	if err == nil {
		m.Apply(Publish{Type: TypeImage, Token: p.Token, Fields: p.Fields})
	}
	return err
}

// assembly joins the parts of an image.
type assembly struct {
	image Image
	next  string // the part that is expected
}

// add takes a part, and returns the whole image after the last. It reports false for
// a part that does not follow the one before.
func (a *assembly) add(part Publish) (whole *Publish, ok bool) {
	switch {
	case part.Part == "" && part.Type != TypeImage, part.Part != "" && part.Part != a.next:
		return nil, false
	case part.Part == "" && part.Next == "":
		*a = assembly{}
		return &part, true
	}
	a.image.Apply(part)
	if a.next = part.Next; a.next != "" {
		return nil, true
	}
	part.Type, part.Token, part.Part, part.Fields = TypeImage, "", "", a.image.Fields()
	*a = assembly{}
	return &part, true
}
