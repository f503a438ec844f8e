package scheduler

import (
	"sort"

	"github.com/tidwall/btree"

	"github.com/slotd/slotd/internal/heap"
	"github.com/slotd/slotd/pkg/policy"
)

// queue is the waiters of one leaf.
type queue struct {
	lines map[lineKey]*line
	// ready has every gate that may be open. A gate found closed is taken out,
	// and put back when its cause or its lines change.
	ready heap.Heap[*gate]
	// unparked holds the lines that nothing is known to block.
	unparked  *gate
	byArrival *btree.BTreeG[*ticket]
	claims    []*line // earliest first

	// actors is the root of a fair queue's actors, and nil in a FIFO queue.
	actors  *actor
	arrived uint64
	// leastWeight and mostWeight are those of any organization.
	leastWeight, mostWeight float64
	// passed counts the grants that have overtaken the oldest waiter.
	passed int
}

func newQueue(leaf *workload) *queue {
	q := &queue{
		lines: map[lineKey]*line{}, unparked: &gate{leaf: leaf}, leastWeight: 1, mostWeight: 1,
		byArrival: btree.NewBTreeGOptions((*ticket).Before, btree.Options{NoLocks: true}),
	}
	if leaf.QueueOrder == policy.OrderFair {
		q.actors = &actor{leaf: leaf}
	}
	for w := leaf; w != nil; w = w.parent {
		for _, overrides := range w.Orgs {
			if weight, ok := overrides["weight"]; ok {
				q.leastWeight, q.mostWeight = min(q.leastWeight, weight), max(q.mostWeight, weight)
			}
		}
	}
	return q
}

func (q *queue) oldest() *ticket {
	t, _ := q.byArrival.Min()
	return t
}

// position returns t's place among the leaf's waiters, from 1.
func (q *queue) position(t *ticket) int {
	if t.line.actor != nil {
		return t.line.actor.position(t.nth)
	}
	return 1 + sort.Search(q.byArrival.Len(), func(i int) bool {
		other, _ := q.byArrival.GetAt(i)
		return !other.Before(t)
	})
}

type lineKey struct {
	tenant
	actor     *actor
	placement uint64
}

// line is the waiters that have the same needs. It is never empty.
type line struct {
	lineKey
	leaf    *workload
	quotas  []*quota
	waiters heap.Heap[*ticket]
	spots   []*spot
	claim   *claim
	// missedTurn is true if a quota held its head when a node had slots for it.
	missedTurn bool
	need
}

func (l *line) head() *ticket { return l.waiters.Top() }

// Before orders the lines of one leaf.
func (l *line) Before(other *line) bool {
	if l.actor != other.actor {
		return l.actor.before(other.actor)
	}
	return l.head().Before(other.head())
}

// join puts a query in its line, in place of any with its ID.
func (s *Scheduler) join(leaf *workload, q Query) *ticket {
	s.drop(q.ID)
	key := lineKey{tenant{q.Org, q.User}, leaf.actorOf(q), leaf.placementKey(q)}
	l, t := leaf.queue.lines[key], &ticket{Query: q}
	if key.actor.wait(1); key.actor != nil {
		key.actor.joined++
		t.nth = key.actor.joined
	}
	switch {
	case l == nil:
		l = &line{lineKey: key, leaf: leaf, quotas: leaf.takeQuotas(q.Org, q.User), need: leaf.needOf(q.Org)}
		leaf.queue.lines[key] = l
		l.waiters.Put(t)
		l.parkAt(leaf.queue.unparked)
	case t.Before(l.head()):
		l.changeHead(func() { l.waiters.Put(t) })
	default:
		l.waiters.Put(t)
	}
	t.line, s.tickets[q.ID] = l, t
	leaf.queue.byArrival.Set(t)
	for w := leaf; w != nil; w = w.parent {
		w.queued++
	}
	return t
}

// leave takes a waiter out of its line.
func (s *Scheduler) leave(t *ticket) {
	l, leaf := t.line, t.line.leaf
	if t.counted {
		t.count(-1)
	}
	switch {
	case t != l.head():
		l.waiters.Remove(t)
	case l.waiters.Len() > 1:
		l.changeHead(func() { l.waiters.Remove(t) })
	default:
		if l.claim != nil {
			s.unclaim(l)
		}
		l.parkAt()
		delete(leaf.queue.lines, l.lineKey)
		returnQuotas(l.quotas)
	}
	if l.actor.wait(-1); l.actor != nil {
		l.actor.left++
	}
	if leaf.queue.oldest() == t {
		leaf.queue.passed = 0
	}
	leaf.queue.byArrival.Delete(t)
	t.line = nil
	for w := leaf; w != nil; w = w.parent {
		if w.queued--; w.queued == 0 {
			w.emptied()
		}
	}
}
