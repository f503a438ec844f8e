package scheduler

import (
	"cmp"
	"math"
	"slices"
	"time"

	"github.com/slotd/slotd/pkg/policy"
)

// share is a workload's standing among its siblings.
type share struct {
	// vtime is what it has had, over its weight, beyond the least of its peers.
	// Counting from there gives no credit for idling, and keeps weights of very
	// different sizes from eating up the precision.
	vtime float64
	// held is its running slots, in which a query without any counts as one.
	held int
}

// turn returns the line whose turn it is, or nil.
func (s *Scheduler) turn(now time.Time) *line {
	l := s.offer(now, s.root, nil)
	if l != nil && l.heldForGuarantees() {
		return s.offer(now, s.root, func(l *line) bool { return l.fromReserve() == 0 })
	}
	return l
}

// offer returns the best line below w, of those that only lets through if it is
// given. If a limit of w holds that one, only work which the limit does not
// count may pass it.
func (s *Scheduler) offer(now time.Time, w *workload, only func(*line) bool) (best *line) {
	if w.queued == 0 || w.atConcurrencyLimit() {
		return nil
	}
	if at := w.bucket.nextToken(now); at.After(now) {
		s.wakeAt = Earlier(s.wakeAt, at)
		return nil
	}
	if w.queue != nil {
		if best = s.first(w); best != nil && only != nil && !only(best) {
			return nil
		}
	}
	for _, child := range w.children {
		if l := s.offer(now, child, only); l != nil && (best == nil || l.goesBefore(best)) {
			best = l
		}
	}
	if best != nil && w.holdsBack(best) {
		return s.offer(now, w, func(l *line) bool { return l.demand == 0 })
	}
	return best
}

// goesBefore orders the lines of two leaves.
func (l *line) goesBefore(other *line) bool {
	if guaranteed := l.guaranteed(); guaranteed != other.guaranteed() {
		return guaranteed
	}
	if order := compareSiblings(branches(l.leaf, other.leaf)); order != 0 {
		return order < 0
	}
	return l.head().Before(other.head())
}

// compareSiblings says whose turn comes first. With 0, the earlier arrival's does.
func compareSiblings(x, y *workload) int {
	if order := cmp.Or(cmp.Compare(x.Priority, y.Priority), cmp.Compare(x.level(), y.level())); order != 0 || nearly(x.vtime, y.vtime) {
		return order
	}
	return cmp.Compare(x.vtime, y.vtime)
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
		if w.bucket.take(now, 1); w.parent == nil {
			return
		}
		w.rebase()
		if w.parent.FairBy != policy.BySlotTime {
			w.vtime += 1 / w.Weight
		}
	}
}

// rebase counts the virtual times of w's peers, its siblings of equal priority,
// from the least of those that wait.
//
// Peers that wait for different things drift apart. Closing each gap down to one
// turn of the lightest keeps one that was blocked from hoarding credit, and
// leaves the standing among those that do compete as it is.
func (w *workload) rebase() {
	waiting, turn := make([]*workload, 0, 16), 0.0
	for _, peer := range w.parent.children {
		if peer.Priority == w.Priority && peer.queued > 0 {
			waiting, turn = append(waiting, peer), max(turn, 1/peer.Weight)
		}
	}
	if w.parent.FairBy == policy.BySlotTime {
		turn = math.Inf(1) // One query can cost any time.
	}
	slices.SortFunc(waiting, func(a, b *workload) int { return cmp.Compare(a.vtime, b.vtime) })
	least := waiting[0].vtime
	before, after := least, 0.0
	for _, peer := range waiting {
		if !nearly(peer.vtime, before) {
			after += min(peer.vtime-before, turn)
		}
		before, peer.vtime = peer.vtime, after
	}
	for _, peer := range w.parent.children {
		if peer.Priority == w.Priority && peer.queued == 0 {
			if nearly(peer.vtime, least) {
				peer.vtime = least
			}
			peer.vtime = max(0, peer.vtime-least)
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
