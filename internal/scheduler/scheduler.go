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

func (o Order) before(other Order) bool {
	return o.Term < other.Term || o.Term == other.Term && o.Seq < other.Seq
}

// Query is what the scheduler knows of a query.
type Query struct {
	ID       string
	Workload string
	Org      string
	User     string
	Actor    []string
	// Stream is the hashring key of its organization, stream type and stream.
	Stream uint64
	Order  Order
}

// Seat is a node, and the lane on it that a query's slots come from.
type Seat struct {
	Node string
	Lane int
}

// Grant lets a query run.
type Grant struct {
	Query
	Seats        []Seat
	SlotsPerNode int
	Since        time.Time
	// Bypass is true of a query that did not wait. It counts only on its nodes.
	Bypass bool
}

// Decision is a grant, or if Refusal is set, the end of the waiter in Query.
type Decision struct {
	Grant
	Refusal *RefusalError
}

// RefusalError says why a query may not wait, or no longer.
type RefusalError struct {
	// Code is one of the API's error codes.
	Code    string
	Message string
}

func (r *RefusalError) Error() string { return r.Message }

// The codes of refusals.
const (
	CodeUnknownWorkload = "unknown_workload"
	CodeNeverFits       = "never_fits"
	CodeQueueFull       = "queue_full"
	CodeUserLimit       = "user_limit"
)

// ticket is a query in the scheduler: waiting if it has a line, else running.
type ticket struct {
	Query
	line  *line
	place heap.Place // in line.waiters
	// counted is true once it has been let into the queue, and counts against
	// the limits on waiters.
	counted bool
	// nth is its number among the waiters of its actor.
	nth uint32
	run *run
}

// run is what a running ticket holds.
type run struct {
	leaf   *workload
	quotas []*quota
	// actor is nil unless the leaf shares by slot time.
	actor        *actor
	seats        []Seat
	slotsPerNode int
	since        time.Time
	bypass       bool
}

func (r *run) slots() int { return r.slotsPerNode * len(r.seats) }

func (t *ticket) Place() *heap.Place        { return &t.place }
func (t *ticket) Before(other *ticket) bool { return compareArrival(t, other) < 0 }

func compareArrival(a, b *ticket) int {
	switch {
	case a.Order == b.Order:
		return cmp.Compare(a.ID, b.ID)
	case a.Order.before(b.Order):
		return -1
	}
	return 1
}

// Scheduler holds the waiting and running queries of a cluster.
type Scheduler struct {
	*tree
	tickets map[string]*ticket
	online  []Node
	// nodes has the online nodes, and those that left with queries running.
	nodes map[string]*node
	// anyNode are the gates that a release on any node may open.
	anyNode gates
	reserve reserve
	claims  int
	claimed uint64 // the number of claims ever made
	// arrivals have yet to be held to the limits on waiters, oldest first.
	arrivals []*ticket
	rests    rests
	wakeAt   time.Time
	// examined counts the lines and gates that decisions have looked at.
	examined int
}

// New returns a scheduler without nodes or queries. The policy must be valid.
func New(p *policy.Policy) *Scheduler {
	s := &Scheduler{tree: newTree(p, p.QueryResource()), tickets: map[string]*ticket{}}
	s.SetNodes(nil)
	return s
}

// SetPolicy puts another valid policy in force. Running queries go on and count
// against the new limits. It removes and returns the waiters whose workload is gone.
func (s *Scheduler) SetPolicy(p *policy.Policy) (dropped []Query) {
	previous, tickets := s.tree, slices.SortedFunc(maps.Values(s.tickets), compareArrival)
	defer s.reclaim(s.claimants())
	s.tree, s.tickets, s.nodes, s.arrivals, s.claims = newTree(p, p.QueryResource()), map[string]*ticket{}, nil, nil, 0
	for _, w := range previous.workloads {
		if kept := s.byName[w.Name]; kept != nil {
			kept.typicalRun = w.typicalRun
			kept.bucket.continueFrom(w.bucket)
		}
	}
	s.SetNodes(s.online)
	for _, t := range tickets {
		switch leaf := s.leaf(t.Workload); {
		case t.run != nil:
			s.Restore(t.grant())
		case leaf == nil:
			dropped = append(dropped, t.Query)
		case t.counted && sameQueueLimits(t.line.leaf, leaf, t.Org):
			s.join(leaf, t.Query).count(1)
		default:
			s.arrivals = append(s.arrivals, s.join(leaf, t.Query))
		}
	}
	return dropped
}

// Enqueue adds a new query, unless it can be refused on sight.
func (s *Scheduler) Enqueue(q Query) *RefusalError {
	leaf := s.leaf(q.Workload)
	if leaf == nil {
		return s.unknown(q.Workload)
	}
	if reason := leaf.neverFits(q.Org); reason != "" {
		return &RefusalError{CodeNeverFits, reason}
	}
	t := s.join(leaf, q)
	if refusal := t.line.userRefusal(); refusal != nil {
		s.drop(q.ID)
		return refusal
	}
	s.arrivals = append(s.arrivals, t)
	return nil
}

// Requeue adds a query that has been let into the queue before, in place of any
// with its ID. It may wait even if the cluster has shrunk or the queue is full.
func (s *Scheduler) Requeue(q Query) *RefusalError {
	leaf := s.leaf(q.Workload)
	if leaf == nil {
		return s.unknown(q.Workload)
	}
	s.join(leaf, q).count(1)
	return nil
}

// Restore counts a query that is already running, whatever the limits, in place
// of any query with its ID. One whose workload is gone counts against the root.
func (s *Scheduler) Restore(g Grant) {
	s.drop(g.ID)
	t := &ticket{Query: g.Query}
	s.tickets[g.ID] = t
	s.start(t, &run{leaf: cmp.Or(s.leaf(g.Workload), s.root.self), seats: g.Seats, slotsPerNode: g.SlotsPerNode, since: g.Since, bypass: g.Bypass})
}

// Remove ends a waiting or running query. An unknown ID is ignored.
func (s *Scheduler) Remove(now time.Time, id string) {
	if t := s.tickets[id]; t != nil && t.run != nil && !t.run.bypass {
		t.run.finished(max(now.Sub(t.run.since), 0))
	}
	s.drop(id)
}

// Next returns a decision, if there is one to make.
func (s *Scheduler) Next(now time.Time) (Decision, bool) {
	s.rests.endIfDue(now)
	for s.wakeAt = (time.Time{}); ; {
		claims := s.claims
		l := s.turn(now)
		if s.claims != claims {
			continue // A claim was given up on the way, which may free a line already passed.
		}
		if l == nil {
			s.wakeAt = Earlier(s.wakeAt, s.rests.end(now))
			return s.nextOverflow()
		}
		seats, fits := l.seats()
		if fits {
			if preferred := s.preferredOver(now, l, seats); preferred != nil {
				l = preferred
				seats, fits = l.seats()
			}
		}
		if !fits {
			s.block(now, l)
			continue
		}
		if refusal := l.userRefusal(); refusal != nil {
			return s.refuse(l.head(), refusal), true
		}
		if passed := s.overtaken(now, l, seats); passed != nil {
			s.claim(passed)
			continue
		}
		return Decision{Grant: s.grant(now, l, seats)}, true
	}
}

// WakeAt returns when Next may have a decision even if nothing happens, as of its
// last call, or the zero time.
func (s *Scheduler) WakeAt() time.Time { return s.wakeAt }

// Earlier returns the earlier of two times to wake at. The zero time is never.
func Earlier(a, b time.Time) time.Time {
	if a.IsZero() || !b.IsZero() && b.Before(a) {
		return b
	}
	return a
}

func (s *Scheduler) grant(now time.Time, l *line, seats []Seat) Grant {
	t := l.head()
	s.countOvertaking(l.leaf)
	l.leaf.tookTurn(now)
	l.actor.tookTurn()
	s.start(t, &run{leaf: l.leaf, seats: seats, slotsPerNode: l.leaf.SlotsPerNode, since: now})
	if l.missedTurn = false; l.claim != nil {
		s.unclaim(l)
	}
	s.leave(t)
	return t.grant()
}

func (s *Scheduler) refuse(t *ticket, why *RefusalError) Decision {
	s.drop(t.ID)
	return Decision{Grant{Query: t.Query}, why}
}

// nextOverflow lets the arrivals that have to wait into the queue, oldest first,
// until it comes to one for which there is no room.
func (s *Scheduler) nextOverflow() (Decision, bool) {
	for len(s.arrivals) > 0 {
		t := s.arrivals[0]
		if s.arrivals[0], s.arrivals = nil, s.arrivals[1:]; t.line == nil {
			continue
		}
		if refusal := t.line.queueRefusal(); refusal != nil {
			return s.refuse(t, refusal), true
		}
		t.count(1)
	}
	return Decision{}, false
}

func (s *Scheduler) start(t *ticket, r *run) {
	if t.run = r; !r.bypass {
		r.quotas = r.leaf.takeQuotas(t.Org, t.User)
		if r.leaf.FairBy == policy.BySlotTime {
			r.actor = r.leaf.actorOf(t.Query)
		}
	}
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
	r.leaf.charge(r, sign)
	r.actor.hold(sign * max(r.slots(), 1))
	for _, q := range r.quotas {
		if q.running += sign; sign < 0 {
			q.wake()
		}
	}
	if r.slotsPerNode == 0 {
		return
	}
	for _, seat := range r.seats {
		s.chargeSeat(seat, sign*r.slotsPerNode)
	}
	if sign < 0 {
		s.anyNode.wake()
	}
	if sign < 0 && s.claims > 0 && r.leaf.overlap != outside {
		s.wakeGuaranteed(r.leaf)
	}
}

func (t *ticket) grant() Grant {
	return Grant{t.Query, t.run.seats, t.run.slotsPerNode, t.run.since, t.run.bypass}
}
