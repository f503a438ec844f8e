package querier

import (
	"cmp"
	"context"
	"errors"
	"runtime"
	"sync"
	"time"

	"golang.org/x/sys/unix"

	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/querier/internal/governor"
)

// threadTime returns the CPU time of the calling goroutine's thread, to which it
// must be locked.
func threadTime() time.Duration {
	var used unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_THREAD_CPUTIME_ID, &used) // Linux and macOS both have this clock.
	return time.Duration(used.Nano())
}

// Run works through a query's tasks on up to so many threads, and returns when all
// have. It begins with one, once that has a master slot, and adds another for each
// worker slot that it gets. Each runs body, which must have this form:
//
//	for thread.Next() {
//		task, ok := tasks.Take()
//		if !ok {
//			break
//		}
//		…
//	}
//
// A body that returns by itself says that no task is left to take. A thread can be
// preempted only in Next, so tasks should take a few milliseconds. CPU time that
// other goroutines spend on a task is not charged.
//
// The first error ends the other threads and is returned, as is the cause if the work
// ends first. With threads at 0, the most is GOMAXPROCS.
func (w *Work) Run(threads int, body func(thread *Thread) error) error {
	if threads <= 0 {
		threads = runtime.GOMAXPROCS(0)
	}
	p := &pool{body: body, room: threads - 1, master: w.threads(policy.OpMasterThread), workers: w.threads(policy.OpWorkerThread)}
	p.ctx, p.end = context.WithCancelCause(w.ctx)
	func() {
		defer p.end(errNoTasks) // Also if the body panics.
		p.run(p.master, func() {})
	}()
	p.running.Wait()
	if err := cmp.Or(p.failure, context.Cause(p.ctx)); !errors.Is(err, errNoTasks) {
		return err
	}
	return context.Cause(w.ctx)
}

var errNoTasks = errors.New("no task is left")

func (w *Work) threads(kind policy.OperationKind) *governor.Route {
	if w.unscheduled {
		kind = "" // No resource has that.
	}
	return w.governor.Route(w.owner, policy.Operation{Kind: kind}, w.query)
}

// pool is one call of Run.
type pool struct {
	ctx             context.Context //nolint:containedctx // It ends the waits of the pool's threads.
	end             context.CancelCauseFunc
	body            func(*Thread) error
	master, workers *governor.Route
	running         sync.WaitGroup

	mu sync.Mutex
	// room is how many more workers it may have. One at a time asks for a slot.
	room    int
	growing bool
	failure error
}

func (p *pool) locked(do func()) {
	p.mu.Lock()
	defer p.mu.Unlock()
	do()
}

func (p *pool) grow() {
	p.locked(func() {
		if p.growing || p.room == 0 || p.ctx.Err() != nil {
			return
		}
		p.growing, p.room = true, p.room-1
		p.running.Go(func() {
			p.run(p.workers, func() { p.locked(func() { p.growing = false }) })
			p.locked(func() { p.room++ })
			p.grow()
		})
	})
}

func (p *pool) run(route *governor.Route, granted func()) {
	permit, err := route.Occupy(p.ctx)
	if granted(); err != nil {
		return
	}
	p.grow()
	t := &Thread{pool: p, route: route, permit: permit}
	t.resume()
	defer func() { t.permit.Release(int64(t.pause())) }()
	if err := p.body(t); err != nil {
		p.locked(func() { p.failure = cmp.Or(p.failure, err) })
		p.end(err)
	} else if !t.stopped {
		p.end(errNoTasks)
	}
}

// Thread is one of those that Run starts. Only its own body may use it.
type Thread struct {
	pool    *pool
	route   *governor.Route
	permit  governor.Permit
	stopped bool
	// Its slot is due for renewal at renewAt. charged is its thread's CPU time so far.
	renewAt time.Time
	charged time.Duration
}

func (t *Thread) resume() {
	runtime.LockOSThread()
	t.renewAt, t.charged = time.Now().Add(t.route.Quantum()), threadTime()
}

// pause lets go of the system's thread, and returns the CPU time used on it.
func (t *Thread) pause() time.Duration {
	defer runtime.UnlockOSThread()
	return threadTime() - t.charged
}

// Next reports whether the thread may take another task, and waits if it is
// preempted. It is false once the tasks are done or the work has ended, and for a
// worker that has waited cpu_slot_preemption_timeout_ms. That one is replaced when
// there is room again.
func (t *Thread) Next() bool {
	if t.stopped = t.stopped || t.pool.ctx.Err() != nil; !t.stopped && !time.Now().Before(t.renewAt) {
		t.stopped = t.route.Renew(t.pool.ctx, &t.permit, t.pause()) != nil
		t.resume()
	}
	return !t.stopped
}
