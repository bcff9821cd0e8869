package pubsubtest

import (
	_ "embed"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"regexp"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// prelude defines the verbs that every transcript may use.
//
//go:embed testdata/prelude.txt
var prelude string

// transcript is one case.
type transcript struct {
	title   string   // XEP, section and what is shown
	needs   []string // features that the service must advertise
	without []string // features that it must not
	steps   []step
}

var titleForm = regexp.MustCompile(`^\S+ \S+ \S.*$`)

func (c *transcript) testName() string { return strings.Replace(c.title, " ", "/", 1) }

func loadSuites(suites []fs.FS) (cases []*transcript, _ error) {
	for _, suite := range suites {
		before := len(cases)
		err := fs.WalkDir(suite, ".", func(name string, _ fs.DirEntry, err error) error {
			if err != nil || path.Ext(name) != ".txt" {
				return err
			}
			text, err := fs.ReadFile(suite, name)
			if err != nil {
				return err
			}
			more, err := load(name, string(text))
			cases = append(cases, more...)
			return err
		})
		if err != nil {
			return nil, err
		}
		if len(cases) == before {
			return nil, errors.New("a suite has no case in any .txt file")
		}
	}
	if len(cases) == 0 {
		return nil, errors.New("no suite was given; Core returns the one for XEP-0060")
	}
	seen := map[string]bool{}
	for _, c := range cases {
		if seen[c.title] {
			return nil, fmt.Errorf("two cases are called %q", c.title)
		}
		seen[c.title] = true
	}
	return cases, nil
}

// statement is an unindented line with the indented ones that follow it.
type statement struct{ where, text string }

func statements(file, text string) (all []statement) {
	for i, line := range strings.Split(text, "\n") {
		switch trimmed := strings.TrimSpace(line); {
		case trimmed == "" || line[0] == '#':
		case len(all) > 0 && (line[0] == ' ' || line[0] == '\t'):
			all[len(all)-1].text += "\n" + trimmed
		default:
			all = append(all, statement{fmt.Sprintf("%s:%d", file, i+1), trimmed})
		}
	}
	return all
}

// macro is a verb that a transcript defines.
type macro struct {
	params []string
	body   []statement
}

// maxMacroDepth stops a definition that uses itself.
const maxMacroDepth = 16

// loader reads one file.
type loader struct {
	macros   map[string]*macro
	defining *macro
	common   transcript  // what comes before the first case, and starts each
	current  *transcript // the case being read, or common
	cases    []*transcript
}

func load(file, text string) ([]*transcript, error) {
	l := &loader{macros: map[string]*macro{}}
	l.current = &l.common
	for _, s := range append(statements("prelude", prelude), statements(file, text)...) {
		if err := l.read(s); err != nil {
			return nil, fmt.Errorf("%s: %w", s.where, err)
		}
	}
	if l.defining != nil {
		return nil, fmt.Errorf("%s: a define has no end", file)
	}
	for _, c := range l.cases {
		if len(c.steps) == len(l.common.steps) {
			return nil, fmt.Errorf("%s: the case %q has no steps", file, c.title)
		}
		known := newVariables("", "", "")
		for _, s := range c.steps {
			if err := s.check(known); err != nil {
				return nil, fmt.Errorf("%s: %w", s.where, err)
			}
		}
	}
	return l.cases, nil
}

func (l *loader) read(s statement) error {
	switch word, rest := cutWord(s.text); {
	case l.defining != nil && word == "end":
		l.defining = nil
	case l.defining != nil:
		l.defining.body = append(l.defining.body, s)
	case word == "define":
		name, params := cutWord(rest)
		l.defining = &macro{params: strings.Fields(params)}
		l.macros[name] = l.defining
	case word == "case":
		if !titleForm.MatchString(rest) {
			return errors.New("case takes a XEP, a section and a title, on one line")
		}
		c := l.common
		l.current = &transcript{rest, slices.Clone(c.needs), slices.Clone(c.without), slices.Clone(c.steps)}
		l.cases = append(l.cases, l.current)
	default:
		return l.add(s, 0)
	}
	return nil
}

// add adds a statement to the current case.
func (l *loader) add(s statement, depth int) error {
	c := l.current
	word, rest := cutWord(s.text)
	if word == "needs" {
		c.addNeeds(rest)
		return nil
	}
	if name, args := cutWord(rest); isActor(word) && l.macros[name] != nil {
		if depth == maxMacroDepth {
			return fmt.Errorf("%s is defined by itself", name)
		}
		for _, text := range l.macros[name].expand(word, args) {
			if err := l.add(statement{s.where, text}, depth+1); err != nil {
				return err
			}
		}
		return nil
	}
	step, err := parseStep(s.text)
	if err != nil {
		return err
	}
	if step.verb == verbReply && (len(c.steps) == 0 || !c.steps[len(c.steps)-1].isRequest()) {
		return fmt.Errorf("%s must directly follow a get or set", word)
	}
	step.where = s.where
	c.steps = append(c.steps, step)
	return nil
}

// isField reports whether a need is a field of the node configuration.
func isField(need string) bool { return strings.HasPrefix(need, "pubsub#") }

func (c *transcript) addNeeds(features string) {
	for feature := range strings.FieldsSeq(features) {
		feature, negated := strings.CutPrefix(feature, "!")
		if !strings.Contains(feature, ":") && !isField(feature) {
			feature = wire.NSPubSub + "#" + feature
		}
		if negated {
			c.without = append(c.without, feature)
		} else {
			c.needs = append(c.needs, feature)
		}
	}
}

// expand returns the macro's statements for one use. The last parameter takes
// all that is left of args.
func (m *macro) expand(actor, args string) (texts []string) {
	name, resource := splitActor(actor)
	values := map[string]string{"self": "${" + name + "}", "resource": resource}
	for i, param := range m.params {
		if values[param] = args; i < len(m.params)-1 {
			values[param], args = cutWord(args)
		}
	}
	for _, s := range m.body {
		text := reference.ReplaceAllStringFunc(s.text, func(ref string) string {
			name, offset := splitReference(ref)
			if value, ok := values[name]; ok && offset == "" {
				return value
			}
			return ref
		})
		if word, rest := cutWord(text); word == "self" {
			text = actor + " " + rest
		}
		texts = append(texts, text)
	}
	return texts
}
