package scheduler

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/slotd/slotd/hashring"
	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/reservation"
)

// placement is what follows for a leaf from the online nodes.
type placement struct {
	usable []*site // by name
	sites  map[string]*site
	// tooSmall are the nodes that serve it, but could not hold one of its queries.
	tooSmall []*node
	reserve  *reserve
	overlap  overlap
	// ring is nil until it is needed.
	ring *hashring.Ring
}

// need is what each query of a line takes, on the present nodes.
type need struct {
	// shard is the number of nodes that its organization may use.
	shard int
	// fanOut is the number of its nodes, and demand its slots on all of them.
	fanOut, demand int
	// stuck is true if an idle cluster could not run it.
	stuck bool
	// picked is its nodes, or those it can choose from, once they are needed.
	picked []*site
}

func (w *workload) mayUse(n *node) bool {
	general := func(role policy.RoleGroup) bool { return role == "" || role == policy.RoleBoth }
	return general(w.RoleGroup) || general(n.RoleGroup) || w.RoleGroup == n.RoleGroup
}

// place works out the nodes of every leaf, and the budget of every workload.
func (t *tree) place(online []*node) {
	for _, leaf := range t.leaves {
		p := placement{sites: make(map[string]*site, len(online))}
		for _, n := range online {
			at := &site{n, reservation.LanesFor(n.Lanes, leaf.lineage, leaf.SlotsPerNode)}
			switch {
			case !leaf.mayUse(n):
			case len(at.lanes) > 0 || leaf.SlotsPerNode == 0:
				p.usable, p.sites[n.Name] = append(p.usable, at), at
			case len(reservation.LanesFor(n.Lanes, leaf.lineage, 0)) > 0:
				p.tooSmall = append(p.tooSmall, n)
			}
		}
		leaf.placement = p
	}
	t.root.setBudgets()
	t.root.recommit()
}

// setBudgets gives w and all below it their shares of the nodes that they may
// use, and returns those nodes.
func (w *workload) setBudgets() map[*node]bool {
	nodes := map[*node]bool{}
	for _, at := range w.usable {
		nodes[at.node] = true
	}
	for _, child := range w.children {
		for n := range child.setBudgets() {
			nodes[n] = true
		}
	}
	var owned, shared int64
	for n := range nodes {
		// Background work has background-only nodes to itself, whatever its share.
		if w.RoleGroup == policy.RoleBackground && n.RoleGroup == policy.RoleBackground {
			owned += int64(n.Slots)
		} else {
			shared += int64(n.Slots)
		}
	}
	w.ownedSlots, w.sharedSlots = int(owned), int(shared)
	part := func(slots int64, share float64) int64 { return exact.Int(slots).Times(exact.Decimal(share)).Floor() }
	w.slotLimit, w.guarantee = int(owned+part(shared, cmp.Or(w.MaxSlotShare, 1))), int(part(owned+shared, w.GuaranteedSlotShare))
	return nodes
}

func (w *workload) needOf(org string) need {
	n := need{shard: len(w.usable)}
	most := w.MaxNodesPerOrg
	if own, ok := w.orgOverride(org, "max_nodes_per_org"); ok {
		most = int(own)
	}
	if most > 0 && org != "" {
		n.shard = min(n.shard, most)
	}
	switch n.fanOut = n.shard; {
	case w.NodeSelection == policy.SelectAny:
		n.fanOut = min(n.shard, max(w.MaxNodesPerQuery, 1))
	case w.hashed():
		n.fanOut = min(n.shard, w.MaxNodesPerQuery)
	}
	n.demand = n.fanOut * w.SlotsPerNode
	n.stuck = w.SlotsPerNode > 0 && (n.fanOut == 0 || w.tooSmallBudget(n.demand) != nil)
	return n
}

func (w *workload) hashed() bool {
	return w.MaxNodesPerQuery > 0 && (w.NodeSelection == policy.SelectOrg || w.NodeSelection == policy.SelectStream)
}

// placementKey is equal for queries of one organization that get the same nodes
// in any cluster.
func (w *workload) placementKey(q Query) uint64 {
	if w.hashed() && w.NodeSelection == policy.SelectStream {
		return q.Stream
	}
	return 0
}

func ringOf(sites []*site) *hashring.Ring {
	members := make([]hashring.Node, len(sites))
	for i, at := range sites {
		members[i] = hashring.Node{Name: at.Name, Weight: max(at.Slots, 1)}
	}
	return hashring.New(members)
}

// pick returns n of the sites, which are all usable ones or a shard of them.
func (w *workload) pick(from []*site, key uint64, n int) []*site {
	ring := w.ring
	if len(from) < len(w.usable) {
		ring = ringOf(from)
	} else if ring == nil {
		ring = ringOf(from)
		w.ring = ring
	}
	picked := make([]*site, n)
	for i, name := range ring.Pick(key, n) {
		picked[i] = w.sites[name]
	}
	return picked
}

// sites returns the line's nodes or, if it can have any, those to choose from.
func (l *line) sites() []*site {
	if l.picked != nil {
		return l.picked
	}
	w := l.leaf
	switch l.picked = w.usable; {
	case w.hashed() && w.NodeSelection == policy.SelectOrg:
		l.picked = w.pick(l.picked, hashring.Key(l.org), l.fanOut)
	case l.shard < len(w.usable):
		l.picked = w.pick(l.picked, hashring.Key(l.org), l.shard)
	}
	if w.hashed() && w.NodeSelection == policy.SelectStream {
		l.picked = w.pick(l.picked, l.placement, l.fanOut)
	}
	return l.picked
}

// neverFits says why the cluster could not run an organization's query even if
// it were idle, or returns "". A cluster without a node for it passes: nodes may
// yet come.
func (w *workload) neverFits(org string) string {
	n := w.needOf(org)
	if !n.stuck {
		return ""
	}
	if above := w.tooSmallBudget(n.demand); above != nil {
		kept := ""
		if n.demand <= above.slotLimit {
			kept = fmt.Sprintf(", of which %d are guaranteed to workloads in it", above.idleInner)
		}
		return fmt.Sprintf("a %s query needs %d slots (%d on each of %d nodes), but the whole budget of %s is %d%s; "+
			"add nodes, change the shares, or lower the slots per node or the nodes per query",
			w.Name, n.demand, w.SlotsPerNode, n.fanOut, above.Name, above.slotLimit, kept)
	}
	if len(w.tooSmall) == 0 {
		return ""
	}
	largest := 0
	for _, n := range w.tooSmall {
		for _, lane := range slices.DeleteFunc(slices.Clone(n.Lanes), func(l reservation.Lane) bool { return l.Rank(w.lineage) < 0 }) {
			largest = max(largest, lane.Slots)
		}
	}
	return fmt.Sprintf("a %s query needs %d slots on a node, in one lane, but the largest of its %d nodes has %d; "+
		"use larger nodes or smaller slots, or lower the slots per node", w.Name, w.SlotsPerNode, len(w.tooSmall), largest)
}
