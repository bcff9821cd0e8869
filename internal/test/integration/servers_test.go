package integration

import (
	"bufio"
	"context"
	"crypto/sha1"
	"encoding/xml"
	"fmt"
	"net"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"
	"gosrc.io/xmpp"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/pubsub/client"
	"github.com/pubsubx/pubsubx/pubsub/pubsubtest"
	"github.com/pubsubx/pubsubx/pubsub/wire"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

// These tests hold what we believe of Prosody's and ejabberd's addresses and escaping to the
// servers themselves.

const (
	asciiDomain   = "xn--bcher-kva.test"
	unicodeDomain = "bücher.test"
	oddDomain     = "my_host--1.test"
	secondService = "pubsub." + asciiDomain
	formerService = "pubsub." + unicodeDomain
)

// realServer has accounts, and components that stand in for other servers.
type realServer struct {
	name, clients, components string
}

func TestBehindRealServers(t *testing.T) {
	t.Parallel()
	domains := []string{testenv.ProsodyComponent, secondService, formerService, asciiDomain, unicodeDomain, oddDomain}
	users := []string{"owner", "strasse", "weiss", "sun☀"}
	for name, start := range map[string]func(*testing.T) (clients, components string){
		"prosody": func(t *testing.T) (string, string) {
			p := testenv.StartProsody(t, testenv.ProsodyConfig{Components: domains})
			for _, user := range users {
				p.Account(t, user)
			}
			return p.ClientAddr, p.ComponentAddr
		},
		"ejabberd": func(t *testing.T) (string, string) {
			e := testenv.StartEjabberd(t, testenv.EjabberdConfig{Components: domains, Users: users})
			return e.ClientAddr, e.ComponentAddr
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			ctx, s := testContext(t), realServer{name: name}
			s.clients, s.components = start(t)
			s.pubsubd(t, testenv.ProsodyComponent, "-store", "sqlite:"+storeUnderRFC7622(ctx, t, serviceJID), "-admins", "Ｇroß@My_Host--1.test.")
			peers := map[string]*peerDomain{}
			for _, domain := range domains[3:] {
				peers[domain] = s.connect(t, domain)
			}
			t.Run("accounts", func(t *testing.T) { s.testAccounts(ctx, t) })
			t.Run("other domains", func(t *testing.T) { testOtherDomains(t, peers) })
			t.Run("a service in ASCII form", func(t *testing.T) {
				s.pubsubd(t, strings.ToUpper(secondService), "-store", "memory:")
				reply, _ := peers[asciiDomain].ask(t, "a@"+asciiDomain, secondService, wire.TypeSet, inPubSub("<create node='n'/>"))
				assert.Nil(t, reply.Err())
			})
			t.Run("a service that was stored in Unicode", func(t *testing.T) {
				s.pubsubd(t, secondService, "-store", "sqlite:"+storeUnderRFC7622(ctx, t, wire.MustParseJID(secondService)))
				reply, _ := peers[oddDomain].ask(t, "a@"+oddDomain, formerService, wire.TypeGet, inPubSub("<items node='old'/>"))
				assert.Nil(t, reply.Err())
			})
			t.Run("escaping", func(t *testing.T) { s.testEscaping(t, peers[oddDomain]) })
			t.Run("a long list", func(t *testing.T) { testLongList(t, peers[oddDomain]) })
		})
	}
}

func (s realServer) pubsubd(t *testing.T, domain string, args ...string) {
	t.Helper()
	d := testenv.RunPubsubd(t, []string{"PUBSUBD_SECRET=" + testenv.ProsodySecret}, append(args, "-server", s.components, "-domain", domain)...)
	d.WaitLog(t, testenv.PubsubdConnected, 1)
}

// storeUnderRFC7622 returns a database as the first release left it, in whose node "old" straße is an outcast.
func storeUnderRFC7622(ctx context.Context, t *testing.T, service wire.JID) string {
	path := filepath.Join(t.TempDir(), "old.db")
	db, err := sqlite.Open(ctx, path)
	require.NoError(t, err)
	h := pubsubtest.New(t, db, pubsub.WithCreators(func(_, _ wire.JID) bool { return true }))
	node := h.Client("owner@"+testenv.ProsodyHost+"/x").Node(service, "old")
	require.NoError(t, node.Create(ctx))
	require.NoError(t, node.SetAffiliation(ctx, wire.MustParseJID("straße@"+testenv.ProsodyHost), client.Outcast))
	h.Stop()
	require.NoError(t, db.Close())
	return path
}

func (s realServer) testAccounts(ctx context.Context, t *testing.T) {
	login := func(user, resource string) *client.Client {
		return testenv.ConnectBot(t, s.clients, user+"@"+testenv.ProsodyHost+"/"+resource, testenv.ProsodyPassword, xmpp.NewRouter()).Client
	}
	owner, outcast := login("owner", "x"), login("Straße", "x")
	node := owner.Node(serviceJID, "accounts")
	require.NoError(t, node.Create(ctx, wire.TextField("pubsub#publish_model", "open")))
	require.NoError(t, node.SetAffiliation(ctx, wire.MustParseJID("straße@"+testenv.ProsodyHost), client.Outcast))
	for _, name := range []string{"accounts", "old"} {
		_, err := outcast.Node(serviceJID, name).Items(ctx, client.Query{})
		require.ErrorIs(t, err, wire.Forbidden, name)
	}

	for _, user := range []*client.Client{login("sun☀", "Ⅳ ’\u00a0x"), login("weiß", "Ⅳ")} {
		own := user.Node(serviceJID, "accounts")
		events := own.Events()
		subscribed, err := own.Subscribe(ctx)
		require.NoError(t, err)
		assert.True(t, user.IsSelf(subscribed.JID), "%s is %s", user.Self(), subscribed.JID)
		_, err = own.Publish(ctx, noteItem("mine", "x"))
		require.NoError(t, err)
		assert.Equal(t, "mine", awaitEvent(ctx, t, events, client.EventPublish).Items[0].ID)
		require.NoError(t, own.Retract(ctx, "mine"))
		require.NoError(t, own.Unsubscribe(ctx))
	}
}

func testOtherDomains(t *testing.T, peers map[string]*peerDomain) {
	const admin = "gross@" + oddDomain
	ask := func(from, typ, payload string) *wire.Error {
		_, domain, _ := strings.Cut(from, "@")
		reply, _ := peers[domain].ask(t, from, testenv.ProsodyComponent, typ, payload)
		return reply.Err()
	}
	require.Nil(t, ask(admin, wire.TypeSet, inPubSub("<create node='domains'/>")))
	for _, c := range []struct{ typed, same, other string }{
		{"a@XN--BCHER-KVA.test", "a@" + asciiDomain, "a@" + unicodeDomain},
		{"b@BU\u0308CHER.test.", "b@" + unicodeDomain, "b@" + asciiDomain},
		{"Ｃﬁς@" + oddDomain, "cfiΣ@" + oddDomain, "cfi@" + oddDomain},
	} {
		require.Nil(t, ask(admin, wire.TypeSet, fmt.Sprintf(
			"<pubsub xmlns='%s'><affiliations node='domains'><affiliation jid='%s' affiliation='outcast'/></affiliations></pubsub>", wire.NSOwner, c.typed)))
		require.ErrorIs(t, ask(c.same, wire.TypeGet, inPubSub("<items node='domains'/>")), wire.Forbidden, c.same)
		assert.Nil(t, ask(c.other, wire.TypeGet, inPubSub("<items node='domains'/>")), c.other)
	}
}

func (s realServer) testEscaping(t *testing.T, p *peerDomain) {
	long := "urn:" + strings.Repeat("x", 200)
	for _, c := range []struct {
		payload string
		exact   bool // for Prosody
	}{
		{`<a xmlns='x' b="'&quot;>&lt;">{"k": 'v'} > &lt; &amp; é<c/></a>`, true},
		{`<a xmlns='x' b='&#9;&#10;&#13;'>&#9;&#10;&#13;]]&gt;</a>`, false},
		{`<a xmlns='x' xmlns:p='` + long + `'>` + strings.Repeat(`<p:b p:c='1' p:d='2'><e/><p:f/></p:b>`, 20) + `</a>`, false},
	} {
		sent := wire.Stanza{Kind: wire.Message, From: p.domain, To: p.domain, Payload: []wire.Content{wire.MustParse(c.payload)}}
		_, size := p.exchange(t, sent.String())
		assert.LessOrEqual(t, size, sent.RelayedSize(), c.payload)
		if s.name == "prosody" {
			assert.InEpsilon(t, size, sent.RelayedSize(), 0.15, c.payload)
			assert.Equal(t, c.exact, size == sent.RelayedSize(), c.payload)
		}
	}
}

func testLongList(t *testing.T, p *peerDomain) {
	const admin, items = "gross@" + oddDomain, 300
	json := "<json xmlns='urn:xmpp:json:0'>[" + strings.Repeat(`"a",`, 319) + `"a"]</json>`
	for batch := range items / 50 {
		var list strings.Builder
		for i := range 50 {
			fmt.Fprintf(&list, "<item id='%d'>%s</item>", 50*batch+i, json)
		}
		reply, _ := p.ask(t, admin, testenv.ProsodyComponent, wire.TypeSet, inPubSub("<publish node='json'>"+list.String()+"</publish>"))
		require.Nil(t, reply.Err())
	}
	limit := pubsub.DefaultLimits().ResultSize
	for read, set := 0, ""; read < items; {
		reply, size := p.ask(t, admin, testenv.ProsodyComponent, wire.TypeGet, inPubSub("<items node='json'/>"+set))
		page := client.DecodeItems(reply.First().Child(wire.NSPubSub, "items"))
		require.NotEmpty(t, page)
		require.Equal(t, strconv.Itoa(read), page[0].ID)
		assert.LessOrEqual(t, size, limit)
		if read += len(page); read < items {
			assert.Greater(t, size, limit*9/10, "a page is full")
		}
		set = (&wire.PageRequest{After: page[len(page)-1].ID}).Element().String()
	}
}

func inPubSub(verb string) string {
	return "<pubsub xmlns='" + wire.NSPubSub + "'>" + verb + "</pubsub>"
}

// peerDomain is a component that sends text as it is given, and measures what it gets.
type peerDomain struct {
	domain  wire.JID
	conn    net.Conn
	decoder *xml.Decoder
}

func (s realServer) connect(t *testing.T, domain string) *peerDomain {
	t.Helper()
	conn, err := new(net.Dialer).DialContext(t.Context(), "tcp", s.components)
	require.NoError(t, err)
	t.Cleanup(func() { _ = conn.Close() })
	p := &peerDomain{conn: conn, decoder: xml.NewDecoder(bufio.NewReader(conn))}
	p.domain, err = wire.Stringprep.ParseJID(domain)
	require.NoError(t, err)
	header := p.open(t, "<stream:stream xmlns='jabber:component:accept' xmlns:stream='http://etherx.jabber.org/streams' to='"+domain+"'>")
	for _, a := range header.Attr {
		if a.Name.Local == "id" {
			answer, _ := p.exchange(t, fmt.Sprintf("<handshake>%x</handshake>", sha1.Sum([]byte(a.Value+testenv.ProsodySecret))))
			require.Equal(t, "handshake", answer.Name)
		}
	}
	return p
}

// open sends text, and reads up to the next opening tag.
func (p *peerDomain) open(t *testing.T, text string) xml.StartElement {
	t.Helper()
	require.NoError(t, p.conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err := p.conn.Write([]byte(text))
	require.NoError(t, err)
	for {
		token, err := p.decoder.Token()
		require.NoError(t, err)
		if start, ok := token.(xml.StartElement); ok {
			return start
		}
	}
}

func (p *peerDomain) exchange(t *testing.T, text string) (answer *wire.Element, size int) {
	t.Helper()
	before := p.decoder.InputOffset()
	start, answer := p.open(t, text), new(wire.Element)
	require.NoError(t, p.decoder.DecodeElement(answer, &start))
	return answer, int(p.decoder.InputOffset() - before)
}

func (p *peerDomain) ask(t *testing.T, from, to, typ, payload string) (reply wire.Stanza, size int) {
	t.Helper()
	answer, size := p.exchange(t, fmt.Sprintf("<iq from='%s' to='%s' type='%s' id='1'>%s</iq>", from, to, typ, payload))
	reply, err := wire.DecodeStanza(answer)
	require.NoError(t, err)
	return reply, size
}

// prosodyPreps prints what Prosody makes of each line, or an empty one.
const prosodyPreps = `
package.path, package.cpath = "/usr/lib/prosody/?.lua", "/usr/lib/prosody/?.so"
local prep = require "util.jid".prep
for line in io.lines() do print(prep(line) or "") end`

func TestEveryCharacterIsPreparedAsProsodyDoes(t *testing.T) {
	t.Parallel()
	lua, err := exec.LookPath("lua5.4")
	if err == nil {
		err = exec.CommandContext(t.Context(), lua, "-e", prosodyPreps).Run()
	}
	testenv.Need(t, err == nil, "Prosody's libraries are not installed")
	var typed []string
	// All but the ideographs and syllables that stand for themselves, and the planes that are empty.
	for _, span := range [][2]rune{{0x80, 0x3500}, {0xA000, 0xAD00}, {0xF900, 0x10500}, {0x1D100, 0x1D800}, {0x1F100, 0x1F700}, {0x2F800, 0x2FA20}} {
		for r := span[0]; r < span[1]; r++ {
			typed = append(typed, fmt.Sprintf("%[1]c@example.org/%[1]c", r), fmt.Sprintf("E%[1]c\u0301@a%[1]cb/E%[1]c\u0301", r))
		}
	}
	cmd := exec.CommandContext(t.Context(), lua, "-e", prosodyPreps)
	cmd.Stdin = strings.NewReader(strings.Join(typed, "\n"))
	out, err := cmd.Output()
	require.NoError(t, err)
	routed := 0
	for i, want := range strings.Split(string(out), "\n")[:len(typed)] {
		// We refuse an empty part, and punctuation that no name in DNS has.
		_, domain, _ := strings.Cut(want, "@")
		if want == "" || want[0] == '@' || strings.Count(want, "/") > 1 || strings.ContainsAny(domain, `*,[]`) {
			continue
		}
		routed++
		got, err := wire.Stringprep.ParseJID(typed[i])
		require.NoError(t, err)
		require.Equal(t, want, got.String(), "%+q", typed[i])
	}
	assert.Greater(t, routed, len(typed)*9/10)
}
