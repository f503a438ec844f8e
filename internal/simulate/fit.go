package simulate

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/trace"
)

// MaxNodes bounds a simulated cluster.
const MaxNodes = 4096

// Target is a bound on the 99th percentile of waits, with no query refused.
type Target struct {
	Wait time.Duration
	// Workload is empty for every workload.
	Workload string
}

// miss says how the report falls short of the target, or returns "".
func (t Target) miss(r *Report) string {
	for _, name := range Names(r) {
		w := r.Workloads[name]
		if p99 := time.Duration(w.WaitP99Millis * float64(time.Millisecond)); (t.Workload == "" || t.Workload == name) && (p99 > t.Wait || w.Admitted < w.Total) {
			return fmt.Sprintf("%s has a p99 wait of %v and %d refusals%s", name, p99.Round(time.Millisecond), w.Total-w.Admitted, w.mostlyHeldBy(", and is mostly held by "))
		}
	}
	return ""
}

func (w *WorkloadReport) mostlyHeldBy(lead string) string {
	if len(w.HeldBy) == 0 {
		return ""
	}
	return lead + slices.MaxFunc(slices.Sorted(maps.Keys(w.HeldBy)), func(a, b string) int { return w.HeldBy[a] - w.HeldBy[b] })
}

// Fit returns the report of a cluster that meets the target, where one with a node
// less does not. It doubles and then bisects. More nodes also move keys and the line
// between short and long, so a still smaller cluster may happen to meet it.
func Fit(c Cluster, queries []trace.Query, opts Options, target Target) (*Report, error) {
	run := func(nodes int) *Report { c.Nodes = nodes; return Run(c, queries, opts) }
	tooFew, best := 0, run(1)
	if target.Workload != "" && best.Workloads[target.Workload] == nil {
		return nil, fmt.Errorf("no query of the trace runs in workload %q; %s", target.Workload, text.Choices(target.Workload, Names(best)))
	}
	for target.miss(best) != "" {
		if tooFew = best.Nodes; tooFew == MaxNodes {
			return nil, fmt.Errorf("no number of nodes meets the target: with %d, %s; raise the limits that do not grow with the cluster", MaxNodes, target.miss(best))
		}
		best = run(2 * tooFew)
	}
	for best.Nodes-tooFew > 1 {
		if between := run((tooFew + best.Nodes) / 2); target.miss(between) == "" {
			best = between
		} else {
			tooFew = between.Nodes
		}
	}
	return best, nil
}
