package scheduler

import (
	"fmt"

	"github.com/slotd/slotd/hashring"
	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/pkg/policy"
)

// placement is what follows for a workload from the online nodes.
type placement struct {
	usable   []string // the nodes it may use, by name
	tooSmall []Node   // those of its role that could not hold one of its queries
	ring     *hashring.Ring
	// slotLimit is its share of the usable nodes' slots.
	slotLimit int
	// fanOut is the number of nodes of one query, and demand its slots in all.
	fanOut, demand int
	// placeable is false for a leaf whose queries an idle cluster could not run.
	placeable bool
}

// owns reports whether a workload of one role has a node of another to itself,
// whatever its share: background work does on background-only nodes.
func owns(workload, node policy.RoleGroup) bool {
	return workload == policy.RoleBackground && node == policy.RoleBackground
}

func (w *workload) mayUse(n Node) bool {
	general := func(role policy.RoleGroup) bool { return role == "" || role == policy.RoleBoth }
	for ; w != nil; w = w.parent {
		if !general(w.RoleGroup) && !general(n.RoleGroup) && w.RoleGroup != n.RoleGroup {
			return false
		}
	}
	return true
}

func (w *workload) place(online []Node) {
	var p placement
	var members []hashring.Node
	var shared int64
	for _, n := range online {
		switch {
		case !w.mayUse(n):
			continue
		case n.Slots < w.SlotsPerNode:
			p.tooSmall = append(p.tooSmall, n)
			continue
		case w.MaxSlotShare == 0 || owns(w.RoleGroup, n.RoleGroup):
			p.slotLimit += n.Slots
		default:
			shared += int64(n.Slots)
		}
		p.usable = append(p.usable, n.Name)
		members = append(members, hashring.Node{Name: n.Name, Weight: max(n.Slots, 1)})
	}
	p.slotLimit += int(exact.Int(shared).Times(exact.Decimal(w.MaxSlotShare)).Floor())
	p.fanOut = len(p.usable)
	if w.hashed() {
		p.ring, p.fanOut = hashring.New(members), min(p.fanOut, w.MaxNodesPerQuery)
	}
	p.demand = p.fanOut * w.SlotsPerNode
	w.placement = p
}

func (w *workload) hashed() bool {
	return w.MaxNodesPerQuery > 0 && (w.NodeSelection == policy.SelectOrg || w.NodeSelection == policy.SelectStream)
}

// placementKey is equal for queries that get the same nodes in any cluster.
func (w *workload) placementKey(q Query) uint64 {
	switch {
	case !w.hashed():
		return 0
	case w.NodeSelection == policy.SelectOrg:
		return hashring.Key(q.Org)
	default:
		return q.Stream
	}
}

func (w *workload) pick(key uint64) []string {
	if w.ring == nil {
		return w.usable
	}
	return w.ring.Pick(key, w.fanOut)
}

// tooSmallBudget returns the first workload, from the leaf up, whose whole
// budget is less than one query of the leaf.
func (w *workload) tooSmallBudget() *workload {
	for above := w; above != nil; above = above.parent {
		if w.demand > above.budget() {
			return above
		}
	}
	return nil
}

// CheckFit says why the cluster could not run a query of the workload even if
// it were idle. A cluster without any node for it passes: nodes may yet come.
func (s *Scheduler) CheckFit(workload string) error {
	leaf := s.byName[workload]
	if leaf == nil || leaf.queue == nil || leaf.placeable {
		return nil
	}
	if w := leaf.tooSmallBudget(); w != nil {
		return fmt.Errorf("a %s query needs %d slots (%d on each of %d nodes), but the whole budget of %s is %d, a share of %v; "+
			"add nodes, raise the share, or lower the slots per node or the nodes per query",
			leaf.Name, leaf.demand, leaf.SlotsPerNode, leaf.fanOut, w.Name, w.slotLimit, w.MaxSlotShare)
	}
	if len(leaf.tooSmall) == 0 {
		return nil
	}
	largest := 0
	for _, n := range leaf.tooSmall {
		largest = max(largest, n.Slots)
	}
	return fmt.Errorf("a %s query needs %d slots on a node, but the largest of its %d nodes has %d; "+
		"use larger nodes or smaller slots, or lower the slots per node", leaf.Name, leaf.SlotsPerNode, len(leaf.tooSmall), largest)
}
