package pubsubtest

import (
	"io/fs"
	"os"
	"os/exec"
	"regexp"
	"slices"
	"testing"
	"testing/fstest"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// fault rewrites the stanzas on one side of a service.
type fault struct {
	inbound  bool
	from, to string // a regular expression and its replacement, which is any number of stanzas
}

func (f fault) apply(t *testing.T, s wire.Stanza, pass func(wire.Stanza)) {
	all, err := parseFragment(regexp.MustCompile(f.from).ReplaceAllString(s.String(), f.to))
	if err != nil {
		t.Error(err) // This may be the service's goroutine.
		return
	}
	for e := range all.Elements() {
		if s, err := wire.DecodeStanza(e); assert.NoError(t, err) {
			pass(s)
		}
	}
}

// target is our service behind the fault.
func (f fault) target() Target {
	target := ServiceTarget(nil)
	open := target.Open
	target.Open = func(t *testing.T, deliver func(wire.Stanza)) func(wire.Stanza) error {
		if !f.inbound {
			return open(t, func(s wire.Stanza) { f.apply(t, s, deliver) })
		}
		send := open(t, deliver)
		return func(s wire.Stanza) (err error) {
			f.apply(t, s, func(s wire.Stanza) { err = send(s) })
			return err
		}
	}
	return target
}

func TestBrokenServicesFail(t *testing.T) {
	const in, out = true, false
	cases, err := loadSuites([]fs.FS{Core()})
	require.NoError(t, err)
	for name, broken := range map[string]struct {
		fault
		caughtBy string
	}{
		"loses events":             {fault{out, `^<message.*`, ``}, "7.1.2.1 each subscriber"},
		"sends events twice":       {fault{out, `^<message.*`, `$0$0`}, "7.1.2.1 each subscriber"},
		"leaks events":             {fault{out, `^(<message.* to=')bob(.*)`, `$0${1}dave$2`}, "7.1.2.1 each subscriber"},
		"answers twice":            {fault{out, `^<iq.*<create .*|^<iq[^>]*/>`, `$0$0`}, "5.3 a node is a leaf"},
		"does not answer":          {fault{in, `.*<purge .*`, ``}, "8.5.2 a purge empties"},
		"answers the bare JID":     {fault{out, `^(<iq.* to='bob[^/]*)/home`, `$1`}, "6.1.2 the result"},
		"hides refusals":           {fault{out, `^<iq type='error'`, `<iq type='result'`}, "8.4.3.1"},
		"gives the wrong error":    {fault{out, `<forbidden `, `<not-allowed `}, "7.1.3.1 a stranger"},
		"drops pubsub conditions":  {fault{out, `<closed-node [^>]*>`, ``}, "6.1.3.4"},
		"reorders mixed content":   {fault{out, `one <b>two</b>`, `<b>two</b>one `}, "7.1.2.1 a payload keeps its mixed"},
		"drops an empty xmlns":     {fault{out, `<b xmlns=''`, `<b`}, "7.1.2.1 a payload keeps a child"},
		"serves a stale item":      {fault{out, `^(<iq.*)>new<`, `$1>old<`}, "7.1.2 publishing an id again"},
		"omits the delay stamp":    {fault{out, `<delay [^>]*>`, ``}, "6.1.7 a new subscriber"},
		"ignores publish-options":  {fault{in, `<publish-options>.*</publish-options>`, ``}, "7.1.5 a precondition that fails"},
		"ignores the cursor":       {fault{in, `<after>.*</after>`, ``}, "2.2 paging forwards"},
		"ignores an empty before":  {fault{in, `<before/>`, ``}, "2.5"},
		"ignores max_items":        {fault{in, ` max_items='\d+'`, ``}, "6.5.7"},
		"never evicts":             {fault{in, `<value>2</value>`, `<value>9</value>`}, "7.1.2.5 a full node"},
		"leaves a whitelist open":  {fault{in, `>whitelist<`, `>open<`}, "6.5.1"},
		"never unsubscribes":       {fault{in, `<unsubscribe `, `<subscribe `}, "6.2.2"},
		"takes anyone's approval":  {fault{in, `^(<message.* from=')bob[^@]*`, `${1}alice`}, "8.6 only an owner"},
		"only pretends to retract": {fault{in, `type='set'(.*)<retract (.*)</retract>`, `type='get'$1<items $2</items>`}, "7.2.2 a retracted"},
	} {
		t.Run(name, func(t *testing.T) {
			title := regexp.MustCompile(`^\S+ ` + regexp.QuoteMeta(broken.caughtBy) + `\b`)
			i := slices.IndexFunc(cases, func(c *transcript) bool { return title.MatchString(c.title) })
			require.NotEqual(t, -1, i)
			harmless := fault{broken.inbound, broken.from, `$0`}
			require.NoError(t, harmless.target().play(t, cases[i]))

			_, err := Target{}.judge("", broken.target().play(t, cases[i]))
			require.Error(t, err)
			t.Log(err)
		})
	}
}

// TestRunFailsItsTest runs itself in a child process, where it has to fail.
func TestRunFailsItsTest(t *testing.T) {
	const child = "PUBSUBTEST_CHILD"
	if os.Getenv(child) != "" {
		target := ServiceTarget(nil)
		target.Deviations = map[string]string{"X 9 gone": "stale"}
		Run(t, target, fstest.MapFS{"a.txt": {Data: []byte("case X 1 right\nalice creates $node\ncase X 2 wrong\nalice deletes $node\n")}})
		return
	}
	cmd := exec.CommandContext(t.Context(), os.Args[0], "-test.run=^TestRunFailsItsTest$", "-test.v")
	cmd.Env = append(os.Environ(), child+"=1")
	output, err := cmd.CombinedOutput()
	require.Error(t, err)
	for _, want := range []string{"PASS: TestRunFailsItsTest/X/1_right", "FAIL: TestRunFailsItsTest/X/2_wrong", "a.txt:4: the request was refused", `"X 9 gone", but there is no such case`} {
		assert.Contains(t, string(output), want)
	}
}
