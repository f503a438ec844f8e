// Package governor shares a node's CPU and disks among its workloads. It gives
// scheduler.Resource a lock, a clock and goroutines that wait, and follows the policy.
//
// It may import only the scheduler and the policy.
package governor

import (
	"cmp"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/pkg/policy"
)

// What a policy gets that leaves them unset, as in ClickHouse.
const defaultQuantum, defaultPatience = 10 * time.Millisecond, time.Second

// Governor is one node's resources. It is safe for concurrent use.
type Governor struct {
	cores    float64
	rules    atomic.Pointer[rules]
	changing sync.Mutex
}

// rules is one policy. It is never modified.
type rules struct {
	policy *policy.Policy
	router *scheduler.Router
	// gates has one for each of the policy's resources but that of queries.
	gates []*gate
	uses  map[policy.Operation]*gate
	// quantum is how long a thread keeps its slot under preemption, and patience
	// how long a worker then waits to get one back.
	quantum, patience time.Duration
}

// New returns a governor without limits.
func New(cores float64) *Governor {
	g := &Governor{cores: cores}
	g.rules.Store(&rules{})
	g.SetPolicy(&policy.Policy{})
	return g
}

// SetPolicy puts a valid policy in force. Whoever waits for a resource that it lacks
// is let through.
func (g *Governor) SetPolicy(p *policy.Policy) {
	g.changing.Lock()
	defer g.changing.Unlock()
	dropped := slices.Clone(g.rules.Load().gates)
	next := &rules{
		policy: p, router: scheduler.NewRouter(p, nil, nil), uses: map[policy.Operation]*gate{},
		quantum:  cmp.Or(time.Duration(p.CPUSlotQuantumNanos), defaultQuantum),
		patience: cmp.Or(time.Duration(p.CPUSlotPreemptionTimeoutMillis)*time.Millisecond, defaultPatience),
	}
	for _, resource := range p.Resources {
		if resource.Name == p.QueryResource() {
			continue
		}
		var at *gate
		if i := slices.IndexFunc(dropped, func(old *gate) bool { return old.name == resource.Name && old.cpu == scheduler.IsCPU(resource) }); i >= 0 {
			at = dropped[i]
			dropped = slices.Delete(dropped, i, i+1)
		} else {
			at = newGate(resource)
		}
		at.setPolicy(p, resource, g.cores)
		next.gates = append(next.gates, at)
		for _, op := range resource.Operations {
			next.uses[op] = cmp.Or(next.uses[op], at)
		}
	}
	g.rules.Store(next)
	for _, at := range dropped {
		at.setPolicy(&policy.Policy{}, policy.Resource{}, g.cores)
	}
}

// Background is a kind of work whose workload the policy names.
type Background int

// The kinds of background work.
const (
	Merge Background = 1 + iota
	Mutation
)

// Owner says whose work it is: a workload's, or else a kind of background work's.
type Owner struct {
	Workload   string
	Background Background
}

// workloadOf classifies as the queue for queries does. With a refusal it still
// returns a name, for work that has begun before the policy changed.
func (r *rules) workloadOf(o Owner) (string, *scheduler.RefusalError) {
	switch o.Background {
	case Merge:
		o.Workload = r.policy.MergeWorkload
	case Mutation:
		o.Workload = r.policy.MutationWorkload
	}
	workload, _, refusal := r.router.Classify(scheduler.Request{Workload: o.Workload})
	if refusal != nil {
		return o.Workload, refusal
	}
	return workload.Name, nil
}

// Check refuses an owner that a query could not name either.
func (g *Governor) Check(o Owner) *scheduler.RefusalError {
	_, refusal := g.rules.Load().workloadOf(o)
	return refusal
}

// Use is the state of a workload at a resource.
type Use struct {
	Resource string
	// CPU is true if costs are nanoseconds, and false if they are bytes.
	CPU bool
	scheduler.ResourceUse
}

// Uses returns the state of every workload at every resource, parents first.
func (g *Governor) Uses() (uses []Use) {
	for _, at := range g.rules.Load().gates {
		at.step(func(now time.Time) {
			for _, use := range at.resource.Workloads(now) {
				uses = append(uses, Use{at.name, at.cpu, use})
			}
		})
	}
	return uses
}
