package scheduler

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/heap"
	"github.com/slotd/slotd/pkg/policy"
)

// Order is a query's place in the order of arrival. Term grows from one arbiter
// to the next, so a waiter keeps its place across a takeover.
type Order struct {
	Term int64
	Seq  uint64
}

// Query is what the scheduler knows of a query.
type Query struct {
	ID       string
	Workload string
	Org      string
	User     string
	// Stream is the hashring key of its organization, stream type and stream.
	Stream uint64
	Order  Order
}

// Grant lets a query run.
type Grant struct {
	Query
	// Nodes must not be modified.
	Nodes        []string
	SlotsPerNode int
	Since        time.Time
}

// ticket is a query in the scheduler: waiting if it has a line, else running.
type ticket struct {
	Query
	line  *line
	place heap.Place // in line.waiters
	run   *run
}

// run is what a running ticket holds.
type run struct {
	workload     *workload
	quotas       []*quota
	nodes        []string
	slotsPerNode int
	since        time.Time
}

func (t *ticket) Place() *heap.Place        { return &t.place }
func (t *ticket) Before(other *ticket) bool { return compareArrival(t, other) < 0 }

func compareArrival(a, b *ticket) int {
	if a.Order != b.Order {
		return cmp.Or(cmp.Compare(a.Order.Term, b.Order.Term), cmp.Compare(a.Order.Seq, b.Order.Seq))
	}
	return cmp.Compare(a.ID, b.ID)
}

// Scheduler holds the waiting and running queries of a cluster.
type Scheduler struct {
	tree
	tickets map[string]*ticket
	online  []Node
	// nodes has the online nodes, and those that left with queries running.
	nodes map[string]*node
	// examined counts the lines and gates that decisions have looked at.
	examined int
}

// New returns a scheduler without nodes or queries. The policy must be valid.
func New(p *policy.Policy) *Scheduler {
	s := &Scheduler{tickets: map[string]*ticket{}, nodes: map[string]*node{}}
	s.SetPolicy(p)
	return s
}

// SetPolicy puts another valid policy in force. Running queries go on and count
// against the new limits. It removes and returns the waiters whose workload no
// longer takes queries.
func (s *Scheduler) SetPolicy(p *policy.Policy) (dropped []Query) {
	previous, tickets := s.tree, slices.SortedFunc(maps.Values(s.tickets), compareArrival)
	s.tree, s.tickets, s.nodes = newTree(p), map[string]*ticket{}, map[string]*node{}
	for _, w := range previous.workloads {
		if kept := s.byName[w.Name]; kept != nil {
			kept.typicalRun = w.typicalRun
		}
	}
	s.SetNodes(s.online)
	for _, t := range tickets {
		if t.run != nil {
			s.Restore(t.grant())
		} else if err := s.Enqueue(t.Query); err != nil {
			dropped = append(dropped, t.Query)
		}
	}
	return dropped
}

// Enqueue adds a waiter, in place of any query with its ID. It fails if the
// workload takes no queries. It does not ask whether the query can ever run:
// see CheckFit.
func (s *Scheduler) Enqueue(q Query) error {
	leaf, err := s.leaf(q.Workload)
	if err != nil {
		return err
	}
	s.drop(q.ID)
	t := &ticket{Query: q}
	s.tickets[q.ID] = t
	leaf.join(t)
	return nil
}

// Restore counts a query that is already running, whatever the limits, in place
// of any query with its ID. One whose workload is gone counts against the root.
func (s *Scheduler) Restore(g Grant) {
	s.drop(g.ID)
	w := cmp.Or(s.byName[g.Workload], s.root)
	t := &ticket{Query: g.Query}
	s.tickets[g.ID] = t
	s.start(t, &run{w, w.takeQuotas(g.Org, g.User), g.Nodes, g.SlotsPerNode, g.Since})
}

// Remove ends a waiting or running query. An unknown ID is ignored.
func (s *Scheduler) Remove(now time.Time, id string) {
	if t := s.tickets[id]; t != nil && t.run != nil {
		t.run.workload.observe(now.Sub(t.run.since))
	}
	s.drop(id)
}

// Next grants the query whose turn it is, if one can run.
func (s *Scheduler) Next(now time.Time) (Grant, bool) {
	for {
		l := s.candidate(s.root)
		if l == nil {
			return Grant{}, false
		}
		t, leaf, nodes := l.head(), l.leaf, l.nodes()
		if full := s.fullNode(t); full != nil {
			s.claimNodes(t)
			l.parkAt(full.gateFor(leaf))
			continue
		}
		quotas := leaf.takeQuotas(t.Org, t.User)
		s.leave(t)
		s.start(t, &run{leaf, quotas, nodes, leaf.SlotsPerNode, now})
		return t.grant(), true
	}
}

// candidate returns the line whose turn it is below w, unless a limit of w or
// of a workload on the way down holds it.
func (s *Scheduler) candidate(w *workload) *line {
	if w.queued == 0 || w.atConcurrencyLimit() {
		return nil
	}
	var oldest *line
	if w.queue != nil && w.placeable {
		oldest = s.oldestReady(w)
	}
	for _, child := range w.children {
		if l := s.candidate(child); l != nil && (oldest == nil || l.Before(oldest)) {
			oldest = l
		}
	}
	if oldest == nil || w.overBudget(oldest.leaf.demand) {
		return nil
	}
	return oldest
}

func (s *Scheduler) start(t *ticket, r *run) {
	t.run = r
	s.charge(r, 1)
}

func (s *Scheduler) drop(id string) {
	t := s.tickets[id]
	if t == nil {
		return
	}
	delete(s.tickets, id)
	if t.run == nil {
		s.leave(t)
		return
	}
	s.charge(t.run, -1)
	returnQuotas(t.run.quotas)
}

// charge adds a run to every count that it belongs in, or with a sign of -1
// takes it off again and wakes whoever waits for that.
func (s *Scheduler) charge(r *run, sign int) {
	for w := r.workload; w != nil; w = w.parent {
		w.running += sign
		w.slotsUsed += sign * r.slotsPerNode * len(r.nodes)
	}
	for _, q := range r.quotas {
		if q.running += sign; sign < 0 {
			q.gates.wake()
		}
	}
	if r.slotsPerNode > 0 {
		for _, name := range r.nodes {
			s.chargeNode(name, sign*r.slotsPerNode)
		}
	}
}

func (t *ticket) grant() Grant {
	return Grant{Query: t.Query, Nodes: t.run.nodes, SlotsPerNode: t.run.slotsPerNode, Since: t.run.since}
}
