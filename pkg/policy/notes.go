package policy

import (
	"fmt"
	"slices"

	"github.com/slotd/slotd/internal/exact"
)

// Notes returns what is allowed in a valid policy but may not be meant.
func (p *Policy) Notes() (notes []string) {
	shares, nodeLimits := map[string]exact.Number{}, false
	for _, w := range p.Workloads {
		if sum, ok := shares[w.Parent]; ok {
			shares[w.Parent] = sum.Plus(exact.Decimal(w.MaxSlotShare))
		} else {
			shares[w.Parent] = exact.Decimal(w.MaxSlotShare)
		}
		if w.NodeSelection == SelectAll && w.MaxNodesPerQuery > 0 {
			notes = append(notes, fmt.Sprintf("workload %q takes slots on every node despite max_nodes_per_query, so its concurrency will not scale", w.Name))
		}
		for _, o := range w.For {
			nodeLimits = nodeLimits || hasNodeLimit(w.With(o))
		}
		nodeLimits = nodeLimits || hasNodeLimit(w)
	}
	for _, w := range p.Workloads {
		if sum, ok := shares[w.Name]; ok && exact.Int(1).Less(sum) {
			notes = append(notes, fmt.Sprintf("the slot shares in workload %q sum to %v, so they compete for the nodes; keep the sum at 1 for strict isolation",
				w.Name, sum.Float()))
		}
	}
	if nodeLimits {
		notes = append(notes, "limits on CPU and disks are checked and kept, but not enforced")
	}
	if p.Strict && p.DefaultWorkload == "" && p.workload("default") == nil {
		notes = append(notes, `unknown workloads are refused and there is no workload "default", so queries that name none are refused too`)
	}
	return notes
}

func hasNodeLimit(w Workload) bool {
	return slices.ContainsFunc(nodeFields, func(f field[Workload]) bool { _, isSet := f.get(&w); return isSet })
}
