package wire

import (
	"errors"
	"fmt"
	"net/netip"
	"strings"
	"unicode/utf8"

	"github.com/xdg-go/stringprep"
	"golang.org/x/text/unicode/norm"
)

// The three profiles of stringprep (RFC 3454) that RFC 6122 uses, as Prosody and ejabberd
// apply them. The library gives the tables. Its own Prepare would normalise by today's
// Unicode, and so merge accounts that the servers, which stay with version 3.2, keep apart.
//
// The rule on right-to-left text is left out: it refuses addresses and changes none, and
// Prosody judges it by a later Unicode than the tables do.

func nodeprep(s string) (string, error) { return prepare(s, true, ` "&'/:<>@`) }

func resourceprep(s string) (string, error) { return prepare(s, false, "") }

// nameprep also refuses the punctuation of a mistyped address, such as a port or a
// wildcard. The servers leave that to DNS.
func nameprep(s string) (string, error) {
	s, err := prepare(s, true, ` "&'*,/<>@`)
	if s = strings.TrimRight(s, "."); err == nil && strings.ContainsAny(s, ":[]") && !isIPLiteral(s) {
		return "", errors.New("its domain is neither a name nor an IP address")
	}
	return s, err
}

func isIPLiteral(s string) bool {
	if len(s) < 2 || s[0] != '[' || s[len(s)-1] != ']' {
		return false
	}
	ip, err := netip.ParseAddr(s[1 : len(s)-1])
	return err == nil && ip.Is6()
}

// prohibited is what no profile lets through. Bytes that are not UTF-8 read as U+FFFD, of C.6.
var prohibited = [...]stringprep.Set{
	stringprep.TableC1_2, stringprep.TableC2_1, stringprep.TableC2_2, stringprep.TableC3, stringprep.TableC4,
	stringprep.TableC5, stringprep.TableC6, stringprep.TableC7, stringprep.TableC8, stringprep.TableC9,
}

// errata is where the servers differ from the libraries: one entry of table B.1 that the
// stringprep library lacks, and five decompositions that Unicode corrected after 3.2.
var errata = stringprep.Mapping{
	0x1806:  {},
	0x2F868: {0x2136A}, 0x2F874: {0x5F33}, 0x2F91F: {0x43AB}, 0x2F95F: {0x7AAE}, 0x2F9BF: {0x4D57},
}

func prepare(s string, fold bool, forbidden string) (string, error) {
	var done, run []byte // run is mapped, and yet to be normalised
	for _, r := range s {
		// Prosody passes on what Unicode 3.2 had not assigned, such as most emoji, untouched.
		if r >= utf8.RuneSelf && stringprep.TableA1.Contains(r) {
			done, run = utf8.AppendRune(appendNormal(done, run), r), run[:0]
		} else {
			run = appendMapped(run, r, fold)
		}
	}
	s = string(appendNormal(done, run))
	for _, r := range s {
		if strings.ContainsRune(forbidden, r) || isProhibited(r) {
			return "", fmt.Errorf("it cannot hold %q there", r)
		}
	}
	return s, nil
}

func appendMapped(b []byte, r rune, fold bool) []byte {
	mapped, ok := errata[r]
	if !ok {
		mapped, ok = stringprep.TableB1[r]
	}
	if !ok && fold {
		mapped, ok = stringprep.TableB2[r]
	}
	if !ok {
		return utf8.AppendRune(b, r)
	}
	return append(b, string(mapped)...)
}

// appendNormal takes out the joiners that the normaliser puts into long runs of accents.
// Table B.1 has removed any others.
func appendNormal(b, run []byte) []byte {
	return append(b, strings.ReplaceAll(norm.NFKC.String(string(run)), norm.GraphemeJoiner, "")...)
}

func isProhibited(r rune) bool {
	if ' ' <= r && r <= '~' {
		return false
	}
	for _, set := range prohibited {
		if set.Contains(r) {
			return true
		}
	}
	return false
}
