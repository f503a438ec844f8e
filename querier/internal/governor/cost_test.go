package governor

import (
	"testing"

	"golang.org/x/sync/semaphore"

	"github.com/slotd/slotd/internal/testkit"
)

var uncontended = map[string]string{
	"in-flight": "max_io_requests = 100, max_bytes_inflight = 1000000",
	"rate":      "max_io_requests = 100, max_bytes_per_second = 1000000000000",
}

func cycleUnder(t testing.TB, settings string) func() {
	t.Helper()
	g := New(cores)
	g.SetPolicy(testkit.FromSQL(t, testkit.DiskExample(settings)))
	ctx, route := t.Context(), g.Route(Owner{Workload: "production"}, read, nil)
	return func() {
		p, err := route.Acquire(ctx, 1)
		if p.Release(1); err != nil {
			t.Fatal(err)
		}
	}
}

func TestAnUncontendedRequestAllocatesNothing(t *testing.T) {
	for name, settings := range uncontended {
		testkit.Equal(t, "the allocations under "+name, testing.AllocsPerRun(100, cycleUnder(t, settings)), 0)
	}
}

func BenchmarkUncontended(b *testing.B) {
	ctx, sem := b.Context(), semaphore.NewWeighted(100)
	cycles := map[string]func(){"semaphore": func() {
		if sem.Acquire(ctx, 1) == nil {
			sem.Release(1)
		}
	}}
	for name, settings := range uncontended {
		cycles[name] = cycleUnder(b, settings)
	}
	for name, cycle := range cycles {
		b.Run(name, func(b *testing.B) {
			for b.Loop() {
				cycle()
			}
		})
	}
}
