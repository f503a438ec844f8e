package arbiter

import (
	"runtime"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/wire"
)

func liveHeap() float64 {
	var stats runtime.MemStats
	runtime.GC()
	runtime.ReadMemStats(&stats)
	return float64(stats.HeapAlloc)
}

// BenchmarkWaiter reports the live heap, strings included, of 100,000 waiters in
// 10,000 organizations, after every one has been looked at and parked.
func BenchmarkWaiter(b *testing.B) {
	const waiters, orgs = 100_000, 10_000
	for name, streams := range map[string]int{"distinct": waiters, "shared": orgs} {
		b.Run(name, func(b *testing.B) {
			// The budget is all slots, so that it is the nodes that block.
			takeover := Takeover{Term: 1, Policy: testkit.WorkGroups(b, append([]string{"SHORT_MAX_PERCENT=1"}, testkit.SlotsOn...)...)}
			for i := range 10 {
				takeover.Nodes = append(takeover.Nodes, store.Node{Process: store.Process{Name: "n" + strconv.Itoa(i)}, Slots: 16})
			}
			var each float64
			for b.Loop() {
				now, before := time.Unix(0, 0), liveHeap()
				c := NewCore(now, takeover)
				s, err := c.Connect(now, &wire.Hello{Instance: "a", Term: 1, Epoch: 1})
				testkit.OK(b, err)
				for i := range waiters {
					c.ask(now, s, &wire.Ask{
						Id: "abcdefghij-" + strconv.Itoa(1e6+i), Round: 1, Workload: strings.Clone("short"), LeaseMs: 10_000,
						Org: "org-" + strconv.Itoa(i%orgs), User: "user-" + strconv.Itoa(i%orgs), Stream: uint64(i % streams),
					})
					c.Decide(now)
					for range c.Flush() { // The replies are not the arbiter's to keep.
					}
				}
				each = (liveHeap() - before) / float64(c.scheduler.Workloads(now)[0].Queued)
			}
			b.ReportMetric(each, "B")
		})
	}
}
