package policy

import (
	"fmt"
	"maps"
	"slices"

	"github.com/slotd/slotd/internal/exact"
)

// Notes returns what is allowed in a valid policy but may not be meant.
func (p *Policy) Notes() (notes []string) {
	shares := map[string]exact.Number{}
	var fair, orgWeights bool
	for _, w := range p.Workloads {
		if sum, ok := shares[w.Parent]; ok {
			shares[w.Parent] = sum.Plus(exact.Decimal(w.MaxSlotShare))
		} else {
			shares[w.Parent] = exact.Decimal(w.MaxSlotShare)
		}
		if w.NodeSelection == SelectAll && w.MaxNodesPerQuery > 0 {
			notes = append(notes, fmt.Sprintf("workload %q takes slots on every node despite max_nodes_per_query, so its concurrency will not scale", w.Name))
		}
		if w.MaxBurstQueries != nil && w.MaxQueriesPerSecond == 0 && w.For == nil {
			notes = append(notes, fmt.Sprintf("max_burst_queries of workload %q has no effect without max_queries_per_second", w.Name))
		}
		fair = fair || w.QueueOrder == OrderFair
		for _, o := range w.Orgs {
			orgWeights = orgWeights || o["weight"] != 0
		}
		notes = append(notes, p.idleNodeLimits(w)...)
	}
	for _, w := range p.Workloads {
		if sum, ok := shares[w.Name]; ok && exact.Int(1).Less(sum) {
			notes = append(notes, fmt.Sprintf("the slot shares in workload %q sum to %v, so they compete for the nodes; keep the sum at 1 for strict isolation",
				w.Name, sum.Float()))
		}
	}
	if orgWeights && !fair {
		notes = append(notes, "the weights of organizations have no effect without queue_order = 'fair'")
	}
	if noDefault := p.DefaultWorkload == "" && p.workload("default") == nil; noDefault && p.Strict {
		notes = append(notes, "unknown workloads are refused and there is no default_workload, so queries that name none are refused too")
	} else if noDefault && len(p.Workloads) > 1 {
		notes = append(notes, "there is no default_workload, so queries that name none, or an unknown one, are under the root's limits alone")
	}
	return notes
}

// idleNodeLimits says which of a workload's limits on CPU and disks have no effect.
func (p *Policy) idleNodeLimits(w Workload) (notes []string) {
	has := func(unit string) bool {
		return slices.ContainsFunc(p.Resources, func(r Resource) bool { return r.unit() == unit })
	}
	disk, cpu, throttled := w.nodeLimits()
	for _, name := range slices.Sorted(maps.Keys(w.For)) {
		forDisk, forCPU, forThrottled := Workload{}.With(w.For[name]).nodeLimits()
		if unit := p.resource(name).unit(); forDisk && unit != unitBytes || forCPU && unit != unitCPU {
			notes = append(notes, fmt.Sprintf("workload %q has a limit FOR %s that has no effect, because that resource is counted in %s", w.Name, name, unit))
		}
		throttled = throttled || forThrottled
	}
	if disk && !has(unitBytes) {
		notes = append(notes, fmt.Sprintf("the disk limits of workload %q have no effect without a resource such as (READ ANY DISK, WRITE ANY DISK)", w.Name))
	}
	if cpu && !has(unitCPU) {
		notes = append(notes, fmt.Sprintf("the CPU limits of workload %q have no effect without a resource such as (MASTER THREAD, WORKER THREAD)", w.Name))
	}
	if throttled && !p.CPUSlotPreemption {
		notes = append(notes, fmt.Sprintf("max_cpus and max_cpu_share of workload %q have no effect without cpu_slot_preemption", w.Name))
	}
	return notes
}

func (w Workload) nodeLimits() (disk, cpu, throttled bool) {
	throttled = w.MaxCPUs+w.MaxCPUShare > 0
	return w.MaxIORequests+w.MaxBytesInflight > 0 || w.MaxBytesPerSecond > 0, throttled || w.MaxConcurrentThreads > 0 || w.MaxConcurrentThreadsRatioToCores > 0, throttled
}
