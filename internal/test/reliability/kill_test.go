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

	"github.com/pubsubx/pubsubx/internal/daemon"
	"github.com/pubsubx/pubsubx/internal/test/testenv"
)

var kills = flag.Int("kills", 4, "how often the kill tests kill")

// faultMaker is what a kill test does to its store.
type faultMaker struct {
	kill func(round int)
	// goBack kills too, and puts in place what backUp made.
	backUp func()
	goBack func(round int)
}

// strike kills at random moments while every kind of work is going on. In every tenth
// round the store goes back to a backup, and in every twentieth to the same one twice.
func strike(t *testing.T, l *load, f faultMaker) {
	losses := 0
	for round := range *kills {
		l.progress(t, 3)
		time.Sleep(rand.N(50 * time.Millisecond))
		if round%10 != 3 {
			f.kill(round)
			continue
		}
		l.note(func(h *history) { h.doubtful = true })
		f.backUp()
		for range 1 + round%20/10 {
			l.progress(t, 3)
			f.goBack(round)
			l.giveUp(t)
			losses++
			l.await(t, "the subscriber's reset", func() bool { return len(l.history.resets) >= losses })
		}
		l.progress(t, 3)
		l.note(func(h *history) { h.doubtful = false })
	}
	l.progress(t, 3)
	l.verify(t)
	t.Logf("%d rounds, in which the store went back %d times", *kills, losses)
}

func (l *load) killAndRestart(t *testing.T, d *testenv.Pubsubd) {
	d.Kill()
	d.Start(t)
	l.giveUp(t)
}

func TestKillsOnSQLite(t *testing.T) {
	t.Parallel()
	board := startSwitchboard(t)
	path, backup := sqlitePath(t), sqlitePath(t)
	d := startPubsubd(t, board, "sqlite:"+path)
	l := startLoad(t, board)
	strike(t, l, faultMaker{
		kill: func(int) { l.killAndRestart(t, d) },
		backUp: func() {
			require.NoError(t, os.RemoveAll(backup))
			require.NoError(t, daemon.Backup(t.Context(), "sqlite:"+path, backup))
		},
		goBack: func(int) {
			d.Kill()
			copyFile(t, path, backup)
			d.Start(t)
		},
	})
}

func TestKillsOnPostgreSQL(t *testing.T) {
	t.Parallel()
	pg, board := testenv.StartPostgres(t), startSwitchboard(t)
	instances := []*testenv.Pubsubd{startPubsubd(t, board, pg.URL()), startPubsubd(t, board, pg.URL())}
	l := startLoad(t, board)
	strike(t, l, faultMaker{
		kill: func(round int) {
			if round%2 == 0 {
				l.killAndRestart(t, instances[round/2%2])
				return
			}
			pg.Kill(t)
			pg.Start(t)
		},
		backUp: func() { pg.BaseBackup(t, "base") },
		goBack: func(round int) { pg.GoBack(t, "base", round%30 != 23) }, // promoted, or else simply started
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
