package scheduler

import (
	"cmp"
	"slices"

	"github.com/slotd/slotd/pkg/policy"
)

// Node is an online querier.
type Node struct {
	Name      string
	Slots     int
	RoleGroup policy.RoleGroup
}

// node is the scheduler's account of a Node.
type node struct {
	slots, used int
	online      bool
	// claims are the waiters for which freed slots are kept: one per leaf.
	claims []*ticket
	gates  gates
}

// SetNodes replaces the online nodes. Budgets follow, and waiters get their
// nodes anew. Queries running on a node that left count until they are removed.
func (s *Scheduler) SetNodes(online []Node) {
	s.online = slices.SortedFunc(slices.Values(online), func(a, b Node) int { return cmp.Compare(a.Name, b.Name) })
	previous := s.nodes
	s.nodes = make(map[string]*node, len(online))
	for _, n := range s.online {
		s.nodes[n.Name] = &node{slots: n.Slots, online: true}
	}
	for name, n := range previous {
		if n.used > 0 {
			s.chargeNode(name, n.used)
		}
	}
	for _, w := range s.workloads {
		w.place(s.online)
	}
	for _, w := range s.workloads {
		if w.queue == nil {
			continue
		}
		w.placeable = w.SlotsPerNode == 0 || len(w.usable) > 0 && w.tooSmallBudget() == nil
		for _, l := range w.queue.lines {
			l.picked = nil
			if _, atNode := l.gate.cause.(*node); atNode {
				l.parkAt(w.queue.unparked)
			}
		}
	}
}

func (s *Scheduler) chargeNode(name string, slots int) {
	n := s.nodes[name]
	if n == nil {
		n = &node{}
		s.nodes[name] = n
	}
	if n.used += slots; slots < 0 {
		n.gates.wake()
	}
	if n.used == 0 && !n.online {
		delete(s.nodes, name)
	}
}

// keptFrom returns the slots that are kept for waiters older than t. Claims
// bind only the younger, so the oldest waiter is never blocked by one and
// claims cannot deadlock.
func (n *node) keptFrom(t *ticket) (slots int) {
	for _, claim := range n.claims {
		if claim.Before(t) {
			slots += claim.line.leaf.SlotsPerNode
		}
	}
	return slots
}

func (n *node) hasRoom(t *ticket) bool {
	return n.used+n.keptFrom(t)+t.line.leaf.SlotsPerNode <= n.slots
}

// claimOf returns the index of the claim of t's leaf, or -1.
func (n *node) claimOf(t *ticket) int {
	return slices.IndexFunc(n.claims, func(claim *ticket) bool { return claim.line.leaf == t.line.leaf })
}

func (n *node) canClaim(t *ticket) bool {
	i := n.claimOf(t)
	return i < 0 || t.Before(n.claims[i])
}

func (n *node) admits(t *ticket) bool { return n.hasRoom(t) || n.canClaim(t) }

func (n *node) gateFor(leaf *workload) *gate { return n.gates.of(leaf, n) }

// fullNode returns the first of the waiter's nodes that has no room for it.
func (s *Scheduler) fullNode(t *ticket) *node {
	if t.line.leaf.SlotsPerNode > 0 {
		for _, name := range t.line.nodes() {
			if n := s.nodes[name]; !n.hasRoom(t) {
				return n
			}
		}
	}
	return nil
}

// claimNodes keeps slots for t on each of its nodes where no older waiter of
// its leaf has a claim.
func (s *Scheduler) claimNodes(t *ticket) {
	for _, name := range t.line.nodes() {
		n := s.nodes[name]
		if i := n.claimOf(t); i < 0 {
			n.claims = append(n.claims, t)
		} else if t.Before(n.claims[i]) {
			n.claims[i] = t
		}
	}
}

func (s *Scheduler) unclaimNodes(t *ticket) {
	if t.line.leaf.SlotsPerNode == 0 {
		return
	}
	for _, name := range t.line.picked {
		n := s.nodes[name]
		if i := slices.Index(n.claims, t); i >= 0 {
			n.claims = slices.Delete(n.claims, i, i+1)
			n.gates.wake()
		}
	}
}
