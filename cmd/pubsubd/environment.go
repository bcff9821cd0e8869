package main

import (
	"errors"
	"flag"
	"fmt"
	"maps"
	"regexp"
	"slices"
	"strings"

	"github.com/pubsubx/pubsubx/internal/daemon/setting"
)

const (
	variablePrefix = "PUBSUBD_"
	secretVariable = variablePrefix + "SECRET"
	storeVariable  = variablePrefix + "STORE"
)

// environment holds the process's variables by name.
type environment map[string]string

func newEnvironment(entries []string) environment {
	env := environment{}
	for _, entry := range entries {
		name, value, _ := strings.Cut(entry, "=")
		env[name] = value
	}
	return env
}

func variableOf(flagName string) string {
	return variablePrefix + strings.ToUpper(strings.ReplaceAll(flagName, "-", "_"))
}

// readEnvironment sets the flags that the command line omits.
func (f *flags) readEnvironment(env environment) error {
	f.given = map[string]bool{secretVariable: env[secretVariable] != ""}
	f.given[variableOf("version")] = true // images often put their own version there
	f.set.Visit(func(fl *flag.Flag) { f.given[variableOf(fl.Name)] = true })
	var errs []error
	f.set.VisitAll(func(fl *flag.Flag) {
		name := variableOf(fl.Name)
		if f.given[name] {
			return
		}
		if f.given[name] = setting.Clean(env[name]) != ""; f.given[name] {
			if err := fl.Value.Set(env[name]); err != nil {
				errs = append(errs, fmt.Errorf("invalid value %q for %s: %w", env[name], name, err))
			}
		}
	})
	return errors.Join(errs...)
}

var (
	// Kubernetes and Docker make these for a service named pubsubd.
	linkVariable = regexp.MustCompile(`_(SERVICE_HOST|SERVICE_PORT|PORT_[0-9]+_(TCP|UDP))|_PORT=(tcp|udp)://`)
	storeURL     = regexp.MustCompile(`(?i)^(memory:|sqlite3?:|postgres(ql)?://)|\.(db|sqlite3?)$`)
)

// checkSpelling refuses a variable that seems meant for a setting which is not given. Any other
// that is no setting gets a warning: an environment file may well have variables of its own.
// No value is repeated, since any may be a secret.
func (f *flags) checkSpelling(env environment) error {
	var errs []error
	for _, name := range slices.Sorted(maps.Keys(env)) {
		value := setting.Clean(env[name])
		plain := strings.ReplaceAll(strings.TrimPrefix(strings.ToUpper(setting.Clean(name)), "EXPORT "), "-", "_")
		ours := strings.HasPrefix(plain, variablePrefix)
		if _, known := f.given[name]; known || value == "" || linkVariable.MatchString(name+"="+value) {
			continue
		}
		var meant string
		switch {
		case storeURL.MatchString(value) && (ours || distance(plain, storeVariable) <= 2):
			meant = storeVariable
		case ours:
			meant = f.nearestVariable(plain)
		default:
			continue
		}
		if meant != "" && !f.given[meant] {
			errs = append(errs, fmt.Errorf("the variable %+q is no setting: rename it to %s, or remove it", name, meant))
		} else {
			f.warn("the variable %+q is no setting, and is ignored", name)
		}
	}
	return errors.Join(errs...)
}

// nearestVariable returns the setting that name is a slip of the hand away from, if there is one.
func (f *flags) nearestVariable(name string) (nearest string) {
	least := 3
	for _, known := range slices.Sorted(maps.Keys(f.given)) {
		if d := distance(name, known); d < least {
			nearest, least = known, d
		}
	}
	return nearest
}

// distance counts the bytes to insert, delete or replace to turn a into b.
func distance(a, b string) int {
	row := make([]int, len(b)+1)
	for j := range row {
		row[j] = j
	}
	for i := range len(a) {
		diagonal := row[0]
		row[0]++
		for j := range len(b) {
			if a[i] != b[j] {
				diagonal++
			}
			diagonal, row[j+1] = row[j+1], min(diagonal, row[j]+1, row[j+1]+1)
		}
	}
	return row[len(b)]
}
