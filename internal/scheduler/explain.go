package scheduler

import (
	"fmt"
	"math"
	"slices"
	"time"
)

// Wait describes a waiter.
type Wait struct {
	// Position is its place among the waiters that it competes with, from 1.
	Position int
	// Reason names what holds it, with the numbers.
	Reason string
	// Estimate assumes that those ahead of it start as fast as recent queries
	// have ended. It is 0 when there is nothing to go by.
	Estimate time.Duration
}

// Explain describes the query if it is waiting. It changes no decision.
func (s *Scheduler) Explain(now time.Time, id string) (Wait, bool) {
	t := s.tickets[id]
	if t == nil || t.line == nil {
		return Wait{}, false
	}
	l, leaf := t.line, t.line.leaf
	holder, limit := l.heldBy(now)
	wait := Wait{Position: leaf.queue.position(t)}
	// Up to the limit that they share, waiters of higher priority are ahead too,
	// and those of equal priority by their weight.
	for w := leaf; w != holder && w.parent != nil; w = w.parent {
		own := wait.Position
		for _, sibling := range w.parent.children {
			if sibling.Priority < w.Priority {
				wait.Position += sibling.queued
			} else if sibling.Priority == w.Priority && sibling != w && holder != nil && sibling.queued > 0 {
				wait.Position += sibling.turnsBefore(t, w.vtime+float64(own-1)/w.Weight)
			}
		}
	}
	pace := leaf.typicalRun / time.Duration(max(leaf.running, 1))
	if holder != nil {
		pace = holder.typicalRun / time.Duration(max(holder.running, 1))
	}
	switch q := l.fullQuota(); {
	case l.stuck:
		if pace, wait.Reason = 0, leaf.neverFits(l.org); wait.Reason == "" {
			wait.Reason = fmt.Sprintf("no node that serves %s queries is online", leaf.Name)
		}
	case q != nil:
		pace, wait.Reason = q.workload.typicalRun/time.Duration(q.maxRunning), q.reason()
	case limit == concurrencyLimit:
		wait.Reason = fmt.Sprintf("%s is at its concurrency limit: %d of %d queries running", holder.Name, holder.running, holder.MaxConcurrentQueries)
		if !holder.atConcurrencyLimit() {
			wait.Reason += fmt.Sprintf(", and %d about to", len(holder.queue.claims))
		}
	case limit == slotLimit:
		wait.Reason = holder.budgetReason(l.demand)
	case limit == rateLimit:
		pace = time.Duration(min(1/holder.bucket.rate, time.Hour.Seconds()) * float64(time.Second))
		wait.Reason = fmt.Sprintf("%s is at its rate limit of %v queries a second", holder.Name, holder.bucket.rate)
	default:
		wait.Reason = l.nodeReason()
	}
	wait.Estimate = pace * time.Duration(wait.Position)
	return wait, true
}

// turnsBefore returns how many of w's waiters go before t, whose turn comes at
// the given virtual time.
func (w *workload) turnsBefore(t *ticket, at float64) int {
	turns := (at - w.vtime) * w.Weight
	whole := math.Round(turns)
	if math.Abs(turns-whole) > 1e-6 {
		whole = math.Ceil(turns)
	} else if w.queue != nil && w.queue.oldest().Before(t) {
		whole++ // A tie goes to the older.
	}
	return int(min(max(whole, 0), float64(w.queued)))
}

func (w *workload) budgetReason(demand int) string {
	kept := ""
	if w.inner > w.slotsUsed {
		kept = fmt.Sprintf(" %d more kept for guaranteed shares,", w.inner-w.slotsUsed)
	}
	return fmt.Sprintf("%s has used its slot budget: %d of %d slots held,%s and the query needs %d", w.Name, w.slotsUsed, w.slotLimit, kept, demand)
}

func (l *line) nodeReason() string {
	seats, _ := l.seats()
	for _, seat := range seats {
		at := l.leaf.sites[seat.Node]
		if l.demand == 0 || at.fits(l) {
			continue
		}
		lane, where := at.Lanes[seat.Lane], "node "+at.Name
		if len(at.Lanes) > 1 {
			where = fmt.Sprintf("lane %v of %s", lane, where)
		}
		if len(l.sites()) > l.fanOut {
			where = fmt.Sprintf("too few of its %d nodes have room; even %s", len(l.sites()), where)
		}
		kept := ""
		if slots := at.keptFrom(l, seat.Lane); slots > 0 {
			kept = fmt.Sprintf(" %d more kept for queries whose turn came first,", slots)
		}
		return fmt.Sprintf("%s is full: %d of %d slots held,%s and the query needs %d", where, at.used[seat.Lane], lane.Slots, kept, l.leaf.SlotsPerNode)
	}
	if slices.ContainsFunc(l.spots, func(s *spot) bool { return s.gate.tired() }) {
		return "its nodes have room, and the many queries ahead of it there are being tried first"
	}
	return "a query whose turn is earlier waits for a slot budget that both share"
}
