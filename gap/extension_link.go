package gap

import (
	"context"
	"errors"
	"sync"

	"github.com/pubsubx/pubsubx/gap/internal/journal"
	"github.com/pubsubx/pubsubx/gap/internal/link"
	"github.com/pubsubx/pubsubx/gap/internal/notice"
	"github.com/pubsubx/pubsubx/gap/internal/remains"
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
	var roll sync.WaitGroup
	defer roll.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	roll.Go(func() { e.keepRoll(ctx, s) })
	e.hub.Run(ctx, &linkHost{extension: e, service: s, pages: journal.Pages{}})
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
	topic liveTopic
}

func (h *linkHost) View(ctx context.Context, address wire.JID, read func(link.View[Publish])) error {
	err := h.service.View(ctx, pubsub.NodeKey{Service: address}, func(root *pubsub.Tx) error {
		defer clear(h.pages)
		h.root = root
		read(h)
		return nil
	})
	if err != nil && !h.failing && ctx.Err() == nil {
		h.service.Logger().Warn("gap: links are delayed", "error", err)
	}
	h.failing, h.root, h.topic = err != nil, nil, liveTopic{}
	return err
}

func (h *linkHost) Send(ctx context.Context, st wire.Stanza) {
	if err := h.service.Send(ctx, st); err != nil && ctx.Err() == nil && !errors.Is(err, pubsub.ErrClosed) {
		h.service.Logger().Error("gap: a link lost a stanza", "to", st.To.String(), "error", err)
	}
}

func (h *linkHost) Room() int { return room(h.root.Limits()) }

func (h *linkHost) Notices(after uint64) []notice.Notice { return h.notices.Read(h.root, after) }

func (h *linkHost) Topic(name string, subscriber wire.JID, position uint64) link.Topic[Publish] {
	tx := h.root.Node(name)
	r, err := followTopic(tx, subscriber)
	h.topic = liveTopic{reading: r, settings: h.settings, holes: h.holes, pages: h.pages}
	if position != 0 && (err != nil || !h.topic.leads(position)) {
		if left, ok := remains.Find(h.root, name, subscriber, position); ok {
			return endedTopic{left, tx.Key()}
		}
	}
	if err != nil {
		return nil
	}
	return &h.topic
}
