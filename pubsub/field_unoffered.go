package pubsub

import (
	"fmt"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub/wire"
)

// Some registered fields are in none of our forms, because there is nothing to choose. Each is
// accepted at a value that says how the service behaves, and refused at any other.

// checkUnoffered says whether a field is one of those, and if so whether its values hold.
func checkUnoffered(name string, values []string) (registered bool, err error) {
	value, holds := strings.TrimSpace(strings.Join(values, "")), true
	switch name {
	case "pubsub#digest", "pubsub#include_body":
		on, err := wire.ParseBool(value)
		holds = value == "" || (err == nil && !on)
	case "pubsub#subscription_type":
		holds = value == "" || value == "items" || value == "all"
	case "pubsub#digest_frequency", "pubsub#subscription_depth":
	default:
		if registered, holds = ofCollections(name, values); !registered {
			return false, nil
		}
	}
	if !holds {
		return true, fmt.Errorf("this service does not support %s at %.64q", name, value)
	}
	return true, nil
}

// ofCollections says whether a node field is XEP-0248's, and if so whether it holds for a leaf
// that is in no collection.
func ofCollections(name string, values []string) (registered, holds bool) {
	switch name {
	case "pubsub#collection", "pubsub#children":
		return true, strings.Join(values, "") == ""
	case "pubsub#children_max", "pubsub#children_association_policy", "pubsub#children_association_whitelist":
		return true, true
	}
	return false, false
}
