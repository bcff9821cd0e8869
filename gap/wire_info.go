package gap

import (
	"math"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// formInfo is the FORM_TYPE of the form in a service's disco#info that holds its [Info].
const formInfo = wire.NSPubSubX + "#gap"

// Info answers the seven source queries of XEP-0040 §4.
type Info struct {
	// Heartbeat is how long a link may be idle.
	Heartbeat time.Duration
	// LinkBits and SourceBits are the widths of link and source numbers; zero means
	// that there are none.
	LinkBits, SourceBits Width
	// Repair says that gap requests are served.
	Repair bool
	// Scheme names the permissioning scheme; that of [Extension] is
	// "urn:pubsubx:0#grant-deny".
	Scheme string
	// Rebuild says that a subscriber may ask for fresh images.
	Rebuild bool
	// Refresh is how often each topic's image is sent again; zero for never.
	Refresh time.Duration
}

const (
	infoHeartbeat  = "heartbeat"
	infoLinkBits   = "link-resolution"
	infoSourceBits = "source-resolution"
	infoRepair     = "gap-support"
	infoScheme     = "permissioning-scheme"
	infoRebuild    = "rebuild-on-demand"
	infoRefresh    = "refresh-cycle"
)

// Form returns the form for a service's disco#info, whose FORM_TYPE is
// "urn:pubsubx:0#gap". Its durations are in whole milliseconds.
func (i Info) Form() *wire.Form {
	return &wire.Form{Type: wire.FormResult, Namespace: formInfo, Fields: []wire.Field{
		wire.IntField(infoHeartbeat, i.Heartbeat.Milliseconds()),
		wire.IntField(infoLinkBits, int64(i.LinkBits)),
		wire.IntField(infoSourceBits, int64(i.SourceBits)),
		wire.BoolField(infoRepair, i.Repair),
		wire.TextField(infoScheme, i.Scheme),
		wire.BoolField(infoRebuild, i.Rebuild),
		wire.IntField(infoRefresh, i.Refresh.Milliseconds()),
	}}
}

// DecodeInfo reads the form; a missing field is zero. Its error matches [wire.BadRequest].
func DecodeInfo(form *wire.Form) (Info, error) {
	if form == nil || form.Namespace != formInfo {
		return Info{}, errBadRequest("there is no form of the type %s", formInfo)
	}
	var r attrReader
	field := func(name string) wire.Field {
		f, _ := form.Field(name)
		return f
	}
	upTo := func(name string, most uint64) uint64 {
		n := r.optional(name, field(name).Value())
		if n > most {
			r.fail("%s is above %d", name, most)
		}
		return n
	}
	duration := func(name string) time.Duration {
		const most = math.MaxInt64 / uint64(8*time.Millisecond) // so that a few periods do not overflow
		return time.Duration(upTo(name, most)) * time.Millisecond
	}
	flag := func(name string) bool {
		on, err := field(name).Bool()
		if err != nil {
			r.fail("%s must be true or false", name)
		}
		return on
	}
	info := Info{
		Heartbeat: duration(infoHeartbeat), Refresh: duration(infoRefresh),
		LinkBits: Width(upTo(infoLinkBits, 64)), SourceBits: Width(upTo(infoSourceBits, 64)),
		Repair: flag(infoRepair), Rebuild: flag(infoRebuild), Scheme: field(infoScheme).Value(),
	}
	if r.err != nil {
		return Info{}, r.err
	}
	return info, nil
}
