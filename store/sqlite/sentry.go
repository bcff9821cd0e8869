package sqlite

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"sync"

	"github.com/pubsubx/pubsubx/store/internal/contract"
)

// The files of a database, as indexes into [suffixes].
const (
	mainFile = iota
	logFile
	indexFile
	allFiles
)

var suffixes = [allFiles]string{"", "-wal", "-shm"}

// sentry notices when a database's files are removed or replaced. SQLite would go on
// writing to what it has open, and that is gone with the process.
type sentry struct {
	path string

	mu    sync.Mutex
	known [allFiles]fs.FileInfo // the log and its index last only while a connection is open
	conns int
	err   error // for good, since a new connection could mix old files with new ones
}

// dial opens a connection to the files that the others have open.
func (f *sentry) dial(pragmas ...string) (*conn, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if err := f.compare(allFiles); err != nil {
		return nil, err
	}
	c, err := dial(f.path, "rw", append([]string{`PRAGMA user_version`}, pragmas...)...) // a read opens the log
	if err != nil {
		return nil, err
	}
	for i, info := range f.known {
		if info == nil {
			f.known[i], _ = os.Stat(f.path + suffixes[i]) // a file that is not in WAL mode yet has no log
		}
	}
	f.conns++
	c.files = f
	return c, nil
}

// release closes a connection. The last one removes the log.
func (f *sentry) release(closeConn func() error) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.conns--; f.conns == 0 {
		f.known[logFile], f.known[indexFile] = nil, nil
	}
	return closeConn()
}

// check fails unless the first n files are still in place. It notes their sizes.
func (f *sentry) check(n int) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.compare(n)
}

func (f *sentry) compare(n int) error {
	for i, known := range f.known[:n] {
		if known == nil || f.err != nil {
			continue
		}
		switch info, err := os.Stat(f.path + suffixes[i]); {
		case errors.Is(err, fs.ErrNotExist) || (err == nil && !os.SameFile(known, info)):
			f.err = fmt.Errorf("sqlite: %w: %q is no longer the file that was opened", contract.ErrRemoved, f.path+suffixes[i])
		case err == nil:
			f.known[i] = info
		}
	}
	return f.err
}

// sizes returns those of the last check.
func (f *sentry) sizes() (main, log int64) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.known[logFile] != nil {
		log = f.known[logFile].Size()
	}
	if f.known[mainFile] != nil {
		main = f.known[mainFile].Size()
	}
	return main, log
}
