package scheduler

import (
	"math"
	"time"
)

// bucket lets through at most rate × T + size in any time T. Where the cost is known
// only afterwards, it lets through whatever comes while it is not in debt, so the
// bound is passed by one request.
type bucket struct {
	rate, size float64
	// spent is the tokens that were missing at the time at.
	spent float64
	at    time.Time
}

// newBucket holds a second of the rate, unless a burst is given.
func newBucket(rate float64, burst *float64) bucket {
	if burst == nil {
		burst = &rate
	}
	return bucket{rate: rate, size: *burst}
}

func (b *bucket) missing(now time.Time) float64 {
	return max(0, b.spent-b.rate*now.Sub(b.at).Seconds())
}

// nextToken returns when a query may start: now, or later.
func (b *bucket) nextToken(now time.Time) time.Time { return b.having(now, 1) }

// having returns when it has so many tokens: now, or later.
func (b *bucket) having(now time.Time, tokens float64) time.Time {
	if b.rate == 0 {
		return now
	}
	short := b.missing(now) + tokens - b.size
	if short < 1e-9 {
		return now
	}
	return now.Add(time.Duration(math.Ceil(min(short/b.rate, time.Hour.Seconds()) * float64(time.Second))))
}

// take gives tokens back if they are fewer than 0.
func (b *bucket) take(now time.Time, tokens float64) {
	if b.rate > 0 {
		b.spent, b.at = max(0, b.missing(now)+tokens), now
	}
}

// continueFrom keeps a change of policy from refilling the bucket.
func (b *bucket) continueFrom(old bucket) {
	if old.rate > 0 {
		b.spent, b.at = min(old.spent, b.size), old.at
	}
}

// EmptyBuckets spends all tokens. A new arbiter cannot know what the last one
// let through a moment ago.
func (s *Scheduler) EmptyBuckets(now time.Time) {
	for _, w := range s.workloads {
		if w.bucket.rate > 0 {
			w.bucket.spent, w.bucket.at = w.bucket.size, now
		}
	}
}

// RateLimited reports whether a query of the workload takes a token.
func (s *Scheduler) RateLimited(name string) bool {
	for w := s.byName[name]; w != nil; w = w.parent {
		if w.bucket.rate > 0 {
			return true
		}
	}
	return false
}
