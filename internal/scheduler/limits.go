package scheduler

import (
	"math"
	"time"
)

func (w *workload) atConcurrencyLimit() bool {
	return w.MaxConcurrentQueries > 0 && w.running >= w.MaxConcurrentQueries
}

// onlyClaimsFit reports whether a leaf's last places are kept for its claims.
func (w *workload) onlyClaimsFit() bool {
	return w.MaxConcurrentQueries > 0 && w.running+len(w.queue.claims) >= w.MaxConcurrentQueries
}

// budget is a workload's slots. What is guaranteed to it is committed whether or
// not it is used, so that others cannot take it.
type budget struct {
	// slotLimit and guarantee are its shares of the nodes it may use.
	slotLimit, guarantee int
	// inner is what its children have committed, or for a leaf its used slots.
	// idleInner is the same with nothing running.
	inner, idleInner int
}

// extra returns how much more the workload commits if inner grows by so much.
func (b *budget) extra(inner, growth int) int {
	return max(b.guarantee, inner+growth) - max(b.guarantee, inner)
}

// overBudget is false without a share. Only the nodes bound the workload then,
// and waiters are held there.
func (w *workload) overBudget(used, inner, demand, growth int) bool {
	return w.MaxSlotShare > 0 && (demand > 0 && used+demand > w.slotLimit || growth > 0 && inner+growth > w.slotLimit)
}

// holdsBack reports whether w's budget has no room for a line below it.
func (w *workload) holdsBack(l *line) bool {
	if w.MaxSlotShare == 0 {
		return false
	}
	growth := l.demand
	for below := l.leaf; below != w; below = below.parent {
		growth = below.extra(below.inner, growth)
	}
	return w.overBudget(w.slotsUsed, w.inner, l.demand, growth)
}

// commit passes a change of a leaf's used slots up the tree.
func (w *workload) commit(growth int) {
	for ; w != nil && growth != 0; w = w.parent {
		w.inner, growth = w.inner+growth, w.extra(w.inner, growth)
	}
}

// recommit works out inner anew for w and all below it, and returns what w
// commits, now and when idle.
func (w *workload) recommit() (now, idle int) {
	if w.inner, w.idleInner = 0, 0; w.queue != nil {
		w.inner = w.slotsUsed
	}
	for _, child := range w.children {
		now, idle := child.recommit()
		w.inner, w.idleInner = w.inner+now, w.idleInner+idle
	}
	return max(w.guarantee, w.inner), max(w.guarantee, w.idleInner)
}

// tooSmallBudget returns the first workload, from the leaf up, whose budget
// could not take the demand even with nothing running.
func (w *workload) tooSmallBudget(demand int) *workload {
	leaf := w
	for growth := demand; w != nil; w, growth = w.parent, w.extra(w.idleInner, growth) {
		reserved := w.parent == nil && leaf.overlap == inside && growth > 0 && w.idleInner+growth > leaf.reserve.capacity
		if reserved || w.overBudget(0, w.idleInner, demand, growth) {
			return w
		}
	}
	return nil
}

// limit is what a workload can be held by.
type limit int

const (
	noLimit limit = iota
	concurrencyLimit
	slotLimit
	rateLimit
)

// heldBy returns the first workload, from the line's leaf up, with a limit that
// holds it. offer asks the same questions from the root down.
func (l *line) heldBy(now time.Time) (*workload, limit) {
	for w, growth := l.leaf, l.demand; w != nil; w, growth = w.parent, w.extra(w.inner, growth) {
		switch {
		case w.atConcurrencyLimit(), w == l.leaf && l.claim == nil && w.onlyClaimsFit():
			return w, concurrencyLimit
		case w.overBudget(w.slotsUsed, w.inner, l.demand, growth), w.parent == nil && l.heldForGuarantees():
			return w, slotLimit
		case w.bucket.nextToken(now).After(now):
			return w, rateLimit
		}
	}
	return nil, noLimit
}

// bucket lets through at most rate × T + size queries in any time T.
type bucket struct {
	rate, size float64
	// spent is the tokens that were missing at the time at.
	spent float64
	at    time.Time
}

// newBucket holds at least one token, or no query could ever start.
func newBucket(rate float64, burst *float64) bucket {
	if burst == nil {
		burst = &rate
	}
	return bucket{rate: rate, size: max(*burst, 1)}
}

func (b *bucket) missing(now time.Time) float64 {
	return max(0, b.spent-b.rate*now.Sub(b.at).Seconds())
}

// nextToken returns when a query may start: now, or later.
func (b *bucket) nextToken(now time.Time) time.Time {
	short := b.missing(now) + 1 - b.size
	if b.rate == 0 || short < 1e-9 {
		return now
	}
	return now.Add(time.Duration(math.Ceil(min(short/b.rate, time.Hour.Seconds()) * float64(time.Second))))
}

func (b *bucket) take(now time.Time) {
	if b.rate > 0 {
		b.spent, b.at = b.missing(now)+1, now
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
