package memory

import (
	"encoding/binary"
	"strconv"
	"strings"
	"time"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/internal/contract"
)

// prefix begins the keys of one node's items, or of its records: a number that is used
// once, and a colon.
type prefix string

func newPrefix(n uint64) prefix { return prefix(strconv.FormatUint(n, 36) + ":") }

// cutPrefix splits off the prefix that s begins with.
func cutPrefix(s string) (prefix, string) {
	n := strings.IndexByte(s, ':') + 1
	return prefix(s[:n]), s[n:]
}

// end sorts after every key with the prefix, and before all others that follow it.
func (p prefix) end() string { return string(p[:len(p)-1]) + ";" }

// word spells a number in eight bytes that sort as it does.
func word(n uint64) string {
	var b [wordSize]byte
	binary.BigEndian.PutUint64(b[:], n)
	return string(b[:])
}

const wordSize = 8

// cutWord splits off the number that s begins with.
func cutWord(s string) (uint64, string) {
	return binary.BigEndian.Uint64([]byte(s[:wordSize])), s[wordSize:]
}

// timeWord spells a time to the microsecond, in eight bytes that sort as it does.
func timeWord(t time.Time) string { return word(uint64(t.UnixMicro()) ^ 1<<63) }

// cutTime splits off the time that s begins with.
func cutTime(s string) (time.Time, string) {
	n, rest := cutWord(s)
	return contract.Time(int64(n ^ 1<<63)), rest
}

// nodeName spells a key so that it sorts as [pubsub.Store.Keys] demands.
func nodeName(key pubsub.NodeKey) string { return key.Service.String() + "\x00" + key.Node }

// lastName sorts after every [nodeName], since an address is UTF-8.
const lastName = "\xff"

// parseNodeName copies, so that a caller who keeps the key does not keep a page.
func parseNodeName(name string) (key pubsub.NodeKey, err error) {
	service, node, _ := strings.Cut(name, "\x00")
	key.Node = strings.Clone(node)
	if service != "" {
		key.Service, err = wire.AsRouted.ParseJID(strings.Clone(service))
	}
	return key, err
}
