package gap

import (
	"strings"

	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// frame is a publish on its way to a link.
type frame = link.Frame[Publish]

func frameOf(p Publish) frame { return frame{Publish: p, Size: publishSize(p), Seq: p.SourceSeq} }

// linkWire is the [link.Wire] of XEP-0040.
type linkWire struct{}

func (linkWire) Heartbeat(service wire.JID, sum uint64) frame {
	return frameOf(Publish{Topic: HeartbeatTopic, Source: service.String(), Sum: sum})
}

func (linkWire) Drop(service wire.JID, topic string) frame {
	return frameOf(Publish{Topic: topic, Source: sourceOf(pubsub.NodeKey{Service: service, Node: topic}), Type: TypeDrop})
}

func (linkWire) Payload(id uint64, frames []frame) wire.Content {
	el := Query{Link: id}.Element()
	for _, f := range frames {
		p := f.Publish
		p.Linked, p.LinkSeq, p.SourceSeq, p.Prev = true, f.Number, f.Seq, f.Prev
		el.Add(p.Element())
	}
	return el.Raw()
}

// room is how many bytes of publishes go into a stanza. The rest is for its addresses
// and for the attributes of one publish, however they are escaped.
func room(limits pubsub.Limits) int { return limits.ResultSize - 24<<10 }

// fieldSize is the most bytes that a field takes in a publish, in any form and after a
// server's escaping. It is the same before and after the service makes up an id, so what
// fits here fits a relay.
func fieldSize(id, token string, payload wire.Raw) int {
	const wrapper, generatedID, escape = 72, 40, 6
	size := len(id)
	for _, c := range []byte(id) {
		if plain := '0' <= c && c <= '9' || 'A' <= c && c <= 'Z' || 'a' <= c && c <= 'z'; !plain {
			size += escape - 1
		}
	}
	return wrapper + max(size, generatedID) + 3*len(token) + payload.RelayedSize()
}

// publishSize is about how many bytes a publish takes. Added up over several it is
// never too low, and for one it exceeds [room] only by what that leaves.
func publishSize(p Publish) int {
	const markup = 384
	size := markup + 6*(len(p.Topic)+len(p.Source)+len(p.Token)) + len(p.Publisher.String())
	for _, f := range p.Fields {
		size += fieldSize(f.ID, f.Token, f.raw)
	}
	return size
}

// encodePlace writes a place in an image, for [Publish.Part] and [Publish.Next].
func encodePlace(p link.Place) string {
	if p == (link.Place{}) {
		return ""
	}
	return decimal(p.Start) + "-" + decimal(p.After)
}

// decodePlace takes what it cannot read for the start of an image.
func decodePlace(text string) link.Place {
	var r attrReader
	start, after, _ := strings.Cut(text, "-")
	if p := (link.Place{Start: r.number("part", start), After: r.number("part", after)}); r.err == nil {
		return p
	}
	return link.Place{}
}
