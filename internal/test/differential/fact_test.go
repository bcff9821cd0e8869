package differential

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
)

// fact is something that a service showed, with the details that mean something only if it
// holds: an error has a condition, and that has a type. A nil fact was not shown.
type fact struct {
	value   string
	details map[string]*fact
}

const (
	absent  = "absent"
	present = "present"
)

// add records a detail and returns it. One that is shown twice has both values.
func (f *fact) add(name, value string) *fact {
	if d := f.details[name]; d != nil {
		d.value += ", " + value
		return d
	}
	if f.details == nil {
		f.details = map[string]*fact{}
	}
	f.details[name] = &fact{value: value}
	return f.details[name]
}

func (f *fact) at(path ...string) *fact {
	for _, name := range path {
		if f != nil {
			f = f.details[name]
		}
	}
	return f
}

func (f *fact) String() string {
	if f == nil {
		return absent
	}
	return cmp.Or(f.value, "empty")
}

func (f *fact) equal(g *fact) bool {
	if f == nil || g == nil {
		return f == g
	}
	return f.value == g.value && maps.EqualFunc(f.details, g.details, (*fact).equal)
}

// difference is a fact on which the peers agree, and ours does not.
type difference struct{ path, peers, ours string }

func (d difference) String() string {
	return fmt.Sprintf("%s: theirs %s, ours %s", d.path, d.peers, d.ours)
}

// compare returns the differences, and the number of facts on which the peers agree. Where
// they do not, the details go uncompared too.
func compare(path string, prosody, ejabberd, ours *fact) (found []difference, agreed int) {
	switch {
	case prosody.String() != ejabberd.String():
		return nil, 0
	case ours.String() != prosody.String():
		return []difference{{path, prosody.String(), ours.String()}}, 1
	case ours == nil:
		return nil, 1
	}
	names := slices.Collect(maps.Keys(ours.details))
	for name := range prosody.details {
		if ours.at(name) == nil {
			names = append(names, name)
		}
	}
	slices.Sort(names)
	agreed = 1
	for _, name := range names {
		if prosody.at(name) == nil && isOffer(name) {
			continue
		}
		more, n := compare(path+" > "+name, prosody.at(name), ejabberd.at(name), ours.at(name))
		found, agreed = append(found, more...), agreed+n
	}
	return found, agreed
}
