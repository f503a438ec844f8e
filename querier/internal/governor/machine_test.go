package governor

import (
	"context"
	"errors"
	"sync"
	"testing"
	"testing/synctest"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/pkg/policy"
)

const cores = 10

var (
	read   = policy.Operation{Kind: policy.OpRead, Disk: "d"}
	master = policy.Operation{Kind: policy.OpMasterThread}
	worker = policy.Operation{Kind: policy.OpWorkerThread}
)

// machine is a governor under load, on a fake clock.
type machine struct {
	*Governor
	t     *testing.T
	ctx   context.Context //nolint:containedctx // It is the load's own life.
	loops sync.WaitGroup

	mu sync.Mutex
	// used is by label, and busy the threads that want a core now.
	used map[string]float64
	busy int
	// moves are all grants of bytes, in order.
	moves []move
}

type move struct {
	at    time.Time
	bytes int64
}

func withMachine(t *testing.T, sql string, test func(*testing.T, *machine)) {
	t.Helper()
	testkit.Bubble(t, func(t *testing.T) {
		m := &machine{Governor: New(cores), t: t, used: map[string]float64{}}
		m.SetPolicy(testkit.FromSQL(t, sql))
		ctx, cancel := context.WithCancel(t.Context())
		m.ctx = ctx
		defer m.loops.Wait()
		defer cancel()
		test(t, m)
	})
}

func (m *machine) locked(do func()) {
	m.mu.Lock()
	defer m.mu.Unlock()
	do()
}

func (m *machine) route(workload string, op policy.Operation) *Route {
	return m.Route(Owner{Workload: workload}, op, &Query{})
}

// reading has so many readers of a disk that moves 100 MB/s for each.
func (m *machine) reading(workload string, readers int, bytes int64) {
	route := m.Route(Owner{Workload: workload}, read, nil)
	for range readers {
		m.loops.Go(func() {
			for p, err := route.Acquire(m.ctx, bytes); err == nil; p, err = route.Acquire(m.ctx, bytes) {
				m.locked(func() {
					m.used[workload], m.moves = m.used[workload]+float64(bytes), append(m.moves, move{time.Now(), bytes})
				})
				time.Sleep(time.Duration(10 * bytes))
				p.Release(bytes)
			}
		})
	}
}

// computing runs a query whose threads want the CPU for a part of their time. Threads
// that do share the cores evenly, as under a kernel.
func (m *machine) computing(label, workload string, threads int, duty float64) {
	route := m.route(workload, worker)
	for range threads {
		m.loops.Go(func() {
			p, err := route.Occupy(m.ctx)
			for ; err == nil || errors.Is(err, ErrScaleDown); err = route.Renew(m.ctx, &p, m.quantum(label, duty)) {
				if err != nil {
					if p, err = route.Occupy(m.ctx); err != nil {
						return
					}
				}
			}
		})
	}
}

func (m *machine) quantum(label string, duty float64) (used time.Duration) {
	m.locked(func() { m.busy++ })
	wake.Sleep(m.ctx, defaultQuantum/2)
	m.locked(func() {
		used = time.Duration(float64(defaultQuantum) * duty * min(1, cores/float64(m.busy)))
		m.used[label] += used.Seconds()
	})
	wake.Sleep(m.ctx, defaultQuantum/2)
	m.locked(func() { m.busy-- })
	return used
}

// measure lets bursts be spent, and returns each label's use per second.
func (m *machine) measure() map[string]float64 {
	const settle, span = 5 * time.Second, 5 * time.Second
	time.Sleep(settle)
	m.locked(func() { clear(m.used) })
	time.Sleep(span)
	rates := map[string]float64{}
	m.locked(func() {
		for label, used := range m.used {
			rates[label] = used / span.Seconds()
		}
	})
	return rates
}

func (m *machine) use(resource, workload string) Use {
	synctest.Wait()
	for _, use := range m.Uses() {
		if use.Resource == resource && use.Settings.Name == workload {
			return use
		}
	}
	m.t.Fatalf("%s has no %s", resource, workload)
	return Use{}
}

// acquiring returns a channel that gets the permit.
func (m *machine) acquiring(route *Route, cost int64) chan Permit {
	granted := make(chan Permit, 1)
	m.loops.Go(func() {
		if p, err := route.Acquire(m.ctx, cost); err == nil {
			granted <- p
		}
	})
	synctest.Wait()
	return granted
}

func release(granted chan Permit) {
	p := <-granted
	p.Release(p.Cost())
	synctest.Wait()
}
