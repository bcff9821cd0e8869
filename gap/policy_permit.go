package gap

import (
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Rules are the built-in permissioning scheme: an entity sees a token that is granted
// to it and not denied to it. The zero value grants nothing.
type Rules struct {
	grant, deny map[string][]wire.JID // by token; the zero JID stands for everybody
}

const wildcard = "*"

// ParseRules reads lines of the form "TOKEN WHO". WHO is a bare JID, or a domain for
// itself and all its users; either word may be "*" for all. Blank lines are skipped.
func ParseRules(grant, deny []string) (r Rules, err error) {
	return ParseRulesBy(wire.PRECIS, grant, deny)
}

// ParseRulesBy is [ParseRules] for a host with other rules for addresses.
func ParseRulesBy(addresses wire.AddressRules, grant, deny []string) (r Rules, err error) {
	if r.grant, err = parseLines(addresses, grant); err == nil {
		r.deny, err = parseLines(addresses, deny)
	}
	if err != nil {
		return Rules{}, err
	}
	return r, nil
}

func parseLines(addresses wire.AddressRules, lines []string) (map[string][]wire.JID, error) {
	byToken := map[string][]wire.JID{}
	for _, line := range lines {
		words := strings.Fields(line)
		if len(words) == 0 {
			continue
		}
		if len(words) != 2 {
			return nil, fmt.Errorf("the rule %.64q is not a token and an address", line)
		}
		var who wire.JID
		if words[1] != wildcard {
			var err error
			if who, err = addresses.ParseJID(words[1]); err != nil || !who.IsBare() || who.Local() == wildcard {
				return nil, fmt.Errorf("the rule %.64q needs a bare JID, a domain or *", line)
			}
		}
		byToken[words[0]] = append(byToken[words[0]], who)
	}
	return byToken, nil
}

// Allows says whether an entity may see what bears a token. All see what has none.
func (r Rules) Allows(viewer wire.JID, token string) bool {
	means := func(who wire.JID) bool { return who.IsZero() || who == viewer.Bare() || who == viewer.Domain() }
	in := func(rules map[string][]wire.JID) bool {
		return slices.ContainsFunc(rules[token], means) || slices.ContainsFunc(rules[wildcard], means)
	}
	return token == "" || (in(r.grant) && !in(r.deny))
}

func (r Rules) grantsAll() bool {
	return len(r.deny) == 0 && slices.Contains(r.grant[wildcard], wire.JID{})
}

// sameEffect says whether two sets of rules differ only in how they are written.
func (r Rules) sameEffect(other Rules) bool {
	set := func(list []wire.JID) map[wire.JID]bool {
		members := map[wire.JID]bool{}
		for _, who := range list {
			members[who] = true
		}
		return members
	}
	same := func(a, b []wire.JID) bool { return maps.Equal(set(a), set(b)) }
	bothGrantAll := slices.Contains(r.grant[wildcard], wire.JID{}) && slices.Contains(other.grant[wildcard], wire.JID{})
	return maps.EqualFunc(r.deny, other.deny, same) && (bothGrantAll || maps.EqualFunc(r.grant, other.grant, same))
}
