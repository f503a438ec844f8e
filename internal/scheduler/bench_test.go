package scheduler

import (
	"fmt"
	"strconv"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
)

// A decision is one release, one arrival and the grants that follow. Every waiter
// has its own stream, and every organization ten waiters.
func BenchmarkDecision(b *testing.B) {
	const onNodes = "max_nodes_per_query = 3, node_selection = 'stream'"
	for _, load := range []struct {
		blockedBy, settings string
		nodes               int
	}{
		{"nodes", onNodes, 10},
		{"caps", "max_concurrent_queries_per_org = 1", 10},
		{"fair", onNodes + ", max_concurrent_queries_per_org = 1, queue_order = 'fair'", 10},
	} {
		for _, waiters := range []int{1000, 100_000} {
			b.Run(fmt.Sprint(load.blockedBy, "/", waiters), func(b *testing.B) {
				c := newCluster(b, load.nodes)
				c.SetPolicy(testkit.FromSQL(b, "CREATE WORKLOAD all SETTINGS "+load.settings))
				submit := func(org string) { c.submit(Query{Workload: "all", Org: org, User: "u", Stream: c.seq}) }
				for i := 0; c.root.queued < waiters; i++ {
					submit(strconv.Itoa(i % (waiters / 10)))
				}
				decide := func() {
					oldest := c.running[0]
					c.running, c.now = c.running[1:], c.now.Add(400*time.Microsecond)
					c.Remove(c.now, oldest.ID)
					c.settle()
					submit(oldest.Org)
				}
				for range waiters / 10 { // The first waiters are not parked as later ones are.
					decide()
				}
				for b.Loop() {
					decide()
				}
			})
		}
	}
}
