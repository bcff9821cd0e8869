package link

import "time"

// Cost is what a publish of some size counts against the repair rate.
func Cost(size int) int { return 1 + size>>10 }

// bucket is a token bucket that holds a second's worth. Unlike the usual one it may
// go into debt, because what a read costs is known only afterwards.
type bucket struct {
	rate, spent float64
	at          time.Time
}

// level is how many tokens there are.
func (b *bucket) level(now time.Time) float64 {
	b.spent, b.at = max(0, b.spent-b.rate*now.Sub(b.at).Seconds()), now
	return b.rate - b.spent
}

func (b *bucket) spend(now time.Time, n int) {
	b.level(now)
	b.spent += float64(n)
}

// spare is how many tokens a stream may take, up to most. It leaves half, for requests.
func (b *bucket) spare(now time.Time, most int) int {
	return int(min(max(b.level(now)-b.rate/2+0.5, 0), float64(most)))
}
