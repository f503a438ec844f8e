package scheduler

import (
	"cmp"

	"github.com/slotd/slotd/pkg/policy"
)

// actor is one level of a fair queue: an organization, a step of the actor path
// below it, or at the bottom a level's own queue. It exists only while it has
// waiters, or under sharing by slot time running queries too.
//
// Siblings take turns by virtual time. One that begins to wait starts a turn
// after the sibling served last, so that actors which come and go cannot keep
// a steady one waiting. Ties go to the own queue, then to the earlier arrival.
// With equal weights that is Loki's round robin.
//
// The methods do nothing on a nil actor, which is what a FIFO queue has.
type actor struct {
	actorKey
	leaf     *workload
	parent   *actor // nil for the queue's root
	children map[actorKey]*actor
	depth    int
	arrival  uint64
	// weight is 1 below the level of organizations.
	weight        float64
	vtime         float64
	waiting, held int
	// clock is the virtual time of the child served last, and turn what a turn costs.
	clock, turn float64
	// suspended sends an organization that is at its limit to the back, at all
	// gates at once. Moving its lines would cost their number at every release.
	suspended bool
	// joined and left count the waiters of an own queue.
	joined, left uint32
	// branches has its place in each gate that holds one of its lines.
	branches map[*gate]*branch
}

type actorKey struct {
	name string
	own  bool
}

func (a *actor) bySlotTime() bool { return a.leaf.FairBy == policy.BySlotTime }

// actorOf returns the own queue of a query's actor, or nil in a FIFO queue.
func (w *workload) actorOf(q Query) *actor {
	if w.queue.actors == nil {
		return nil
	}
	a := w.queue.actors.child(actorKey{name: q.Org})
	for _, name := range q.Actor {
		a = a.child(actorKey{name: name})
	}
	return a.child(actorKey{own: true})
}

func (a *actor) child(key actorKey) *actor {
	if c := a.children[key]; c != nil {
		return c
	}
	c := &actor{actorKey: key, leaf: a.leaf, parent: a, depth: a.depth + 1, weight: 1}
	if !key.own {
		a.leaf.queue.arrived++
		c.arrival = a.leaf.queue.arrived
	}
	if a.parent == nil {
		weight, _ := a.leaf.orgOverride(key.name, "weight")
		c.weight = cmp.Or(weight, 1)
	}
	if a.children == nil {
		a.children = map[actorKey]*actor{}
	}
	a.children[key] = c
	return c
}

// remember returns what takes back the marks that a query leaves on the actors below
// the root by joining and leaving.
func (a *actor) remember(q Query) (restore func()) {
	path := []actorKey{{name: q.Org}}
	for _, name := range q.Actor {
		path = append(path, actorKey{name: name})
	}
	before := map[*actor]actor{}
	for _, key := range append(path, actorKey{own: true}) {
		if a == nil || a.children[key] == nil {
			break
		}
		a = a.children[key]
		before[a] = *a
	}
	return func() {
		for a, was := range before {
			a.vtime, a.joined, a.left = was.vtime, was.joined, was.left
		}
	}
}

func (a *actor) level() float64 {
	switch {
	case !a.bySlotTime():
		return 0
	case a.depth == 1:
		return level(a.held, a.weight/a.leaf.queue.leastWeight)
	}
	return float64(a.held)
}

// before orders two different actors of one queue.
func (a *actor) before(b *actor) bool {
	for a.parent != b.parent {
		if a.depth >= b.depth {
			a = a.parent
		} else {
			b = b.parent
		}
	}
	if a.suspended != b.suspended {
		return b.suspended
	}
	if x, y := a.level(), b.level(); x != y {
		return x < y
	}
	return a.vtime < b.vtime || a.vtime == b.vtime && a.arrival < b.arrival
}

// wait counts a waiter in, or with -1 out.
func (a *actor) wait(sign int) {
	for ; a != nil && a.parent != nil; a = a.parent {
		if a.waiting == 0 {
			turn := 1.0
			if a.bySlotTime() {
				turn = a.parent.turn
			}
			a.vtime = max(a.vtime, a.parent.clock+turn/a.weight)
		}
		a.waiting += sign
		a.forgetIfIdle()
	}
}

func (a *actor) forgetIfIdle() {
	if a.waiting == 0 && a.held == 0 {
		delete(a.parent.children, a.actorKey)
	}
}

func (a *actor) tookTurn() {
	a.reorder(func(a *actor) {
		if a.parent.clock = max(a.parent.clock, a.vtime); !a.bySlotTime() {
			a.vtime = a.parent.clock + 1/a.weight
		}
	})
}

// hold counts running slots in or out.
func (a *actor) hold(slots int) {
	a.reorder(func(a *actor) {
		a.held += slots
		a.forgetIfIdle()
	})
}

// used charges slot-seconds.
func (a *actor) used(cost float64) {
	a.reorder(func(a *actor) {
		a.vtime += cost / a.weight
		a.parent.turn = average(a.parent.turn, cost)
	})
}

func (a *actor) org() *actor {
	for a != nil && a.depth > 1 {
		a = a.parent
	}
	return a
}

func (a *actor) suspend(suspended bool) {
	if a.reorder(func(a *actor) { a.suspended = suspended }); !suspended {
		for g := range a.branches {
			g.wake()
		}
	}
}

// reorder applies a change of rank to a and all above it, and keeps the heaps in
// order. It costs a step for each gate at which the organization waits.
func (a *actor) reorder(change func(*actor)) {
	if a == nil {
		return
	}
	org, ready := a.org(), &a.leaf.queue.ready
	// Several gates may change rank at once, which one heap cannot mend in place.
	var lifted []*gate
	for g := range org.branches {
		if g.place.Held() {
			ready.Remove(g)
			lifted = append(lifted, g)
		}
	}
	for ; a.parent != nil; a = a.parent {
		change(a)
		for _, b := range a.branches {
			b.parent.children.Put(b)
		}
	}
	for _, g := range lifted {
		ready.Put(g)
	}
}

// position estimates the place of the nth waiter of an own queue: at each level,
// every sibling gets as many turns before it as it needs itself.
func (a *actor) position(nth uint32) int {
	// With more siblings than this, they are taken to wait equally long.
	const mostCounted = 256
	place := min(max(int(int32(nth-a.left)), 1), a.waiting)
	for ; a.parent != nil; a = a.parent {
		turns, siblings := place, a.parent.children
		if len(siblings) > mostCounted {
			place += (len(siblings) - 1) * turns
			continue
		}
		for _, s := range siblings {
			if due := int(float64(turns-1) * s.weight / a.weight); s != a && s.before(a) {
				place += min(s.waiting, due+1)
			} else if s != a {
				place += min(s.waiting, due)
			}
		}
	}
	return min(place, a.leaf.queued)
}
