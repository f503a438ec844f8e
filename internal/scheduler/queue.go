package scheduler

import (
	"slices"
	"sort"

	"github.com/tidwall/btree"

	"github.com/slotd/slotd/internal/heap"
)

// queue is the waiters of one leaf.
type queue struct {
	lines map[lineKey]*line
	// ready has every gate that may be open. A gate found closed is taken out,
	// and put back when its cause or its oldest waiter changes.
	ready heap.Heap[*gate]
	// unparked holds the lines that nothing is known to block.
	unparked *gate
	// byArrival serves only to tell a waiter its position.
	byArrival *btree.BTreeG[*ticket]
}

func newQueue(leaf *workload) *queue {
	return &queue{
		lines:     map[lineKey]*line{},
		unparked:  &gate{leaf: leaf},
		byArrival: btree.NewBTreeGOptions((*ticket).Before, btree.Options{NoLocks: true}),
	}
}

// position returns t's place among the leaf's waiters, from 1.
func (q *queue) position(t *ticket) int {
	return 1 + sort.Search(q.byArrival.Len(), func(i int) bool {
		other, _ := q.byArrival.GetAt(i)
		return !other.Before(t)
	})
}

type lineKey struct {
	tenant
	placement uint64
}

// line is the waiters that have the same needs. It is never empty, and always
// at exactly one gate.
type line struct {
	lineKey
	leaf    *workload
	quotas  []*quota
	waiters heap.Heap[*ticket]
	gate    *gate
	place   heap.Place // in gate.lines
	picked  []string   // its nodes, or nil until they are needed
}

func (l *line) head() *ticket           { return l.waiters.Top() }
func (l *line) Before(other *line) bool { return l.head().Before(other.head()) }
func (l *line) Place() *heap.Place      { return &l.place }

func (l *line) nodes() []string {
	if l.picked == nil {
		l.picked = l.leaf.pick(l.placement)
	}
	return l.picked
}

func (l *line) fullQuota() *quota {
	if i := slices.IndexFunc(l.quotas, (*quota).full); i >= 0 {
		return l.quotas[i]
	}
	return nil
}

// parkAt moves the line to g, or with nil away from its gate.
func (l *line) parkAt(g *gate) {
	if from := l.gate; from != nil && from != g {
		from.lines.Remove(l)
		from.changed()
	}
	if l.gate = g; g != nil {
		g.lines.Put(l)
		g.changed()
	}
}

// cause is something that can block a line: a quota or a node.
type cause interface {
	// admits reports whether looking at t again might get it further. If so
	// for a waiter, then also for all older ones of its leaf.
	admits(t *ticket) bool
}

// gate holds the lines of one leaf that wait for one cause.
type gate struct {
	leaf  *workload
	cause cause // nil for the gate of unparked lines
	lines heap.Heap[*line]
	place heap.Place // in leaf.queue.ready
}

func (g *gate) Before(other *gate) bool { return g.lines.Top().Before(other.lines.Top()) }
func (g *gate) Place() *heap.Place      { return &g.place }

// changed has the gate looked at again.
func (g *gate) changed() {
	if g.lines.Len() == 0 {
		g.leaf.queue.ready.Remove(g)
	} else {
		g.leaf.queue.ready.Put(g)
	}
}

// gates are the gates of one cause, one for each leaf that has waited for it.
type gates []*gate

func (gs *gates) of(leaf *workload, c cause) *gate {
	for _, g := range *gs {
		if g.leaf == leaf {
			return g
		}
	}
	g := &gate{leaf: leaf, cause: c}
	*gs = append(*gs, g)
	return g
}

func (gs gates) wake() {
	for _, g := range gs {
		g.changed()
	}
}

// join puts a new waiter in its line.
func (w *workload) join(t *ticket) {
	key := lineKey{tenant{t.Org, t.User}, w.placementKey(t.Query)}
	l := w.queue.lines[key]
	if l == nil {
		l = &line{lineKey: key, leaf: w, quotas: w.takeQuotas(t.Org, t.User), gate: w.queue.unparked}
		w.queue.lines[key] = l
	}
	t.line = l
	l.waiters.Put(t)
	l.parkAt(l.gate)
	w.queue.byArrival.Set(t)
	for ; w != nil; w = w.parent {
		w.queued++
	}
}

// leave takes a waiter out of its line.
func (s *Scheduler) leave(t *ticket) {
	l, leaf := t.line, t.line.leaf
	if l.waiters.Len() == 1 {
		l.parkAt(nil)
		delete(leaf.queue.lines, l.lineKey)
		returnQuotas(l.quotas)
	} else {
		l.waiters.Remove(t)
		l.parkAt(l.gate)
	}
	s.unclaimNodes(t)
	t.line = nil
	leaf.queue.byArrival.Delete(t)
	for w := leaf; w != nil; w = w.parent {
		w.queued--
	}
}

// oldestReady returns the leaf's oldest line that is not parked at a closed
// gate and not held by a quota.
func (s *Scheduler) oldestReady(leaf *workload) *line {
	for ready := &leaf.queue.ready; ready.Len() > 0; {
		s.examined++
		g := ready.Top()
		l := g.lines.Top()
		if g.cause != nil && !g.cause.admits(l.head()) {
			ready.Remove(g)
		} else if q := l.fullQuota(); q != nil {
			l.parkAt(q.gateFor(leaf))
		} else {
			return l
		}
	}
	return nil
}
