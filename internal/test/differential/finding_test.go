package differential

import (
	"cmp"
	"fmt"
	"regexp"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// finding is a difference, with what led to it.
type finding struct {
	difference
	before []step           // the writes that stood
	state  map[string]*fact // of each node, after those
	step   step
	shown  [3]*fact // by each of the trio
}

func (f finding) String() string {
	var b strings.Builder
	for _, st := range append(slices.Clone(f.before), f.step) {
		fmt.Fprintf(&b, "  %s\n", st)
	}
	return b.String() + "  " + shorten.Replace(f.difference.String())
}

var particulars = regexp.MustCompile(`\[[^\]]*@[^\]]*\]|item\[[^\]]*\]| to \S+`)

// kind is the same for findings that probably have one cause.
func (f finding) kind() string {
	return f.step.verb() + f.step.flaw + particulars.ReplaceAllString(f.path, "")
}

// target returns the node that the step is about.
func (f finding) target() string {
	if strings.Contains(f.step.payload.String(), logs) {
		return logs
	}
	return news
}

// node returns the node of a write, and what ours holds of it before and after.
func (f finding) node() (name string, was, is *fact) {
	for _, name := range f.step.writes() {
		return name, f.state[name], f.shown[2].at(name)
	}
	return "", nil, nil
}

var jidPattern = regexp.MustCompile(`~?\w+@[\w.]+(/\w+)?`)

// subject returns the subscriber or recipient whom the difference is about.
func (f finding) subject() string { return jidPattern.FindString(f.path) }

// within returns an element and all that are inside it.
func within(el *wire.Element) []*wire.Element {
	all := []*wire.Element{el}
	for i := 0; i < len(all); i++ {
		all = slices.AppendSeq(all, all[i].Elements())
	}
	return all
}

func (f finding) holdsElement(match func(*wire.Element) bool) bool {
	return slices.ContainsFunc(within(f.step.payload), match)
}

// submitted returns the last value that the history gave a field of the node, in a step that counts.
func (f finding) submitted(field string, counts func(step) bool) (value string) {
	for _, st := range append(slices.Clone(f.before), f.step) {
		for _, el := range within(st.payload) {
			if el.Attr("var") == field && counts(st) {
				value = strings.TrimSpace(el.Child(wire.NSData, "value").Text())
			}
		}
	}
	return value
}

// The conditions of rules follow.

func not(holds func(finding) bool) func(finding) bool {
	return func(f finding) bool { return !holds(f) }
}

func both(a, b func(finding) bool) func(finding) bool {
	return func(f finding) bool { return a(f) && b(f) }
}

// holds is for one of sharedFields, after a write.
func holds(field, value string) func(finding) bool {
	return func(f finding) bool {
		_, was, is := f.node()
		return cmp.Or(is.at(field), was.at(field)).String() == value
	}
}

func isTransient(f finding) bool {
	return f.state[f.target()].at("pubsub#persist_items").String() == "0"
}

// setTo is for a field that a peer lacks, so that only the history knows its value.
func setTo(field string, values ...string) func(finding) bool {
	return func(f finding) bool {
		return slices.Contains(values, f.submitted(field, func(st step) bool {
			return slices.Contains(st.writes(), f.target()) && !strings.HasPrefix(st.verb(), "set publish")
		}))
	}
}

func subjectIs(affiliations ...string) func(finding) bool {
	return func(f finding) bool {
		_, _, is := f.node()
		return slices.Contains(affiliations, is.at("affiliation["+bare(f.subject())+"]").String())
	}
}

func recipientIsAffected(f finding) bool {
	_, was, is := f.node()
	entry := "subscription[" + f.subject() + "]"
	return !was.at(entry).equal(is.at(entry))
}

// recipientAsked holds for a subscriber's request about its very own address.
func recipientAsked(f finding) bool {
	return f.step.payload.Space == wire.NSPubSub && (f.subject() == f.step.from || f.subject() == bare(f.step.from))
}

// retractsOwnItems says whether the sender published each item that the step removed.
func retractsOwnItems(f finding) bool {
	node, was, is := f.node()
	for name, held := range was.details {
		if strings.HasPrefix(name, "item[") && is.at(name) == nil && !slices.ContainsFunc(f.before, func(st step) bool {
			return bare(st.from) == bare(f.step.from) && slices.Contains(st.writes(), node) &&
				slices.ContainsFunc(within(st.payload), func(el *wire.Element) bool { return el.Name == "item" && payload(el) == held.value })
		}) {
			return false
		}
	}
	return true
}

func saysNotify(f finding) bool {
	return f.holdsElement(func(el *wire.Element) bool { return el.Attr("notify") != "" })
}

func lacksPayload(f finding) bool {
	return !f.holdsElement(func(el *wire.Element) bool { return el.Name == "item" && payload(el) != "" })
}

func recipientIsMuted(f finding) bool {
	node, _, _ := f.node()
	value := f.submitted("pubsub#deliver", func(st step) bool {
		return slices.Contains(st.writes(), node) && strings.Contains(strings.ToLower(st.payload.String()), "'"+f.subject()+"'")
	})
	return value == "0" || value == "false"
}

// subjectIsShutOut says whether the subject may not read the node after the step.
func subjectIsShutOut(f finding) bool {
	_, _, is := f.node()
	return shutOut(is, f.subject())
}

func shutOut(node *fact, jid string) bool {
	standing := node.at("affiliation[" + bare(jid) + "]").String()
	return standing == "outcast" || standing == "publish-only" || standing == absent && node.at("pubsub#access_model").String() == "whitelist"
}

func subscribesOneShutOut(f finding) bool {
	_, was, _ := f.node()
	return f.holdsElement(func(el *wire.Element) bool {
		return el.Name == "subscription" && el.Attr("subscription") != "none" && shutOut(was, el.Attr("jid"))
	})
}

func senderIsOutcast(f finding) bool {
	_, was, _ := f.node()
	return was.at("affiliation["+bare(f.step.from)+"]").String() == "outcast"
}

func wasRefused(f finding) bool {
	_, was, is := f.node()
	return f.shown[2].value == refused && was.equal(is)
}

// createsItsNode holds for a publish to a missing node, which Prosody refuses whatever it holds.
func createsItsNode(f finding) bool {
	name, was, _ := f.node()
	return was == nil || was.value == nodeMissing || !f.holdsElement(func(el *wire.Element) bool { return el.Attr("node") == name })
}

func hasLooseForm(f finding) bool {
	return f.holdsElement(func(el *wire.Element) bool {
		return el.Is(wire.NSData, "x") && el.Attr("type") == "" ||
			el.Is(wire.NSData, "value") && (el.Text() == "" || el.Text() != strings.TrimSpace(el.Text()))
	})
}

func decidesNothing(f finding) bool {
	return !f.holdsElement(func(el *wire.Element) bool { return el.Attr("var") == "pubsub#allow" })
}

func hasEntryWithoutValue(f finding) bool {
	return f.holdsElement(func(el *wire.Element) bool {
		_, given := el.Lookup(el.Name)
		return isEntry(el) && !given
	})
}

func listsClosedNode(f finding) bool {
	return slices.ContainsFunc(nodes, func(node string) bool {
		return strings.HasSuffix(f.path, "["+node+"]") && shutOut(f.state[node], f.step.from)
	})
}

// repeats says whether ours called a bad request one that has two siblings for the same thing.
func repeats(f finding) bool {
	for _, el := range within(f.step.payload) {
		seen := map[string]bool{}
		for child := range el.Elements() {
			jid := child.Attr("jid")
			if child.Name == "affiliation" {
				jid = bare(jid)
			}
			key := child.Name + " " + child.Attr("var") + strings.ToLower(jid)
			if el == f.step.payload && child.Name == "options" && f.step.verb() != "set subscribe" {
				seen[key] = len(seen) > 0 // only there is it no verb
			}
			if seen[key] && child.Name != "item" {
				return f.shown[2].at("condition").String() == string(wire.BadRequest)
			}
			seen[key] = true
		}
	}
	return false
}

var misplacement = regexp.MustCompile(`^(hoisted|sunk|wrapped|misnamed|wrong namespace on) |^\w+ field@var$`)

func isMisplaced(f finding) bool {
	condition := wire.Condition(f.shown[2].at("condition").String())
	return misplacement.MatchString(f.step.flaw) && (condition == wire.BadRequest || condition == wire.NotAcceptable)
}

func asksForDigestOrBody(f finding) bool {
	return f.holdsElement(func(el *wire.Element) bool {
		on, _ := wire.ParseBool(el.Child(wire.NSData, "value").Text())
		return on && (el.Attr("var") == "pubsub#digest" || el.Attr("var") == "pubsub#include_body")
	})
}

func hasCursor(f finding) bool {
	set := f.step.payload.Child(wire.NSRSM, "set")
	return set.Child(wire.NSRSM, "after").Text()+set.Child(wire.NSRSM, "before").Text() != ""
}

func hasEmptyNumber(f finding) bool {
	return f.holdsElement(func(el *wire.Element) bool {
		return (el.Is(wire.NSRSM, "max") || el.Is(wire.NSRSM, "index")) && el.Text() == ""
	})
}

func ejabberdLacksTheOption(f finding) bool {
	return f.step.payload.Child(wire.NSPubSub, "publish-options") != nil && f.shown[1].at("condition").String() == string(wire.ResourceConstraint)
}
