package seq

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"strconv"

	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// A saved copy is a run of XML elements, each followed by a newline. The first is
//
//	<mirror xmlns='urn:pubsubx:0' version='1' set='…' num='…' count='…'/>
//
// and count entries follow, oldest first, each the <item/> that a result would hold.
const savedVersion = "1"

// Bounds on one saved entry, far above what a server delivers.
const savedSize, savedDepth = 64 << 20, 1024

// ErrBadSave says that what [Mirror.Load] read is damaged, or is of another set or reader.
var ErrBadSave = errors.New("seq: not a saved copy of this set")

// Save writes the copy and its number, for [Mirror.Load]. It holds whatever the
// account may read, so keep it private. Like Load, it needs the client's address.
func (m *Mirror[T]) Save(w io.Writer) error {
	if err := m.needReader(); err != nil {
		return err
	}
	entries, num := m.snapshot()
	out := bufio.NewWriter(w) // keeps its first error for Flush
	fmt.Fprintln(out, wire.New(wire.NSPubSubX, "mirror", "version", savedVersion, "set", m.source.name(),
		"num", strconv.FormatUint(num, 10), "count", strconv.Itoa(len(entries))).Raw())
	for _, c := range entries {
		fmt.Fprintln(out, m.source.encode(c).Raw())
	}
	return out.Flush()
}

// Load replaces the copy with one that [Mirror.Save] wrote, so that the next sync
// fetches only what has changed since. Call it before Run; it does not call
// OnChange. After an error, such as [ErrBadSave], the mirror is as it was.
//
// A copy belongs to the account that read it. While the client does not know its own
// address, as one of package mellium before Attach, Load reads nothing and fails with
// [client.ErrDisconnected].
func (m *Mirror[T]) Load(r io.Reader) error {
	if err := m.needReader(); err != nil {
		return err
	}
	in := wire.NewReader(r, wire.Limits{Size: savedSize, Depth: savedDepth})
	head, err := in.Next()
	if err != nil {
		return loadError(err)
	}
	num, numErr := strconv.ParseUint(head.Attr("num"), 10, 64)
	count, countErr := strconv.ParseUint(head.Attr("count"), 10, 63)
	if !head.Is(wire.NSPubSubX, "mirror") || head.Attr("version") != savedVersion || numErr != nil || countErr != nil {
		return fmt.Errorf("%w: its format is unknown", ErrBadSave)
	}
	if head.Attr("set") != m.source.name() {
		return fmt.Errorf("%w: it holds %.200q", ErrBadSave, head.Attr("set"))
	}
	var entries []Change[T]
	for range count {
		el, err := in.Next()
		if err != nil {
			return loadError(err)
		}
		c, err := m.source.decode(el)
		if err != nil || el.Name != "item" {
			return fmt.Errorf("%w: entry %d is malformed", ErrBadSave, len(entries)+1)
		}
		entries = append(entries, c)
	}
	if err := m.acquire(context.Background()); err != nil {
		return err
	}
	defer m.release()
	m.staged = Answer[T]{}
	m.replace(num, entries)
	return nil
}

func (m *Mirror[T]) needReader() error {
	if m.source.reader().IsZero() {
		return fmt.Errorf("seq: a saved copy names its account, which the client does not know yet: %w", client.ErrDisconnected)
	}
	return nil
}

// loadError tells damage from a failure to read.
func loadError(err error) error {
	if _, malformed := errors.AsType[*wire.Error](err); malformed || errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF) {
		return fmt.Errorf("%w: %s", ErrBadSave, err.Error())
	}
	return fmt.Errorf("seq: load: %w", err)
}
