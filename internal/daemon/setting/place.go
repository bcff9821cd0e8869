package setting

import (
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"regexp"
	"strings"
)

var hostName = regexp.MustCompile(`^[\pL\pM\pN._-]*$`)

// IsHost says whether text is an IP address, or has only the characters of a host's name.
func IsHost(text string) bool {
	_, err := netip.ParseAddr(strings.Trim(text, "[]"))
	return err == nil || hostName.MatchString(text)
}

// Port returns the port of an address in the form host:port. Its error does not repeat the text.
func Port(address string) (int, error) {
	if strings.Contains(address, "://") {
		return 0, errors.New("it is a URL")
	}
	host, port, err := net.SplitHostPort(address)
	switch {
	case err != nil && strings.Count(address, ":") > 1:
		return 0, errors.New("it has too many colons; an IPv6 address goes in brackets")
	case err != nil:
		return 0, errors.New("the host or the port is missing")
	case !IsHost(host):
		return 0, errors.New("the host has a character that no host's name has")
	}
	number, err := net.LookupPort("tcp", port)
	if err != nil {
		return 0, errors.New("the port is no number from 1 to 65535")
	}
	return number, nil
}

// Path returns the file that a value names. One that has the very name that was typed, with
// its quotes or its carriage return, is that file: it may have been in use for years.
func Path(text string) (string, error) {
	if isFile(text) {
		return text, nil
	}
	path := Clean(text)
	if path != "~" && !strings.HasPrefix(path, "~/") {
		return path, nil
	}
	home, err := os.UserHomeDir()
	if err != nil {
		return "", fmt.Errorf("~ cannot be expanded, because %w: write the whole path", err)
	}
	return home + path[1:], nil
}

func isFile(path string) bool {
	info, err := os.Stat(path)
	return err == nil && !info.IsDir()
}

const storeForms = "use memory:, sqlite:PATH or postgres://USER@HOST/DATABASE"

var (
	urlScheme  = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]+:`) // one letter is a drive
	barePath   = regexp.MustCompile(`(?i)^[^=@]*([/\\][^=@]*|\.(db|sqlite3?))$`)
	parameters = regexp.MustCompile(`[?;]\w+=`)
	variable   = regexp.MustCompile(`\$[{A-Z]|%[A-Za-z]([/\\]|\w*%)`)
)

// Store returns the URL of the store that a value names. Its error repeats nothing that could
// be a password.
func Store(text string) (string, error) {
	if path, ok := strings.CutPrefix(text, "sqlite:"); ok && isFile(path) && !strings.HasPrefix(path, "//") {
		return text, nil // see Path
	}
	// A password may hold what looks like a comment.
	if url := trim(unquote(trim(text))); strings.Contains(comment.FindString(url), "@") {
		text = url
	} else {
		text = Clean(text)
	}
	scheme := urlScheme.FindString(text)
	rest := text[len(scheme):]
	switch scheme = strings.ToLower(scheme); {
	case strings.EqualFold(text, "memory") || text == ":memory:" || scheme == "memory:" && strings.Trim(rest, "/") == "":
		return "memory:", nil
	case scheme == "sqlite:" || scheme == "sqlite3:" || scheme == "" && barePath.MatchString(text):
		path, err := StoreFile(rest)
		return "sqlite:" + path, err
	case (scheme == "postgres:" || scheme == "postgresql:") && strings.HasPrefix(rest, "//"):
		return text, nil
	}
	return "", errors.New("it names no store: " + storeForms)
}

// StoreFile is [Path] for a SQLite file. It refuses the habits of other programs, each of which
// would quietly name a new file.
func StoreFile(text string) (string, error) {
	path, err := Path(text)
	if err != nil || isFile(path) && !strings.HasPrefix(path, "//") {
		return path, err
	}
	info, err := os.Stat(path)
	switch name := filepath.Base(path); {
	case path == "":
		return "", errors.New("the path is empty: name a file, such as pubsub.db")
	case path == ":memory:":
		return "", errors.New(`for a store in memory, use "memory:"`)
	case parameters.MatchString(path):
		return "", errors.New(`a SQLite path takes no parameters: leave out the "?" and what follows it`)
	case strings.HasPrefix(path, "//") && !strings.HasPrefix(path, "///"):
		return "", errors.New(`leave out the "//": use sqlite:pubsub.db or sqlite:/var/lib/pubsubd/pubsub.db`)
	case urlScheme.MatchString(path):
		return "", fmt.Errorf("leave out the %q before the path", urlScheme.FindString(path))
	case err == nil && info.IsDir() || os.IsPathSeparator(path[len(path)-1]):
		return "", fmt.Errorf("%q is a folder: name a file in it, such as pubsub.db", path)
	case variable.MatchString(path) && !isFolder(filepath.Dir(path)) || variable.MatchString(name):
		return "", fmt.Errorf("%q holds a variable that nothing has expanded: write the whole path", path)
	case strings.ContainsAny(name, "\"“”\r\n\t") || strings.Trim(name, "'") != name:
		return "", fmt.Errorf("%q holds a stray quote or line end", path)
	}
	return path, nil
}

func isFolder(path string) bool {
	info, err := os.Stat(path)
	return err == nil && info.IsDir()
}
