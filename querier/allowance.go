package querier

import (
	"cmp"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/pkg/policy"
)

// Allowance is what one query may use on one node. The engine enforces it.
type Allowance struct {
	MemoryBytes int64
	// CPUCores is 0 when CPU limits are off.
	CPUCores float64
}

// resources is what the node has to share out.
type resources struct {
	Capacity
	poolFraction float64
	role         policy.RoleGroup
}

// whole returns what all queries of a workload may use together.
func (r resources) whole(s agentcall.Share) Allowance {
	fraction := exact.Decimal(cmp.Or(s.Fraction, 1))
	if s.Background && r.role == policy.RoleBackground {
		fraction = exact.Int(1)
	}
	whole := Allowance{MemoryBytes: exact.Int(r.MemoryBytes).Times(exact.Decimal(r.poolFraction)).Times(fraction).Floor()}
	if s.LimitCPU {
		whole.CPUCores = exact.Decimal(r.CPUCores).Times(fraction).Float()
	}
	return whole
}

// group is the queries of one workload that run on the node.
type group struct {
	name    string
	running int
	// share is that of the query that started last, so that a change of policy
	// reaches those that run already.
	share agentcall.Share
	whole Allowance
	// version is the node's version when the allowance last changed.
	version uint64
	changed wake.Broadcast
}

func (g *group) allowance() Allowance {
	if g.share.Fixed || g.running <= 1 {
		return g.whole
	}
	return Allowance{g.whole.MemoryBytes / int64(g.running), g.whole.CPUCores / float64(g.running)}
}

// maxIdleGroups bounds the groups kept without a query, which save redoing the
// exact arithmetic whenever a workload goes from none to one.
const maxIdleGroups = 64

func (n *node) joinGroup(r *Reservation) {
	g := n.groups[r.workload]
	if g == nil || g.share != r.share {
		g = cmp.Or(g, &group{name: r.workload})
		g.share, g.whole = r.share, n.resources.whole(r.share)
		n.groups[r.workload] = g
	}
	r.group = g
	n.resize(g, 1)
}

func (n *node) leaveGroup(r *Reservation) {
	if n.resize(r.group, -1); r.group.running == 0 && len(n.groups) > maxIdleGroups {
		delete(n.groups, r.workload)
	}
}

func (n *node) resize(g *group, by int) {
	n.version++
	g.running, g.version = g.running+by, n.version
	g.changed.Notify()
}
