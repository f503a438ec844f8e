package scheduler

import (
	"cmp"
	"slices"
	"time"

	"github.com/slotd/slotd/pkg/policy"
)

// claim keeps the slots that free up on a line's nodes for its head, so that
// narrower queries cannot starve it.
//
// A line claims only when its turn has come. If every blocked line did, each
// workload would have a claim on a busy node, and they would alternate there
// whatever their weights. A claim binds only lines that claimed later or not at
// all, so the earliest is never blocked by one and claims cannot deadlock.
type claim struct {
	line *line
	seq  uint64
	// gate is its own, because it has more room than its leaf's other lines.
	gate  *gate
	seats []Seat
}

// stake is a claim on one node.
type stake struct {
	claim *claim
	lane  int
}

func (c *claim) admits(l *line) bool {
	_, fits := l.seats()
	return fits
}

// keptFrom returns the slots of a lane that are kept from the line: for each
// leaf, those of its earliest claim on the node.
func (n *node) keptFrom(l *line, lane int) (slots int) {
	for i, stake := range n.claims {
		leaf := stake.claim.line.leaf
		switch {
		case l.claim != nil && stake.claim.seq >= l.claim.seq:
			return slots
		case stake.lane != lane || hasClaimOf(n.claims[:i], leaf):
		case leaf != l.leaf && (l.guaranteed() || l.leaf.outranks(leaf) || n.Lanes[lane].Rank(l.leaf.lineage) < n.Lanes[lane].Rank(leaf.lineage)):
		default:
			slots += leaf.SlotsPerNode
		}
	}
	return slots
}

func hasClaimOf(stakes []stake, leaf *workload) bool {
	return slices.ContainsFunc(stakes, func(s stake) bool { return s.claim.line.leaf == leaf })
}

// canBeClaimedBy bounds a leaf's claims: one a node, or one in all if its
// queries can go anywhere.
func (n *node) canBeClaimedBy(leaf *workload) bool {
	if leaf.NodeSelection == policy.SelectAny {
		return len(leaf.queue.claims) == 0
	}
	return !hasClaimOf(n.claims, leaf)
}

func (s *Scheduler) claim(l *line) {
	c := s.stake(l)
	s.claimed, s.claims, c.gate = c.seq, s.claims+1, &gate{leaf: l.leaf, cause: c}
	if l.leaf.NodeSelection == policy.SelectAny {
		s.anyNode = append(s.anyNode, c.gate)
	}
	l.parkAt(c.gate)
}

// stake keeps slots and places for a line. Only claim makes that last.
func (s *Scheduler) stake(l *line) *claim {
	c := &claim{line: l, seq: s.claimed + 1}
	c.seats, _ = l.seats()
	for _, seat := range c.seats {
		n := s.nodes[seat.Node]
		n.claims = append(n.claims, stake{c, seat.Lane})
	}
	for _, q := range l.quotas {
		q.claimed++
	}
	l.claim, l.leaf.queue.claims = c, append(l.leaf.queue.claims, l)
	return c
}

func (s *Scheduler) unstake(c *claim) {
	l := c.line
	l.claim, l.leaf.queue.claims = nil, slices.DeleteFunc(l.leaf.queue.claims, func(other *line) bool { return other == l })
	for _, q := range l.quotas {
		q.claimed--
	}
	for _, seat := range c.seats {
		n := s.nodes[seat.Node]
		n.claims = slices.DeleteFunc(n.claims, func(s stake) bool { return s.claim == c })
	}
}

func (s *Scheduler) unclaim(l *line) {
	c := l.claim
	s.unstake(c)
	s.claims--
	for _, q := range l.quotas {
		q.wake()
	}
	l.parkAt(l.leaf.queue.unparked)
	for _, seat := range c.seats {
		s.nodes[seat.Node].wake()
	}
	if l.leaf.NodeSelection == policy.SelectAny {
		s.anyNode = slices.DeleteFunc(s.anyNode, func(g *gate) bool { return g == c.gate })
		for _, at := range l.leaf.usable {
			at.gates.wake()
		}
	}
	s.anyNode.wake()
}

// claimants returns the waiters that have a claim, earliest first.
func (s *Scheduler) claimants() (ids []string) {
	var lines []*line
	for _, leaf := range s.leaves {
		lines = append(lines, leaf.queue.claims...)
	}
	slices.SortFunc(lines, func(a, b *line) int { return cmp.Compare(a.claim.seq, b.claim.seq) })
	for _, l := range lines {
		ids = append(ids, l.head().ID)
	}
	return ids
}

// reclaim keeps a change of nodes or policy from costing waiters the slots that
// they have gathered.
func (s *Scheduler) reclaim(ids []string) {
	for _, id := range ids {
		if t := s.tickets[id]; t != nil {
			if l := t.line; l.claim == nil && l.demand > 0 && !l.stuck && l.fullQuota() == nil && !l.leaf.onlyClaimsFit() {
				s.claim(l)
			}
		}
	}
}

func (w *workload) firstClaimThatFits() *line {
	for _, l := range w.queue.claims {
		if l.fullQuota() == nil && l.claim.admits(l) {
			return l
		}
	}
	return nil
}

// wakeGuaranteed is for when a leaf's release may have brought it, or another in
// the same workload, back within a guarantee, which claims do not bind.
func (s *Scheduler) wakeGuaranteed(released *workload) {
	for w := released; w.parent != nil; w = w.parent {
		if w.inner < w.guarantee {
			for _, n := range s.nodes {
				n.wake()
			}
			return
		}
	}
}

// inTurn reports whether no other leaf that waits for the line's lanes goes before it.
func (s *Scheduler) inTurn(now time.Time, l *line) bool {
	seats, _ := l.seats()
	for _, leaf := range s.leaves {
		if leaf == l.leaf || leaf.queued == 0 {
			continue
		}
		front := leaf.queue.oldest().line
		competes := func(seat Seat) bool {
			at := leaf.sites[seat.Node]
			return at != nil && slices.Contains(at.lanes, seat.Lane)
		}
		if front.demand > 0 && !front.stuck && front.fullQuota() == nil && slices.ContainsFunc(seats, competes) && front.goesBefore(l) {
			if holder, _ := front.heldBy(now); holder == nil {
				return false
			}
		}
	}
	return true
}

// overtaken returns a line that waits for nodes, and whose turn a grant to l
// would take. Only each leaf's oldest is asked: all others become that in time.
func (s *Scheduler) overtaken(now time.Time, l *line, seats []Seat) *line {
	for _, leaf := range s.leaves {
		if leaf.queued == 0 {
			continue
		}
		q := leaf.queue
		front := q.oldest().line
		if front == l || front.claim != nil || !front.waitsForNodes() || front.fullQuota() != nil {
			continue
		}
		if leaf.onlyClaimsFit() {
			continue
		}
		if front.overdue() {
			return front
		}
		if q.actors != nil || l.demand == 0 || !slices.ContainsFunc(seats, front.wants) {
			continue
		}
		if holder, _ := front.heldBy(now); holder == nil && (leaf == l.leaf || front.goesBefore(l)) {
			return front
		}
	}
	return nil
}

// countOvertaking counts a grant against the oldest waiter of its own leaf, and
// of every leaf that runs nothing and is not of lower priority.
func (s *Scheduler) countOvertaking(granted *workload) {
	for _, leaf := range s.leaves {
		if leaf.queued > 0 && (leaf == granted || leaf.running == 0 && !granted.outranks(leaf)) {
			leaf.queue.passed++
		}
	}
}

// overdue reports whether a leaf's oldest line has been overtaken twice as often
// as weights can explain. Turns are cluster-wide and nodes are not, so a
// workload or an actor can spend all its turns elsewhere while this line waits.
func (l *line) overdue() bool {
	q := l.leaf.queue
	patience := 2 * float64(l.leaf.queued+1) * q.mostWeight / q.leastWeight
	if float64(q.passed) <= patience || l.actor != nil && l.actor.held > 0 {
		return false
	}
	bySlotTime := false
	for w := l.leaf; w != nil; w = w.parent {
		if bySlotTime = bySlotTime || w.FairBy == policy.BySlotTime; w.parent == nil {
			break
		}
		weights := 0.0
		for _, sibling := range w.parent.children {
			if sibling.queued > 0 {
				weights += sibling.Weight
			}
		}
		patience *= weights / w.Weight
	}
	if bySlotTime { // Many quick queries may fairly pass one that is slow.
		patience *= 8
	}
	return float64(q.passed) > patience
}
