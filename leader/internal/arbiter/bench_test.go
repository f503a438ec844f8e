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
			var each float64
			for b.Loop() {
				before := liveHeap()
				now, c, s := benchCore(b, 10, 16)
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

// BenchmarkCycle is the arbiter's own work for a query, which no other leader can
// share: to queue it, pick its nodes, prepare its commit, answer, and release it.
func BenchmarkCycle(b *testing.B) {
	for _, nodes := range []int{10, 1000} {
		b.Run(strconv.Itoa(nodes), func(b *testing.B) {
			const batch = 64
			now, c, s := benchCore(b, nodes, 1000)
			c.UseJournal(JournalFrom)
			ids, asked := make([]string, batch), 0
			for b.Loop() {
				at := asked % batch
				asked++
				c.release(now, s, ids[at])
				ids[at] = "abcdefghij-" + strconv.Itoa(asked)
				c.ask(now, s, &wire.Ask{Id: ids[at], Round: 1, Workload: "short", LeaseMs: 10_000, Org: ids[at], User: "u", Stream: uint64(asked)})
				if at == batch-1 {
					c.Decide(now)
					c.Committed(c.NextCommit(now))
					for range c.Flush() { // The replies are not the arbiter's to keep.
					}
				}
			}
		})
	}
}

// benchCore has a budget of all slots, so that it is the nodes that block.
func benchCore(b *testing.B, nodes, slots int) (now time.Time, _ *Core, _ *Session) {
	b.Helper()
	takeover := Takeover{Term: 1, Policy: testkit.WorkGroups(b, append([]string{"SHORT_MAX_PERCENT=1"}, testkit.SlotsOn...)...)}
	for i := range nodes {
		takeover.Nodes = append(takeover.Nodes, store.Node{Process: store.Process{Name: "n" + strconv.Itoa(i)}, Slots: slots})
	}
	now = time.Unix(0, 0)
	c := NewCore(now, takeover)
	s, err := c.Connect(now, &wire.Hello{Instance: "a", Term: 1, Epoch: 1})
	testkit.OK(b, err)
	return now, c, s
}
