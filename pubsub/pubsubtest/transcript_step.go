package pubsubtest

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

type verb string

const (
	verbLet         verb = "let"
	verbWait        verb = "wait"
	verbReply       verb = "reply" // also written as result or error
	verbGet         verb = "get"
	verbSet         verb = "set"
	verbSends       verb = "sends"
	verbGets        verb = "gets"
	verbGetsNext    verb = "gets next"
	verbGetsLater   verb = "gets later"
	verbGetsNothing verb = "gets nothing"
)

// step is one thing that a case does or checks.
type step struct {
	where   string // file and line
	verb    verb
	actor   string
	name    string // the variable that let sets
	text    string // its value, or the XML to send or match
	pattern *wire.Element
	wait    time.Duration
}

func (s step) isRequest() bool { return s.verb == verbGet || s.verb == verbSet }

// cutWord splits off the first word.
func cutWord(s string) (word, rest string) {
	s = strings.TrimSpace(s)
	if i := strings.IndexFunc(s, unicode.IsSpace); i >= 0 {
		return s[:i], strings.TrimSpace(s[i:])
	}
	return s, ""
}

func isActor(word string) bool {
	name, resource := splitActor(word)
	_, err := wire.ParseJID("example.org/" + resource)
	return slices.Contains(cast, name) && err == nil
}

func parseStep(text string) (s step, err error) {
	word, rest := cutWord(text)
	s.verb, s.text = verb(word), rest
	switch word {
	case "let":
		s.name, s.text = cutWord(rest)
		return s, nil
	case "wait":
		s.wait, err = time.ParseDuration(rest)
		return s, err
	case "reply":
	case "result":
		s.verb, s.text = verbReply, "<iq type='result'>"+rest+"</iq>"
	case "error":
		s.verb = verbReply
		if s.text, err = errorPattern(rest); err != nil {
			return s, err
		}
	default:
		if s, err = parseAction(word, rest); err != nil {
			return s, err
		}
	}
	e, err := parseInStream(s.text)
	if err != nil {
		return s, err
	}
	if s.isRequest() || s.verb == verbSends {
		return s, nil
	}
	s.pattern = e
	return s, nil
}

func parseAction(actor, text string) (step, error) {
	if !isActor(actor) {
		return step{}, fmt.Errorf("%q is neither a step nor one of the actors %v", actor, cast)
	}
	word, rest := cutWord(text)
	if how, after := cutWord(rest); word == "gets" && !strings.HasPrefix(how, "<") {
		word, rest = word+" "+how, after
	}
	s := step{actor: actor, verb: verb(word), text: rest}
	switch s.verb {
	case verbGetsNothing:
		s.text = cmp.Or(s.text, "<t:any/>")
	case verbGet, verbSet, verbSends, verbGets, verbGetsNext, verbGetsLater:
	default:
		return s, fmt.Errorf("%q is neither a verb nor defined", word)
	}
	return s, nil
}

// errorPattern spells out "CONDITION [PUBSUB-CONDITION] [PATTERNS]".
func errorPattern(text string) (string, error) {
	xmlAt := strings.Index(text+"<", "<")
	words := strings.Fields(text[:xmlAt])
	if len(words) < 1 || len(words) > 2 {
		return "", errors.New("error takes a condition or *, then at most one pubsub condition")
	}
	pattern := "<iq type='error'><error>"
	for i, word := range words {
		if word == "*" {
			continue
		}
		pattern += "<t:either>"
		for name := range strings.SplitSeq(word, "|") {
			pattern += fmt.Sprintf("<%s xmlns='%s'/>", name, []string{wire.NSStanzas, wire.NSErrors}[i])
		}
		pattern += "</t:either>"
	}
	return pattern + text[xmlAt:] + "</error></iq>", nil
}

// check finds the slips that would make a step pass whatever the service did:
// unset variables and misspelt directives. It adds what s sets to known.
func (s step) check(known variables) error {
	if s.pattern != nil {
		if err := checkPattern(s.pattern, known); err != nil {
			return err
		}
	}
	if _, err := known.expand(s.text, nil); err != nil {
		return err
	}
	if s.verb == verbLet {
		known[s.name] = "0"
	}
	return nil
}

func checkPattern(pattern *wire.Element, known variables) error {
	if pattern.Space == nsTranscript && !slices.Contains([]string{"any", "either", "not"}, pattern.Name) {
		return fmt.Errorf("<t:%s/> means nothing in a pattern", pattern.Name)
	}
	values := []string{strings.TrimSpace(pattern.Text())}
	for _, a := range pattern.Attrs {
		if a.Space == nsTranscript && a.Name != "match" && a.Name != "without" {
			return fmt.Errorf("t:%s means nothing", a.Name)
		}
		values = append(values, a.Value)
	}
	for _, flag := range directive(pattern, "match") {
		if !slices.Contains([]string{"only", "ordered", "last", "same"}, flag) {
			return fmt.Errorf("t:match='%s' means nothing", flag)
		}
	}
	for _, value := range values {
		if name, _, ok := cutCapture(value); ok {
			known[name] = "0"
		}
	}
	for child := range pattern.Elements() {
		if err := checkPattern(child, known); err != nil {
			return err
		}
	}
	return nil
}
