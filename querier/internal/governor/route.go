package governor

import (
	"cmp"
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/pkg/policy"
)

// Route is an owner's way to the resource of one operation, whichever the policy
// makes that. It is safe for concurrent use.
type Route struct {
	governor *Governor
	owner    Owner
	op       policy.Operation
	// query is nil for disks, whose requests go in the order of their arrival.
	query *Query
	bound atomic.Pointer[binding]
}

// Query lets the threads of one query take turns with those of others.
type Query struct {
	mu sync.Mutex
	// Each flow is guarded by the mutex of its gate.
	flows map[*gate]*scheduler.Flow
}

func (q *Query) flowAt(g *gate) *scheduler.Flow {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.flows == nil {
		q.flows = map[*gate]*scheduler.Flow{}
	}
	q.flows[g] = cmp.Or(q.flows[g], &scheduler.Flow{})
	return q.flows[g]
}

// binding is where a route leads under one policy.
type binding struct {
	*rules
	// gate is nil if no resource has the operation.
	gate  *gate
	class *scheduler.Class
	flow  *scheduler.Flow
}

// Route returns one. query may be nil.
func (g *Governor) Route(owner Owner, op policy.Operation, query *Query) *Route {
	return &Route{governor: g, owner: owner, op: op, query: query}
}

func (r *Route) binding() *binding {
	if b := r.bound.Load(); b != nil && b.rules == r.governor.rules.Load() {
		return b
	}
	return r.bind()
}

func (r *Route) bind() *binding {
	r.governor.changing.Lock() // So that the gate has the same policy.
	defer r.governor.changing.Unlock()
	b := &binding{rules: r.governor.rules.Load()}
	if b.gate = cmp.Or(b.uses[r.op], b.uses[policy.Operation{Kind: r.op.Kind}]); b.gate != nil {
		workload, _ := b.workloadOf(r.owner)
		b.gate.step(func(time.Time) { b.class = b.gate.resource.Class(workload) })
		if r.query != nil {
			b.flow = r.query.flowAt(b.gate)
		}
	}
	r.bound.Store(b)
	return b
}

// Permit is one request to a disk, or one thread's slot. The zero value holds nothing.
type Permit struct {
	gate       *gate
	class      *scheduler.Class
	cost, used int64
}

// Acquire waits for leave to move so many bytes.
func (r *Route) Acquire(ctx context.Context, bytes int64) (p Permit, err error) {
	err = r.exchange(ctx, &p, bytes, 0)
	return p, err
}

// Occupy waits for a thread's slot. Renew it every Quantum.
func (r *Route) Occupy(ctx context.Context) (Permit, error) {
	return r.Acquire(ctx, int64(r.Quantum()))
}

// Quantum returns how often a thread should renew its slot.
func (r *Route) Quantum() time.Duration { return r.binding().quantum }

// Renew charges the CPU time that a thread has used since it last did. Under
// preemption it gives up the slot and waits for the next, a worker only for so long:
// then it gets ErrScaleDown. After an error it holds nothing.
func (r *Route) Renew(ctx context.Context, p *Permit, used time.Duration) error {
	b := r.binding()
	if !b.policy.CPUSlotPreemption && b.gate == p.gate && b.class == p.class && ctx.Err() == nil {
		if p.gate != nil {
			p.gate.step(func(time.Time) { p.class.Count(int64(used)) })
		}
		return nil
	}
	p.used = int64(used)
	var patience time.Duration
	if r.op.Kind == policy.OpWorkerThread {
		patience = b.patience
	}
	return r.exchange(ctx, p, int64(b.quantum), patience)
}

// exchange gives up what p holds, and waits to put a new permit there.
func (r *Route) exchange(ctx context.Context, p *Permit, cost int64, patience time.Duration) error {
	for b := r.binding(); ; b = r.bind() {
		if ctx.Err() != nil {
			p.Release(0)
			return context.Cause(ctx)
		}
		held := p
		if p.gate != b.gate || b.gate == nil {
			p.Release(0)
			held = nil
		}
		if b.gate == nil {
			return nil
		}
		req, ok := b.gate.start(b.class, cost, b.flow, held)
		if !ok {
			continue
		}
		if *p = (Permit{}); req != nil {
			if err := b.gate.await(ctx, req, patience); err != nil {
				return err
			}
		}
		*p = Permit{gate: b.gate, class: b.class, cost: cost}
		return nil
	}
}

// Release charges the bytes that were moved, or the nanoseconds of CPU time since
// the last renewal. It can be called more than once.
func (p *Permit) Release(used int64) {
	if p.used += used; p.gate != nil {
		p.gate.finish(p)
	}
	*p = Permit{}
}

// Cost returns what the permit was granted for.
func (p *Permit) Cost() int64 { return p.cost }
