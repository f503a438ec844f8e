package scheduler

import (
	"cmp"
	"math"
	"time"

	"github.com/slotd/slotd/pkg/policy"
)

// share is a workload's standing among its siblings.
type share struct {
	// vtime is what it has had, over its weight, beyond the sibling served last.
	// Counting from there gives no credit for idling, and keeps weights of very
	// different sizes from eating up the precision.
	vtime float64
	// held is its running slots, in which a query without any counts as one.
	held int
}

// offer is the line whose turn it is below a workload.
type offer struct {
	line *line
	// extra is the slots that granting it would commit beyond guarantees.
	extra int
}

func (o offer) guaranteed() bool { return o.extra == 0 && o.line.demand > 0 }

// offer returns no line if a limit of w holds the best one.
func (s *Scheduler) offer(now time.Time, w *workload) offer {
	if w.queued == 0 || w.atConcurrencyLimit() {
		return offer{}
	}
	if at := w.bucket.nextToken(now); at.After(now) {
		if s.wakeAt.IsZero() || at.Before(s.wakeAt) {
			s.wakeAt = at
		}
		return offer{}
	}
	// slotless is the best of the offers that no slot budget can hold.
	var best, slotless offer
	if w.queue != nil {
		if l := s.firstReady(w); l != nil {
			best = offer{l, l.demand}
		}
	}
	for _, child := range w.children {
		o := s.offer(now, child)
		if o.line == nil {
			continue
		}
		if best.line == nil || goesBefore(o, best) {
			best = o
		}
		if o.line.demand == 0 && (slotless.line == nil || goesBefore(o, slotless)) {
			slotless = o
		}
	}
	if best.line == nil || w.overBudget(w.slotsUsed, w.inner, best.line.demand, best.extra) {
		return slotless
	}
	return offer{best.line, w.extra(w.inner, best.extra)}
}

// goesBefore orders the offers of two leaves.
func goesBefore(a, b offer) bool {
	if a.guaranteed() != b.guaranteed() {
		return a.guaranteed()
	}
	x, y := branches(a.line.leaf, b.line.leaf)
	if order := cmp.Or(cmp.Compare(x.Priority, y.Priority), cmp.Compare(x.level(), y.level())); order != 0 {
		return order < 0
	}
	if !nearly(x.vtime, y.vtime) {
		return x.vtime < y.vtime
	}
	return a.line.head().Before(b.line.head())
}

// nearly is equality for virtual times: nine ninths are not quite one in floating point.
func nearly(a, b float64) bool { return math.Abs(a-b) <= 1e-9*max(a, b) }

// level is how many times over w holds its weight in slots, under sharing by
// slot time. A query's length is known only when it ends, so time alone would
// let slow queries take every slot before the first of them was charged.
func (w *workload) level() float64 {
	if w.parent.FairBy != policy.BySlotTime {
		return 0
	}
	least := w.Weight
	for _, sibling := range w.parent.children {
		if sibling.queued > 0 {
			least = min(least, sibling.Weight)
		}
	}
	return level(w.held, w.Weight/least)
}

func level(held int, relativeWeight float64) float64 {
	return math.Floor(float64(held)/relativeWeight + 1e-9)
}

// outranks reports whether one leaf has priority over another.
func (w *workload) outranks(other *workload) bool {
	x, y := branches(w, other)
	return x.Priority < y.Priority
}

// tookTurn charges a leaf and all above it for a grant.
func (w *workload) tookTurn(now time.Time) {
	for ; w != nil; w = w.parent {
		w.granted++
		if w.bucket.take(now); w.parent == nil {
			return
		}
		served := w.vtime
		for _, sibling := range w.parent.children {
			// It may have gone first for holding less, and still owes what it has used.
			if w.parent.FairBy == policy.BySlotTime && sibling.queued > 0 {
				served = min(served, sibling.vtime)
			}
		}
		for _, sibling := range w.parent.children {
			if nearly(sibling.vtime, served) {
				sibling.vtime = served
			}
			sibling.vtime = max(0, sibling.vtime-served)
		}
		if w.parent.FairBy != policy.BySlotTime {
			w.vtime += 1 / w.Weight
		}
	}
}

// emptied starts a new round among w's children when none of them waits.
func (w *workload) emptied() {
	if w.FairBy != policy.BySlotTime {
		for _, child := range w.children {
			child.vtime = 0
		}
	}
}

// finished charges a run for the time it took.
func (r *run) finished(ran time.Duration) {
	cost := ran.Seconds() * float64(max(r.slots(), 1))
	r.actor.used(cost)
	for w := r.leaf; w != nil; w = w.parent {
		if w.parent != nil && w.parent.FairBy == policy.BySlotTime {
			w.vtime += cost / w.Weight
		}
		w.typicalRun = average(w.typicalRun, ran)
	}
}

// average moves a mean an eighth of the way to a sample. A mean of 0 has none yet.
func average[T time.Duration | float64](mean, sample T) T {
	if mean == 0 {
		return sample
	}
	return mean + (sample-mean)/8
}
