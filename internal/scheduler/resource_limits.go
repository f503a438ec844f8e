package scheduler

import (
	"cmp"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/pkg/policy"
)

// IsCPU reports whether a resource of the node is counted in CPU time, not bytes.
func IsCPU(r policy.Resource) bool {
	return slices.ContainsFunc(r.Operations, func(op policy.Operation) bool {
		return op.Kind == policy.OpMasterThread || op.Kind == policy.OpWorkerThread
	})
}

// limitFor puts the workload's limits on the resource in place of those on queries.
func (w *workload) limitFor(p *policy.Policy, resource policy.Resource, cores float64) {
	w.FairBy = policy.ByGrants // Requests have a cost of their own.
	if !IsCPU(resource) {
		w.MaxConcurrentQueries, w.maxCost = w.MaxIORequests, int64(w.MaxBytesInflight)
		w.bucket = newBucket(w.MaxBytesPerSecond, w.MaxBurstBytes)
		return
	}
	byRatio := 0
	if w.MaxConcurrentThreadsRatioToCores > 0 { // Rounded down to 0 it would be no limit.
		byRatio = max(1, int(exact.Decimal(cores).Times(exact.Decimal(w.MaxConcurrentThreadsRatioToCores)).Floor()))
	}
	w.MaxConcurrentQueries, w.bucket = stricter(w.MaxConcurrentThreads, byRatio), bucket{}
	if p.CPUSlotPreemption { // Without it, a thread never tells what it has used.
		const second = float64(time.Second)
		w.bucket = newBucket(second*stricter(w.MaxCPUs, w.MaxCPUShare*cores), new(second**cmp.Or(w.MaxBurstCPUSeconds, new(1.0))))
	}
}

// stricter takes 0 for no limit.
func stricter[T int | float64](a, b T) T {
	if a > 0 && b > 0 {
		return min(a, b)
	}
	return max(a, b)
}

// ResourceUse is the state of a workload at a Resource, with all below it. A limit
// of 0 is none.
type ResourceUse struct {
	// Settings has its name, parent, priority and weight. Do not modify it.
	Settings                      *policy.Workload
	InFlight, MaxInFlight, Queued int
	Cost, MaxCost                 int64
	// Rate is per second. Tokens is below 0 in debt.
	Rate, Tokens float64
	// Totals has those of all below it, and Own only its own.
	Totals, Own Totals
}

// Workloads returns the state of every workload, parents first.
func (r *Resource) Workloads(now time.Time) []ResourceUse {
	uses, totals := make([]ResourceUse, len(r.workloads)), map[*workload]Totals{}
	for _, c := range r.classes {
		for w := c.leaf; w != nil; w = w.parent {
			sum := totals[w]
			totals[w] = Totals{sum.Granted + c.totals.Granted, sum.Used + c.totals.Used, sum.Waited + c.totals.Waited}
		}
	}
	for i, w := range r.workloads {
		uses[i] = ResourceUse{
			Settings: &w.Workload, InFlight: w.running, MaxInFlight: w.MaxConcurrentQueries, Queued: w.queued,
			Cost: w.cost, MaxCost: w.maxCost, Rate: w.bucket.rate, Totals: totals[w], Own: cmp.Or(r.classes[w.Name], &Class{}).totals,
		}
		if w.bucket.rate > 0 {
			uses[i].Tokens = w.bucket.size - w.bucket.missing(now)
		}
	}
	return uses
}
