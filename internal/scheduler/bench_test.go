package scheduler

import (
	"fmt"
	"strconv"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

// A decision is one release, one arrival and the grants that follow.
func BenchmarkDecision(b *testing.B) {
	for _, waiters := range []int{1000, 100_000} {
		b.Run(fmt.Sprintf("waiters=%d", waiters), func(b *testing.B) {
			c := newCluster(b, 10, testkit.SlotsOn...)
			query := func(i int) Query {
				return Query{Workload: "short", Org: strconv.Itoa(i % (waiters / 10)), User: "u", Stream: uint64(i)}
			}
			for i := range waiters {
				c.submit(query(i))
			}
			for i := waiters; b.Loop(); i++ {
				c.finishOldest()
				c.submit(query(i))
			}
		})
	}
}
