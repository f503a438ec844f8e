package scheduler

import (
	"slices"

	"github.com/slotd/slotd/internal/heap"
)

// cause is something that can block a line.
type cause interface {
	// admits reports whether looking at the line again might get it further. The
	// answer must be the same for all lines at the gate.
	admits(*line) bool
}

// gate holds the lines of one leaf that wait for one cause, in the leaf's order.
type gate struct {
	leaf  *workload
	cause cause // nil for the gate of unparked lines
	root  branch
	place heap.Place // in leaf.queue.ready
	// misses counts the lines that have moved on since its cause last cleared.
	misses  int
	resting bool
}

// branch is the lines of one actor at one gate. In a FIFO queue the gate's root
// has them all. Keeping them by actor lets a turn move them all in one step.
type branch struct {
	actor    *actor
	parent   *branch
	place    heap.Place // in parent.children
	children heap.Heap[*branch]
	spots    heap.Heap[*spot]
}

// spot is a line's place at one gate.
type spot struct {
	line   *line
	gate   *gate
	branch *branch
	place  heap.Place // in branch.spots
	// order is that of the line's head. Looking it up would miss the cache three times.
	order Order
}

func (g *gate) Before(other *gate) bool     { return g.first().Before(other.first()) }
func (g *gate) Place() *heap.Place          { return &g.place }
func (b *branch) Before(other *branch) bool { return b.actor.before(other.actor) }
func (b *branch) Place() *heap.Place        { return &b.place }
func (s *spot) Place() *heap.Place          { return &s.place }

// Before orders the spots of one branch, which all have one actor.
func (s *spot) Before(other *spot) bool {
	if s.order == other.order {
		return s.line.Before(other.line)
	}
	return s.order.before(other.order)
}

func (b *branch) empty() bool { return b.children.Len()+b.spots.Len() == 0 }

func (g *gate) first() *line {
	b := &g.root
	for b.spots.Len() == 0 {
		b = b.children.Top()
	}
	return b.spots.Top().line
}

// wake has the gate looked at again.
func (g *gate) wake() {
	if g.root.empty() {
		g.leaf.queue.ready.Remove(g)
	} else {
		g.leaf.queue.ready.Put(g)
	}
}

func (g *gate) branchOf(a *actor) *branch {
	if a == nil || a.parent == nil {
		return &g.root
	}
	b := a.branches[g]
	if b == nil {
		b = &branch{actor: a, parent: g.branchOf(a.parent)}
		if a.branches == nil {
			a.branches = map[*gate]*branch{}
		}
		a.branches[g] = b
		b.parent.children.Put(b)
	}
	return b
}

// parkAt moves the line to the gates, or with none away from all.
func (l *line) parkAt(at ...*gate) {
	for _, s := range l.spots {
		s.branch.spots.Remove(s)
		for b := s.branch; b.parent != nil && b.empty(); b = b.parent {
			b.parent.children.Remove(b)
			delete(b.actor.branches, s.gate)
		}
		if len(at) > 0 {
			s.gate.misses++
		}
		s.gate.wake()
	}
	for len(l.spots) < len(at) {
		l.spots = append(l.spots, &spot{line: l})
	}
	l.spots = slices.Delete(l.spots, len(at), len(l.spots))
	for i, g := range at {
		s := l.spots[i]
		s.gate, s.branch, s.order = g, g.branchOf(l.actor), l.head().Order
		s.branch.spots.Put(s)
		g.wake()
	}
}

// changeHead makes a change that may give the line another head.
func (l *line) changeHead(change func()) {
	for _, s := range l.spots {
		l.leaf.queue.ready.Remove(s.gate)
	}
	change()
	for _, s := range l.spots {
		s.order = l.head().Order
		s.branch.spots.Put(s)
		s.gate.wake()
	}
}

// gates are the gates of one cause, one for each leaf that has waited for it.
type gates []*gate

func (gs *gates) of(leaf *workload, c cause) *gate {
	for _, g := range *gs {
		if g.leaf == leaf && g.cause == c {
			return g
		}
	}
	g := &gate{leaf: leaf, cause: c}
	*gs = append(*gs, g)
	return g
}

func (gs gates) wake() {
	for _, g := range gs {
		g.misses = 0
		g.wake()
	}
}

// first returns the leaf's first line that is not parked at a closed gate, not
// held by a quota, and not too large for the cluster.
func (s *Scheduler) first(leaf *workload) *line {
	if leaf.onlyClaimsFit() {
		return leaf.firstClaimThatFits()
	}
	for ready := &leaf.queue.ready; ready.Len() > 0; {
		s.examined++
		g := ready.Top()
		l := g.first()
		org, q := l.actor.org(), l.fullQuota()
		switch {
		case org != nil && org.suspended, g.cause != nil && !g.cause.admits(l):
			ready.Remove(g)
		case g.tired():
			ready.Remove(g)
			s.rests.add(g)
		case l.stuck:
			l.parkAt()
		case q == nil:
			return l
		case l.claim != nil: // A lower limit, or a takeover, has left it no place.
			s.unclaim(l)
		case org != nil && q.user == "" && q.full():
			l.missedTurn, q.suspended = l.missedTurn || l.waitsForNodes(), append(q.suspended, org)
			org.suspend(true)
		default:
			l.missedTurn = l.missedTurn || l.waitsForNodes()
			l.parkAt(q.gates.of(leaf, q))
		}
	}
	return nil
}
