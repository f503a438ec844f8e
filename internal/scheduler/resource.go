package scheduler

import (
	"cmp"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/heap"
	"github.com/slotd/slotd/pkg/policy"
)

// Resource shares one node's CPU, or some of its disks, among the workloads. It has
// the tree, the order of siblings and the token buckets of the queue for queries.
// Its requests have a cost in place of nodes and tenants: bytes, or nanoseconds of
// CPU time. It allocates nothing for them.
//
// Report events with SetPolicy, Enqueue, Withdraw and Finish. After any of them, and
// at WakeAt, call Next until it has no grant.
type Resource struct {
	*tree
	classes map[string]*Class
	// byGrants is true of CPU without preemption: a slot costs the same however long it is held.
	byGrants bool
	arrived  uint64
	wakeAt   time.Time
}

// usage is a workload's part in a Resource. Its counts include all below it.
type usage struct {
	// maxCost bounds cost, which is that of the requests in flight.
	maxCost, cost int64
	requests      heap.Heap[*Waiter]
}

// Class is the requests of one workload. It lasts through changes of policy.
type Class struct {
	name string
	leaf *workload
	// retired is true once its workload is gone and it holds nothing.
	retired  bool
	limited  bool
	round    uint64
	inFlight int
	cost     int64
	totals   Totals
}

// Totals only grow.
type Totals struct {
	Granted, Used int64
	Waited        time.Duration
}

// Flow is one query. Those of a class take turns. The zero value is ready for use.
type Flow struct {
	class *Class
	round uint64
}

// Waiter is a request that waits. It can be used again once it is granted or withdrawn.
type Waiter struct {
	Class *Class
	// Cost may be an estimate. Finish takes the truth.
	Cost int64
	// Granted is the caller's own.
	Granted chan struct{}

	round, arrival uint64
	since          time.Time
	place          heap.Place
}

// Before orders the requests of a leaf.
func (r *Waiter) Before(other *Waiter) bool {
	return r.round < other.round || r.round == other.round && r.arrival < other.arrival
}

// Place implements heap.Item.
func (r *Waiter) Place() *heap.Place { return &r.place }

// NewResource returns one without limits.
func NewResource() *Resource {
	r := &Resource{tree: &tree{}, classes: map[string]*Class{}}
	r.SetPolicy(&policy.Policy{}, policy.Resource{}, 1)
	return r
}

// SetPolicy puts a valid policy in force, on a node with so many cores. What is in
// flight counts against the new limits. What belongs to a workload that is gone is
// under the root's alone.
func (r *Resource) SetPolicy(p *policy.Policy, resource policy.Resource, cores float64) {
	previous := r.tree
	r.tree, r.byGrants = newTree(p, resource.Name), IsCPU(resource) && !p.CPUSlotPreemption
	for _, w := range slices.Concat(r.workloads, r.leaves) {
		w.limitFor(p, resource, cores)
	}
	for _, w := range previous.workloads {
		if kept := r.byName[w.Name]; kept != nil {
			kept.bucket.continueFrom(w.bucket)
		}
	}
	for _, c := range r.classes {
		c.attach(cmp.Or(r.leaf(c.name), r.root.self))
	}
	waiting := map[*Class]bool{}
	for _, leaf := range previous.leaves {
		for leaf.requests.Len() > 0 {
			req := leaf.requests.Top()
			leaf.requests.Remove(req)
			req.Class.leaf.wait(req)
			waiting[req.Class] = true
		}
	}
	for name, c := range r.classes {
		if c.retired = r.leaf(name) == nil && c.inFlight == 0 && !waiting[c]; c.retired {
			delete(r.classes, name)
		}
	}
}

// Class returns that of a workload. For one that does not exist, it is that
// of requests directly under the root.
func (r *Resource) Class(workload string) *Class {
	leaf := cmp.Or(r.leaf(workload), r.root.self)
	c := r.classes[leaf.Name]
	if c == nil {
		c = &Class{name: leaf.Name}
		r.classes[c.name] = c
		c.attach(leaf)
	}
	return c
}

func (c *Class) attach(leaf *workload) {
	c.leaf, c.limited = leaf, false
	for w := leaf; w != nil; w = w.parent {
		w.running, w.cost, c.limited = w.running+c.inFlight, w.cost+c.cost, c.limited || w.bucket.rate > 0
	}
}

// Retired reports whether the class has to be looked up again before it is used.
func (c *Class) Retired() bool { return c.retired }

// Timed reports whether a rate limit binds the class. If not, TryStart ignores the
// time. So does Finish, also if the cost was right.
func (c *Class) Timed() bool { return c.limited }

// Waiting reports whether any request waits.
func (r *Resource) Waiting() bool { return r.root.queued > 0 }

// TryStart grants a request at once, if nobody waits and no limit holds it.
func (r *Resource) TryStart(now time.Time, c *Class, cost int64) bool {
	if r.Waiting() {
		return false
	}
	for w := c.leaf; w != nil; w = w.parent {
		if w.atConcurrencyLimit() || w.tooCostly(cost) || w.bucket.rate > 0 && w.bucket.having(now, 0).After(now) {
			return false
		}
	}
	c.start(now, cost)
	return true
}

// tooCostly lets a request that is over the limit by itself go alone.
func (w *workload) tooCostly(cost int64) bool {
	return w.maxCost > 0 && w.running > 0 && w.cost+cost > w.maxCost
}

func (c *Class) start(now time.Time, cost int64) {
	c.inFlight, c.cost = c.inFlight+1, c.cost+cost
	c.totals.Granted++
	for w := c.leaf; w != nil; w = w.parent {
		w.running, w.cost = w.running+1, w.cost+cost
		w.bucket.take(now, float64(cost))
	}
}

// Finish ends a request that was granted for cost, and charges what it used.
func (r *Resource) Finish(now time.Time, c *Class, cost, used int64) {
	c.inFlight, c.cost = c.inFlight-1, c.cost-cost
	c.totals.Used += used
	for w := c.leaf; w != nil; w = w.parent {
		if w.running, w.cost = w.running-1, w.cost-cost; used != cost && !r.byGrants {
			if w.bucket.take(now, float64(used-cost)); r.Waiting() {
				w.vtime += float64(used-cost) / w.Weight
			}
		}
	}
}

// Count adds to the totals what a request in flight has used, and charges nothing.
func (c *Class) Count(used int64) { c.totals.Used += used }

// Enqueue adds a waiter. Without a flow it goes by its arrival.
func (r *Resource) Enqueue(now time.Time, req *Waiter, flow *Flow) {
	r.arrived++
	if req.round, req.arrival, req.since = req.Class.round+1, r.arrived, now; flow != nil {
		if flow.class == req.Class { // Each class counts its own rounds.
			req.round = max(req.round, flow.round+1)
		}
		*flow = Flow{req.Class, req.round}
	}
	req.Class.leaf.wait(req)
}

func (w *workload) wait(req *Waiter) {
	for w.requests.Put(req); w != nil; w = w.parent {
		w.queued++
	}
}

// Withdraw takes a waiter out, and reports false if it has been granted.
func (r *Resource) Withdraw(req *Waiter) bool {
	if !req.place.Held() {
		return false
	}
	req.Class.leaf.requests.Remove(req)
	for w := req.Class.leaf; w != nil; w = w.parent {
		if w.queued--; w.queued == 0 {
			w.emptied()
		}
	}
	return true
}

// Next returns a request that is now granted, or nil.
func (r *Resource) Next(now time.Time) *Waiter {
	r.wakeAt = time.Time{}
	req := r.offer(now, r.root)
	if req == nil {
		return nil
	}
	c := req.Class
	r.Withdraw(req)
	c.round, c.totals.Waited = max(c.round, req.round), c.totals.Waited+now.Sub(req.since)
	c.start(now, req.Cost)
	for w := c.leaf; w.parent != nil; w = w.parent {
		w.serve(req.Cost)
	}
	return req
}

// WakeAt returns when a rate limit lets a waiter through, as of the last call of
// Next, or the zero time.
func (r *Resource) WakeAt() time.Time { return r.wakeAt }

// offer returns the best request below w, unless a limit of w holds that one. Small
// requests then wait too, so that they cannot keep a large one out.
func (r *Resource) offer(now time.Time, w *workload) (best *Waiter) {
	if w.queued == 0 || w.atConcurrencyLimit() {
		return nil
	}
	if at := w.bucket.having(now, 0); at.After(now) {
		r.wakeAt = Earlier(r.wakeAt, at)
		return nil
	}
	if w.requests.Len() > 0 {
		best = w.requests.Top()
	}
	var leading *workload
	for _, child := range w.children {
		if req := r.offer(now, child); req != nil && (best == nil || cmp.Or(compareSiblings(child, leading), cmp.Compare(req.arrival, best.arrival)) < 0) {
			best, leading = req, child
		}
	}
	if best != nil && w.tooCostly(best.Cost) {
		return nil
	}
	return best
}

// serve charges w for a grant. Its peers' virtual times count from where it stood,
// and stop at 0: neither idling nor being held by its own limit earns one credit.
func (w *workload) serve(cost int64) {
	from := max(w.vtime, 0)
	for _, peer := range w.parent.children {
		if peer.Priority == w.Priority {
			peer.vtime = max(min(peer.vtime, 0), peer.vtime-from) // Below 0 is a refund, which it keeps.
		}
	}
	w.vtime += float64(cost) / w.Weight
}
