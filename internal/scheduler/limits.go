package scheduler

import (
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
	// Of those nodes' slots, it has ownedSlots whatever its share, and a share of sharedSlots.
	ownedSlots, sharedSlots int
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
