//go:build unix

package reliability

import (
	"flag"
	"math/rand/v2"
	"os"
	"testing"
	"time"

	"github.com/stretchr/testify/assert"
	"github.com/stretchr/testify/require"

	"github.com/pubsubx/pubsubx/internal/test/testenv"
)

var kills = flag.Int("kills", 4, "how often the kill tests kill")

// strike calls kill at random moments while every kind of work is going on.
func strike(t *testing.T, l *load, kill func(round int)) {
	for round := range *kills {
		l.progress(t, 3)
		time.Sleep(rand.N(50 * time.Millisecond))
		kill(round)
	}
	l.progress(t, 3)
	l.verify(t)
}

func (l *load) killAndRestart(t *testing.T, d *testenv.Pubsubd) {
	d.Kill()
	d.Start(t)
	l.giveUp(t)
}

func TestKillsOnSQLite(t *testing.T) {
	t.Parallel()
	board := startSwitchboard(t)
	d := startPubsubd(t, board, "sqlite:"+sqlitePath(t))
	l := startLoad(t, board)
	strike(t, l, func(int) { l.killAndRestart(t, d) })
}

func TestKillsOnPostgreSQL(t *testing.T) {
	t.Parallel()
	pg, board := testenv.StartPostgres(t), startSwitchboard(t)
	instances := []*testenv.Pubsubd{startPubsubd(t, board, pg.URL()), startPubsubd(t, board, pg.URL())}
	l := startLoad(t, board)
	strike(t, l, func(round int) {
		if round%2 == 0 {
			l.killAndRestart(t, instances[round/2%2])
			return
		}
		pg.Kill(t)
		pg.Start(t)
	})
}

// The control: the same load and checker, on a store that does lose commits.
func TestKillTestNoticesLostCommits(t *testing.T) {
	t.Parallel()
	board, path := startSwitchboard(t), sqlitePath(t)
	d := startPubsubd(t, board, "sqlite:"+path)
	l := startLoad(t, board)
	l.progress(t, 3)
	require.Zero(t, d.Terminate(t)) // which empties the log into the file
	d.Start(t)
	l.giveUp(t)
	l.progress(t, 10)

	d.Kill()
	require.NoError(t, os.Remove(path+"-wal"))
	d.Start(t)
	l.giveUp(t)
	l.progress(t, 20)
	found := l.finish(t)
	for _, promise := range []string{lostPublish, miscounted, repeated} {
		assert.Contains(t, found, promise)
	}
}
