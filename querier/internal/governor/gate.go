package governor

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/pkg/policy"
)

// ErrScaleDown tells a worker thread that has waited too long for its slot to end.
var ErrScaleDown = errors.New("the thread has been preempted for too long")

// gate is one resource. It lasts for as long as policies have one of its name.
type gate struct {
	name string
	cpu  bool

	mu       sync.Mutex
	resource *scheduler.Resource
	// alarm fires at alarmAt, when a rate limit lets a waiter through.
	alarm   *time.Timer
	alarmAt time.Time
	spare   []*scheduler.Waiter
}

// maxSpare bounds the requests that are kept for reuse.
const maxSpare = 256

func newGate(r policy.Resource) *gate {
	return &gate{name: r.Name, cpu: scheduler.IsCPU(r), resource: scheduler.NewResource()}
}

func (g *gate) setPolicy(p *policy.Policy, r policy.Resource, cores float64) {
	g.step(func(time.Time) { g.resource.SetPolicy(p, r, cores) })
}

// step reports an event, and grants what follows from it.
func (g *gate) step(event func(now time.Time)) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := time.Now()
	event(now)
	g.dispatch(now)
}

func (g *gate) dispatch(now time.Time) {
	for req := g.resource.Next(now); req != nil; req = g.resource.Next(now) {
		req.Granted <- struct{}{}
	}
	at := g.resource.WakeAt()
	if at.IsZero() || !g.alarmAt.IsZero() && !at.Before(g.alarmAt) {
		return
	}
	if g.alarmAt = at; g.alarm == nil {
		g.alarm = time.AfterFunc(at.Sub(now), func() { g.step(func(time.Time) { g.alarmAt = time.Time{} }) })
	} else {
		g.alarm.Reset(at.Sub(now))
	}
}

// nowIf saves reading the clock, which costs more than a grant, where the scheduler
// would not look at it.
func (g *gate) nowIf(tokensMove bool) (now time.Time) {
	if tokensMove || g.resource.Waiting() {
		return time.Now()
	}
	return now
}

// start grants at once, or else returns a request to await. It reports false if the
// class is retired. If held is set, its end and the request are one event, so that
// its workload is still in the running for the slot that it frees.
func (g *gate) start(class *scheduler.Class, cost int64, flow *scheduler.Flow, held *Permit) (_ *scheduler.Waiter, ok bool) {
	g.mu.Lock()
	defer g.mu.Unlock()
	if class.Retired() {
		return nil, false
	}
	if held != nil {
		g.resource.Finish(time.Now(), held.class, held.cost, held.used)
	}
	if g.resource.TryStart(g.nowIf(class.Timed()), class, cost) {
		return nil, true
	}
	var req *scheduler.Waiter
	if last := len(g.spare) - 1; last >= 0 {
		req, g.spare = g.spare[last], g.spare[:last]
	} else {
		req = &scheduler.Waiter{Granted: make(chan struct{}, 1)}
	}
	req.Class, req.Cost = class, cost
	now := time.Now()
	g.resource.Enqueue(now, req, flow)
	g.dispatch(now)
	return req, true
}

// await waits for the grant, with a patience of 0 for as long as ctx lasts.
func (g *gate) await(ctx context.Context, req *scheduler.Waiter, patience time.Duration) (err error) {
	var tooLong <-chan time.Time
	if patience > 0 && len(req.Granted) == 0 {
		timer := time.NewTimer(patience)
		defer timer.Stop()
		tooLong = timer.C
	}
	select {
	case <-req.Granted:
	case <-ctx.Done():
		err = context.Cause(ctx)
	case <-tooLong:
		err = ErrScaleDown
	}
	g.step(func(now time.Time) {
		if err != nil && !g.resource.Withdraw(req) { // The grant has raced with that, and is handed back.
			<-req.Granted
			g.resource.Finish(now, req.Class, req.Cost, 0)
		}
		if len(g.spare) < maxSpare {
			g.spare = append(g.spare, req)
		}
	})
	return err
}

func (g *gate) finish(p *Permit) {
	g.mu.Lock()
	defer g.mu.Unlock()
	now := g.nowIf(p.class.Timed() && p.used != p.cost)
	if g.resource.Finish(now, p.class, p.cost, p.used); g.resource.Waiting() {
		g.dispatch(now)
	}
}
