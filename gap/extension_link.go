package gap

import (
	"context"
	"errors"
	"slices"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/gap/internal/notice"
	"github.com/pubsubx/pubsubx/gap/internal/serial"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

func newHub(s *settings) *link.Hub[Publish] {
	return link.NewHub(link.Config{
		Width: serial.Width(s.width), Heartbeat: s.heartbeat, Silence: s.limits.Silence, Refresh: s.refresh,
		History: s.limits.LinkHistory, RepairRate: s.limits.RepairRate,
		Links: s.limits.Links, LinksPerEntity: s.limits.LinksPerEntity, TopicsPerLink: s.limits.TopicsPerLink,
	}, linkWire{})
}

func (e *extension) run(ctx context.Context, s *pubsub.Service) {
	e.hub.Run(ctx, &linkHost{extension: e, service: s})
}

func (e *extension) updated(key pubsub.NodeKey) { e.hub.Changed(key.Service, key.Node) }

func (e *extension) gone(tx *pubsub.Tx, entity wire.JID) error {
	if key := tx.Key(); key.Node == "" {
		tx.OnCommit(func() { e.hub.Unfollow(key.Service, entity, nil) })
	}
	return nil
}

// linkHost is a service as a [link.Host], and during a view as its [link.View].
type linkHost struct {
	*extension
	service *pubsub.Service
	failing bool

	root  *pubsub.Tx
	pages journal.Pages
	topic topicView
}

func (h *linkHost) View(ctx context.Context, address wire.JID, read func(link.View[Publish])) error {
	err := h.service.View(ctx, pubsub.NodeKey{Service: address}, func(root *pubsub.Tx) error {
		h.root, h.pages = root, journal.Pages{}
		read(h)
		return nil
	})
	if err != nil && !h.failing && ctx.Err() == nil {
		h.service.Logger().Warn("gap: links are delayed", "error", err)
	}
	h.failing, h.root, h.pages, h.topic = err != nil, nil, nil, topicView{}
	return err
}

func (h *linkHost) Send(ctx context.Context, st wire.Stanza) {
	if err := h.service.Send(ctx, st); err != nil && ctx.Err() == nil && !errors.Is(err, pubsub.ErrClosed) {
		h.service.Logger().Error("gap: a link lost a stanza", "to", st.To.String(), "error", err)
	}
}

func (h *linkHost) Room() int { return room(h.root.Limits()) }

func (h *linkHost) Notices(after uint64) []notice.Notice { return h.notices.Read(h.root, after) }

func (h *linkHost) Topic(name string, subscriber wire.JID) link.Topic[Publish] {
	h.topic = topicView{settings: h.settings, tx: h.root.Node(name), viewer: subscriber, pages: h.pages}
	return &h.topic
}

// topicView is a node as a [link.Topic].
type topicView struct {
	*settings
	tx     *pubsub.Tx
	viewer wire.JID
	pages  journal.Pages
	page   journal.Page
}

func (v *topicView) Exists() bool     { return v.tx.Exists() }
func (v *topicView) Allowed() bool    { return mayFollow(v.tx, v.viewer) == nil }
func (v *topicView) Revision() uint64 { return v.tx.Revision() }
func (v *topicView) Horizon() uint64  { return v.tx.Horizon() }
func (v *topicView) Rebuilds() bool   { return v.checkRebuild(v.tx, v.viewer, RebuildImage) == nil }

func (v *topicView) Next(after uint64, ahead int) (step link.Step[Publish], ok bool) {
	if !v.page.Follows(after) {
		if v.page, ok = v.pages.After(journal.Open(v.tx), after, ahead, room(v.tx.Limits())); !ok {
			return step, false
		}
	}
	var e *journal.Entry
	if e, step.To = v.page.Take(); e != nil {
		p, shown := render(v.tx, v.viewer, *e)
		step.Frame, step.Shown = frameOf(p), shown
	}
	return step, true
}

func (v *topicView) Repeats(seq uint64) bool {
	if v.tx.Traits().Unsteady {
		_, ok := v.Again(seq) // only the entry tells whether it is now hidden
		return ok
	}
	return journal.Open(v.tx).Repairs(seq - 1)
}

func (v *topicView) Again(seq uint64) (frame, bool) {
	e, ok := journal.Open(v.tx).Get(seq)
	if !ok {
		return frame{}, false
	}
	p, ok := render(v.tx, v.viewer, e)
	return frameOf(p), ok
}

func (v *topicView) Image(at link.Place, chase bool) link.Part[Publish] {
	p, next, bytes := readImage(v.tx, v.viewer, at, room(v.tx.Limits()), chase)
	return link.Part[Publish]{Frame: frameOf(p), Next: next, Read: v.tx.Revision(), Bytes: bytes}
}

// Stands says whether nothing that the part holds has been purged or hidden.
func (v *topicView) Stands(part Publish, read uint64) bool {
	return read >= v.tx.Horizon() && !slices.ContainsFunc(part.Fields, func(f Field) bool {
		return f.Token != "" && !v.tx.Visible(v.viewer, pubsub.Item{ID: f.ID, Label: f.Token, Published: v.tx.Now()})
	})
}
