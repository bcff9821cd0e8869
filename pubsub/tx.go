package pubsub

import (
	"slices"
	"time"

	"github.com/pubsubx/pubsubx/pubsub/internal/outbox"
	"github.com/pubsubx/pubsubx/pubsub/internal/record"
	"github.com/pubsubx/pubsubx/pubsub/internal/sched"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Tx is one node, which need not exist, inside a transaction. It is valid until the
// hook or function that got it returns.
//
// Its methods do not return the store's errors. After the first one they do nothing
// and return zero values, and the request fails whatever the hook returns.
// Likewise, a request that turns out to need a node that it has not locked is
// undone and run again with that lock.
type Tx struct {
	svc    *Service
	batch  *batch
	key    NodeKey
	node   meteredNode
	held   bool // the batch has it to itself
	exists bool
	state  nodeState
	config *Config
	edited bool

	reconciled bool // with the present terms
	removed    removals

	remains  *nodeState // of a deleted node that is still in the store
	choresBy *job       // that left a chore in this batch
	choring  bool
	payer    *wire.JID // see creator

	stateLost bool // so the stored one must stay as it is
	deletedBy *job

	// Reads that the requests of a batch tend to repeat.
	affiliates affiliates
	oldest     []Item
	buffers    []*Buffer
}

// maxOpenNodes is how many nodes a batch keeps open if it only reads them.
const maxOpenNodes = 512

// open returns the batch's one Tx for a node.
func (b *batch) open(key NodeKey) *Tx {
	if tx, ok := b.nodes[key]; ok {
		return tx
	}
	if b.passing != nil && b.passing.key == key {
		return b.passing
	}
	tx := &Tx{svc: b.svc, batch: b, key: key, held: b.holds(key)}
	tx.node.tx = tx
	if b.err != nil {
		return tx
	}
	if len(key.Node) > maxAddress || len(key.Service.String()) > maxAddress {
		b.fail(errLimit("the length of a node name or an address", maxAddress))
		return tx
	}
	var err error
	b.spend(callSteps, 0)
	if tx.node.Node, err = b.store.Node(key); err == nil {
		tx.state.State, tx.exists, err = tx.node.State()
	}
	if err == nil && tx.exists {
		tx.readBooks()
		tx.enterEpoch()
	} else {
		tx.state = nodeState{}
	}
	if record.Chores(tx.state.Chores)&record.ChoreDrop != 0 {
		tx.remains, tx.exists, tx.state = new(tx.state), false, nodeState{}
	}
	switch {
	case !b.check(err):
	case len(b.nodes) < maxOpenNodes || (tx.held && b.write) || key.Node == "" || !b.svc.info.Reopens:
		b.nodes[key] = tx
	default:
		b.passing = tx
	}
	return tx
}

// readable says whether the store may be asked about the node.
func (tx *Tx) readable() bool { return tx.exists && tx.batch.err == nil }

// need makes sure that the running job holds the node, or else that it runs again.
func (tx *Tx) need(write bool) bool {
	b := tx.batch
	if b.err != nil {
		return false
	}
	// Remembered even if another job's lease serves: the next batch may lack that job.
	b.job.needs.Write, b.writing = b.job.needs.Write || write, b.writing || write
	if tx.held && (b.write || !write) {
		return true
	}
	b.job.needs.Keys = append(b.job.needs.Keys, tx.key)
	b.fail(errRerun)
	return false
}

// edit says whether the node may be written, and notes that it is. The root comes
// into being with its first write.
func (tx *Tx) edit() bool {
	if !tx.need(true) {
		return false
	}
	if !tx.exists && tx.key.Node != "" {
		tx.batch.fail(errNoNode())
		return false
	}
	if !tx.edited && tx.key.Node != "" && !tx.needUsage() {
		return false
	}
	tx.touch()
	return tx.exists || tx.begin(0, "")
}

func (tx *Tx) touch() {
	tx.batch.wrote = true
	if !tx.edited {
		tx.edited = true
		tx.batch.edited = append(tx.batch.edited, tx)
	}
}

// begin brings the node into being. Its revision starts from the clock, so that it
// is above any of a forgotten predecessor, and above floor.
func (tx *Tx) begin(floor uint64, config string) bool {
	if tx.key.Node != "" && !tx.needUsage() {
		return false
	}
	revision := max(uint64(tx.Now().UnixMicro()), floor+1, tx.batch.epochFloor())
	tx.touch()
	tx.exists = true
	tx.state = nodeState{State{Revision: revision, Config: config}, record.Books{Horizon: revision}}
	tx.config = nil
	tx.adoptTerms()
	if tx.key.Node == "" && tx.svc.addresses == wire.Stringprep {
		tx.state.SetFlag(flagRespelt, true) // there is nothing to respell yet
	}
	if tx.key.Node == "" && tx.svc.countsBytes() {
		tx.state.Counted = tx.svc.payersDigest // there is nothing to count yet
	}
	return tx.batch.check(tx.node.SetState(tx.state.encode()))
}

// Key names the node.
func (tx *Tx) Key() NodeKey { return tx.key }

// Exists says whether the node exists.
func (tx *Tx) Exists() bool { return tx.exists }

// Node returns another node of the same service, in the same transaction. The empty
// name gives the root, whose items are the service's nodes: it has one by the name
// of each, visible to those who may discover that node.
func (tx *Tx) Node(name string) *Tx {
	return tx.batch.open(NodeKey{tx.key.Service, name})
}

func (tx *Tx) root() *Tx { return tx.Node("") }

// Now is the time of the transaction, by the store's clock.
func (tx *Tx) Now() time.Time { return tx.batch.now }

// Revision is that of the node's latest change, or zero if it does not exist.
func (tx *Tx) Revision() uint64 { return tx.state.Revision }

// Len is the number of items in the node.
func (tx *Tx) Len() int { return tx.state.Items }

// Limits returns the service's limits.
func (tx *Tx) Limits() Limits { return tx.svc.limits }

// StoreInfo describes the service's store.
func (tx *Tx) StoreInfo() StoreInfo { return tx.svc.info }

// Traits combines what all extensions say of the node.
func (tx *Tx) Traits() Traits {
	ownersOnly := tx.labelsUnclaimed()
	all := Traits{Filtered: ownersOnly, Selective: tx.Config().presenceOnly, Unsteady: ownersOnly, Keeps: tx.keeps()}
	if tx.key.Node == "" {
		all = Traits{Filtered: true, Unsteady: tx.quota(record.QuotaFollowers, wire.JID{}, 0) > 0}
	}
	for i := range tx.svc.extensions {
		t := tx.svc.extensions[i].traits(tx)
		all.Filtered = all.Filtered || t.Filtered
		all.Selective = all.Selective || t.Selective
		all.Unsteady = all.Unsteady || t.Unsteady
		all.Keeps = all.Keeps || t.Keeps
	}
	return all
}

// labelsUnclaimed says whether the node may hold items that only its owners see, for want of
// an extension with [Extension.Labels].
func (tx *Tx) labelsUnclaimed() bool { return tx.state.Labelled != 0 && tx.Len() > 0 && !tx.svc.labels }

// OnCommit has fn called if the request succeeds, after its result has gone to the
// [SendFunc]. It is the place for effects outside the store, and must not block.
func (tx *Tx) OnCommit(fn func()) {
	if tx.need(false) {
		tx.batch.job.onCommit = append(tx.batch.job.onCommit, fn)
	}
}

// Send sends a stanza after the commit and the request's result, in order with the
// node's notifications. One whose [wire.Stanza.Size] exceeds [Limits.ResultSize] is logged and
// dropped. Cut a list by [wire.Stanza.RelayedSize].
func (tx *Tx) Send(st wire.Stanza) { tx.deliver(st, nil) }

// Notify is [Tx.Send] for a message from the service to each of to, of the node's
// notification type and with a fresh id. It keeps both slices and the elements, which
// must not be modified afterwards.
func (tx *Tx) Notify(to []wire.JID, payload ...wire.Content) {
	if len(to) > 1 {
		payload = serialised(payload)
	}
	if len(to) > 0 {
		tx.deliver(wire.Stanza{Kind: wire.Message, Type: tx.Config().messageType, From: tx.key.Service, Payload: payload}, to)
	}
}

// serialised does once what the [SendFunc] would do for each recipient. An element in the
// stream's own namespace is left, since its name depends on the stream.
func serialised(payload []wire.Content) []wire.Content {
	payload = slices.Clone(payload)
	for i, child := range payload {
		if el, ok := child.(*wire.Element); ok && el != nil && el.Space != wire.NSClient {
			payload[i] = el.Raw()
		}
	}
	return slices.Clip(payload)
}

// addressRoom is kept free in a message for what differs by recipient: an id, and
// an address that escaping may have lengthened.
const addressRoom = 8 << 10

func (tx *Tx) deliver(st wire.Stanza, to []wire.JID) {
	room := tx.svc.limits.ResultSize
	if to != nil {
		room -= addressRoom
	}
	size := st.Estimate(room)
	if !tx.need(false) {
		return
	}
	if size > room {
		tx.OnCommit(func() {
			tx.svc.log.Warn("pubsub: dropped a stanza over the size limit", "node", tx.key.Node, "bytes", size)
		})
		return
	}
	j, d := tx.batch.job, delivery{tx.key, outbox.Delivery{Stanza: st, To: slices.Clip(to), Size: size}}
	if j.needs.Mode == sched.Aside && !d.isFor(j.stanza.From) {
		j.inTurn = true // or it would not be in order with the node's notifications
		tx.batch.fail(errRerun)
	}
	j.deliveries = append(j.deliveries, d)
	tx.batch.cost += min(d.Copies()*size/sentBytesPerStep, sched.Turn) // more leaves in turns of its own
}

// Room is how many bytes the payload of the request's result may take, as
// [wire.Element.RelayedSize] counts them.
func (tx *Tx) Room() int { return tx.svc.limits.ResultSize - tx.result(wire.Raw("")).RelayedSize() }

// Fit returns build(n) if that fits in [Tx.Room], or else build(k) for a smaller,
// positive k that does. A single entry fits even if a server's escaping takes it past the
// limit, since it could not be read otherwise. Fit fails if there is no such k.
func (tx *Tx) Fit(n int, build func(k int) *wire.Element) (*wire.Element, error) {
	limit := tx.svc.limits.ResultSize
	for n > 1 {
		el := build(n)
		size := tx.result(el).EstimateRelayed(limit)
		if size <= limit {
			return el, nil
		}
		// Entries may differ widely in size, so cut by no more than half.
		n = max(int(int64(n)*int64(limit)/int64(size)), n/2)
	}
	el := build(n)
	if _, err := tx.resultSize(el); err != nil {
		return nil, err
	}
	return el, nil
}

// resultSize estimates the size of the request's result with a payload, which may be nil and
// can be cut no further. So only the envelope, which the sender chose, counts as escaped.
func (tx *Tx) resultSize(payload *wire.Element) (int, error) {
	limit, st := tx.svc.limits.ResultSize, &tx.batch.job.stanza
	size := tx.result(payload).Estimate(limit)
	mostEscaping := len("&quot;") * (len(st.ID) + len(st.From.String()) + len(st.To.String()))
	if size+mostEscaping > limit && payload.Size() > tx.Room() {
		return 0, errTooLarge(tx.svc.limits)
	}
	return size, nil
}

// result is for measuring: it keeps an empty child, and so has a closing tag.
func (tx *Tx) result(payload ...wire.Content) wire.Stanza {
	result := tx.batch.job.stanza.Result()
	result.Payload = payload
	return result
}
