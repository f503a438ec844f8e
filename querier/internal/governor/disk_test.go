package governor

import (
	"context"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
)

func TestBandwidthIsSharedByWeightWhateverTheRequestsSize(t *testing.T) {
	for _, limit := range []string{"max_io_requests = 2", "max_bytes_inflight = 2000000", "max_bytes_per_second = 50000000"} {
		withMachine(t, testkit.DiskExample(limit), func(t *testing.T, m *machine) {
			m.reading("production", 16, 250_000)
			m.reading("development", 16, 1_000_000)
			rates := m.measure()
			testkit.Near(t, "under "+limit+", the ratio", rates["production"]/rates["development"], 3, 0.06)
		})
	}
}

func TestIdlingEarnsNoCreditAndLeavesNothingUnused(t *testing.T) {
	withMachine(t, testkit.DiskExample("max_io_requests = 1"), func(t *testing.T, m *machine) {
		m.reading("production", 4, 1_000_000)
		testkit.Near(t, "its rate alone", m.measure()["production"], 100e6, 1e6)
		m.locked(func() { clear(m.used) })
		m.reading("development", 4, 1_000_000)
		time.Sleep(time.Second)
		m.locked(func() { testkit.Near(t, "the newcomer's first second", m.used["development"], 25e6, 2e6) })
	})
}

func TestAdminReadsFirst(t *testing.T) {
	withMachine(t, testkit.DiskExample("max_io_requests = 1"), func(t *testing.T, m *machine) {
		m.reading("production", 4, 1_000_000)
		m.reading("admin", 2, 1_000_000)
		rates := m.measure()
		testkit.Equal(t, "production's rate", rates["production"], 0)
		testkit.Near(t, "admin's rate", rates["admin"], 100e6, 1e6)
	})
}

func TestNoIntervalPassesTheTokenBucketsBound(t *testing.T) {
	const rate, burst, largest = 10e6, 3e6, 500_000
	withMachine(t, testkit.DiskExample("max_bytes_per_second = 10000000, max_burst_bytes = 3000000"), func(t *testing.T, m *machine) {
		time.Sleep(time.Minute) // It must not save up more than the burst.
		m.reading("production", 8, largest)
		m.reading("development", 3, 70_000)
		rates := m.measure()
		testkit.Near(t, "the rate", rates["production"]+rates["development"], rate, rate/50)
		m.locked(func() {
			over := -burst
			for i, first := range m.moves {
				sum := 0.0
				for _, last := range m.moves[i:] {
					sum += float64(last.bytes)
					over = max(over, sum-rate*last.at.Sub(first.at).Seconds()-burst)
				}
			}
			testkit.Near(t, "the most beyond rate × T + burst", over, largest/2, largest/2+1)
		})
	})
}

func TestALargeRequestGoesAloneAndIsNotPassed(t *testing.T) {
	withMachine(t, testkit.DiskExample("max_bytes_inflight = 100"), func(t *testing.T, m *machine) {
		route := m.route("production", read)
		first, large, small := m.acquiring(route, 10), m.acquiring(route, 1000), m.acquiring(route, 10)
		testkit.Equal(t, "granted", [3]int{len(first), len(large), len(small)}, [3]int{1, 0, 0})
		release(first)
		testkit.Equal(t, "granted next", [2]int{len(large), len(small)}, [2]int{1, 0})
		release(large)
		testkit.Equal(t, "granted last", len(small), 1)
	})
}

func TestEachResourceHasItsOwnLimits(t *testing.T) {
	const sql = `CREATE RESOURCE other (READ ANY DISK); CREATE RESOURCE s3 (READ DISK s3, WRITE DISK s3);
		CREATE WORKLOAD all SETTINGS max_io_requests = 1, max_io_requests = 2 FOR s3`
	withMachine(t, sql, func(t *testing.T, m *machine) {
		granted := func(kind policy.OperationKind, disk string) int {
			return len(m.acquiring(m.route("", policy.Operation{Kind: kind, Disk: disk}), 1))
		}
		testkit.Equal(t, "on s3", [3]int{granted(policy.OpRead, "s3"), granted(policy.OpWrite, "s3"), granted(policy.OpRead, "s3")}, [3]int{1, 1, 0})
		testkit.Equal(t, "reads of others", [2]int{granted(policy.OpRead, "a"), granted(policy.OpRead, "b")}, [2]int{1, 0})
		testkit.Equal(t, "writes, which have no resource", [2]int{granted(policy.OpWrite, "a"), granted(policy.OpWrite, "a")}, [2]int{1, 1})
	})
}

func TestAShortReadIsChargedForWhatItGot(t *testing.T) {
	withMachine(t, testkit.DiskExample("max_bytes_per_second = 100"), func(t *testing.T, m *machine) {
		p := <-m.acquiring(m.route("production", read), 1000)
		testkit.Equal(t, "the tokens", m.use("reads", "all").Tokens, -900)
		next := m.acquiring(m.route("production", read), 1)
		p.Release(40)
		testkit.Equal(t, "the tokens after the refund", m.use("reads", "all").Tokens, 59)
		testkit.Equal(t, "the next is granted", len(next), 1)
	})
}

func TestAChangeOfPolicyKeepsCountsAndWaiters(t *testing.T) {
	withMachine(t, testkit.DiskExample("max_io_requests = 1"), func(t *testing.T, m *machine) {
		route := m.route("development", read)
		waiters := []chan Permit{m.acquiring(route, 1), m.acquiring(route, 1), m.acquiring(route, 1), m.acquiring(route, 1)}
		m.SetPolicy(testkit.FromSQL(t, "CREATE RESOURCE reads (READ ANY DISK); CREATE WORKLOAD root SETTINGS max_io_requests = 2"))
		use := m.use("reads", "root")
		testkit.Equal(t, "in flight and queued, with their workload gone", [3]int{use.InFlight, use.Queued, len(waiters[1])}, [3]int{2, 2, 1})
		release(waiters[0])
		testkit.Equal(t, "the next in order", [2]int{len(waiters[2]), len(waiters[3])}, [2]int{1, 0})
		m.SetPolicy(&policy.Policy{})
		for _, w := range waiters[1:] {
			release(w)
		}
	})
}

func TestAWaiterThatLeavesHoldsNothing(t *testing.T) {
	withMachine(t, testkit.DiskExample("max_io_requests = 1"), func(t *testing.T, m *machine) {
		route := m.route("production", read)
		for range 200 { // Its deadline and its grant come at the same instant.
			p := <-m.acquiring(route, 1)
			time.AfterFunc(time.Second, func() { p.Release(1) })
			ctx, cancel := context.WithTimeout(m.ctx, time.Second)
			raced, _ := route.Acquire(ctx, 1)
			raced.Release(1)
			cancel()
			use := m.use("reads", "all")
			testkit.Equal(t, "in flight and queued", use.InFlight+use.Queued, 0)
		}
	})
}
