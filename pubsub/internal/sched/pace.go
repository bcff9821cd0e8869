package sched

import "time"

const (
	// patience is how long heavy accounts wait for a light one's next request. A client that
	// sends one request at a time would otherwise get one for each of their turns.
	patience = 2 * time.Millisecond
	// After a change of account, turns are short for rivalry, and jobs are refused for company.
	rivalry = time.Second
	company = time.Minute
)

// pace shares time between the heavy accounts and the light ones.
type pace struct {
	restUntil time.Time // as long after the last heavy turn as that took
	lastLight time.Time // when a light batch last ended
	awaited   string    // the account of its last job, while that is light
	heavyNext bool      // a light batch has run since the last heavy turn

	latest   string // the account of the latest job
	switches uint64 // how often that has changed
	noticed  uint64
	switched time.Time // about when it last did
}

func (p *pace) saw(account string) {
	if account != p.latest {
		if p.latest != "" {
			p.switches++
		}
		p.latest = account
	}
}

// shared says whether more than one account has sent work within some time.
func (p *pace) shared(within time.Duration) bool {
	if p.noticed != p.switches {
		p.noticed, p.switched = p.switches, time.Now()
	}
	return !p.switched.IsZero() && time.Since(p.switched) < within
}

// ended notes a turn that began at a time.
func (p *pace) ended(heavy bool, began time.Time) {
	now := time.Now()
	if p.heavyNext = !heavy; heavy {
		p.restUntil = now.Add(now.Sub(began))
	} else {
		p.lastLight = now
	}
}

// await notes whether an account's next job is one that the heavy accounts wait for.
func (p *pace) await(account string, light bool) {
	if light {
		p.awaited = account
	} else if p.awaited == account {
		p.awaited = ""
	}
}

// heavyFirst says whether the next turn is the heavy accounts', even if light jobs wait.
func (p *pace) heavyFirst(now time.Time) bool { return p.heavyNext && !now.Before(p.restUntil) }

// rest is how long the heavy accounts must still wait although no light job does.
func (p *pace) rest(now time.Time) time.Duration {
	if p.awaited == "" {
		return 0
	}
	return min(p.restUntil.Sub(now), p.lastLight.Add(patience).Sub(now))
}
