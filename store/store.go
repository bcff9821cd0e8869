// Package store opens a [pubsub.Store] by URL, and copies one store to another.
//
// It links every database driver. A program that needs one kind of store imports
// memory, sqlite or postgres instead.
package store

import (
	"context"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strings"

	"github.com/pubsubx/pubsubx/pubsub"
	"github.com/pubsubx/pubsubx/store/memory"
	"github.com/pubsubx/pubsubx/store/postgres"
	"github.com/pubsubx/pubsubx/store/sqlite"
)

// Store is a [pubsub.Store] that its opener closes. It is also a [pubsub.Watcher]
// if the store behind it is.
type Store interface {
	pubsub.Store
	pubsub.Describer
	io.Closer
}

const forms = "use memory:, sqlite:PATH or postgres://USER@HOST/DATABASE"

var urlScheme = regexp.MustCompile(`^[A-Za-z][A-Za-z0-9+.-]*:`)

// Open opens the store that url names:
//
//	memory:                         a new, empty [memory.Store]
//	sqlite:PATH                     see [sqlite.Open]; PATH is taken literally
//	postgres://… or postgresql://…  see [postgres.Open]
//
// An error never repeats a password in url.
func Open(ctx context.Context, url string) (Store, error) {
	scheme := strings.ToLower(urlScheme.FindString(url))
	rest := url[len(scheme):]
	switch scheme {
	case "memory:":
		if rest != "" {
			return nil, errors.New(`store: nothing may follow "memory:"`)
		}
		return volatile{memory.New()}, nil
	case "sqlite:":
		return openSQLite(ctx, rest)
	case "postgres:", "postgresql:":
		return opened(postgres.Open(ctx, url))
	case "":
		return nil, errors.New("store: the URL has no scheme: " + forms)
	default:
		return nil, fmt.Errorf("store: unknown scheme %q: %s", scheme, forms)
	}
}

func openSQLite(ctx context.Context, path string) (Store, error) {
	// Both are habits from other programs, and would quietly name an unexpected file.
	if path == ":memory:" {
		return nil, errors.New(`store: for a store in memory, use "memory:"`)
	}
	if strings.HasPrefix(path, "//") && !strings.HasPrefix(path, "///") {
		return nil, errors.New(`store: leave out the "//": use sqlite:pubsub.db or sqlite:/var/lib/pubsubd/pubsub.db`)
	}
	return opened(sqlite.Open(ctx, path))
}

// opened keeps a nil pointer out of the interface.
func opened(s Store, err error) (Store, error) {
	if err != nil {
		return nil, err
	}
	return s, nil
}

type volatile struct{ *memory.Store }

func (volatile) Close() error { return nil }
