package e2e

import (
	"slices"
	"strconv"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/client"
)

// longestGap is the longest time between grants to one caller, around a fault.
func (c *cluster) longestGap(fault func()) (gap time.Duration) {
	api, last := c.client(c.via), time.Now()
	for i := range 200 {
		if i == 10 {
			fault()
		}
		held, err := api.Admit(c.t.Context(), client.Query{})
		testkit.OK(c.t, err)
		gap, last = max(gap, time.Since(last)), time.Now()
		testkit.OK(c.t, held.Release())
	}
	return gap
}

// BenchmarkRecoveryOfTheArbiter also checks the waiters' order each time.
func BenchmarkRecoveryOfTheArbiter(b *testing.B) {
	for _, signal := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL, syscall.SIGSTOP} {
		b.Run(signal.String(), func(b *testing.B) {
			c := newCluster(b, 3, 3, append([]string{"LONG_MAX_CONCURRENCY=1"}, testkit.SlotsOn...)...)
			testkit.Timing(b, func() time.Duration {
				arbiter := c.awaitLeaders(3)
				c.via = c.leaders[(arbiter+1)%3]
				holder, waiters := c.via.submit(201, `"workload": "long"`), []ticket{}
				for i := range 6 {
					waiters = append(waiters, c.leaders[(arbiter+1+i%2)%3].submit(202, `"workload": "long"`))
				}
				gap := c.longestGap(func() { c.leaders[arbiter].signal(signal) })
				c.wantOrder(holder, waiters)
				_ = c.leaders[arbiter].cmd.Process.Kill()
				<-c.leaders[arbiter].exited
				c.restartLeader(arbiter)
				return gap
			})
		})
	}
}

// BenchmarkRecoveryOfEtcd has every process on the member that fails. It also checks
// that no agent loses its key.
func BenchmarkRecoveryOfEtcd(b *testing.B) {
	for _, kind := range etcdKinds {
		for _, fault := range []struct {
			name string
			// after is how many places the member comes after etcd's leader.
			after int
			cause func(e *ensemble, member int)
		}{
			{"follower-frozen", 1, func(e *ensemble, member int) { e.members[member].signal(syscall.SIGSTOP) }},
			{"leader-frozen", 0, func(e *ensemble, member int) { e.members[member].signal(syscall.SIGSTOP) }},
			{"leader-killed", 0, func(e *ensemble, member int) { e.members[member].kill() }},
			{"all-killed", 0, func(e *ensemble, _ int) { e.killAll(); e.start(e.all()...) }},
		} {
			b.Run(string(kind)+"/"+fault.name, func(b *testing.B) {
				testkit.Timing(b, func() time.Duration {
					etcd := newEnsembleOf(b, kind, 3)
					member := (etcd.leader() + fault.after) % 3
					endpoints, open := etcd.funnel(member)
					c := clusterOn(b, endpoints, testkit.SlotsOn...).populate(3, 3)
					c.awaitLeaders(3)
					open()
					healthy := etcdClient(b, etcd.clients[(member+1)%3])
					defer healthy.Close()
					registered := registrations(b, healthy)
					gap := c.longestGap(func() { fault.cause(etcd, member) })
					outliveRegistrations(b, healthy)
					testkit.Equal(b, "the registrations", registrations(b, healthy), registered)
					for _, s := range slices.Concat(c.leaders, c.agents) {
						s.kill()
					}
					for _, p := range etcd.members {
						_ = p.cmd.Process.Kill() // It may be dead already.
					}
					return gap
				})
			})
		}
	}
}

func BenchmarkRecoveryOfAnAgent(b *testing.B) {
	for _, until := range []string{"told", "deselected"} {
		b.Run(until, func(b *testing.B) {
			c := newCluster(b, 1, 3, testkit.SlotsOn...)
			testkit.Timing(b, func() time.Duration {
				held, err := c.client(c.via).Admit(b.Context(), client.Query{})
				testkit.OK(b, err)
				began := time.Now()
				c.agents[0].kill()
				if <-held.Context().Done(); until == "deselected" {
					c.awaitNodes(2)
				}
				took := time.Since(began)
				testkit.OK(b, held.Release())
				c.agents[0] = c.start("agent", "n0", "--slots", "16").ready("agent")
				c.awaitNodes(3)
				return took
			})
		})
	}
}

// BenchmarkSoak compares a leader after 90,000 queries with itself after 30,000,
// by when its history is full.
func BenchmarkSoak(b *testing.B) {
	c := newCluster(b, 1, 3, testkit.SlotsOn...)
	api := c.client(c.via)
	after := func(queries int) (heapGoal, goroutines float64) {
		var callers sync.WaitGroup
		for caller := range 30 {
			callers.Go(func() {
				for i := range queries / 30 {
					held, err := api.Admit(b.Context(), client.Query{Org: strconv.Itoa(caller), User: strconv.Itoa(queries + i), Stream: strconv.Itoa(i)})
					if err != nil || held.Release() != nil {
						b.Error("a query failed:", err)
						return
					}
				}
			})
		}
		callers.Wait()
		return c.via.metric("go_memstats_next_gc_bytes"), c.via.metric("go_goroutines")
	}
	for b.Loop() {
		heap, goroutines := after(30_000)
		laterHeap, laterGoroutines := after(60_000)
		b.ReportMetric(laterHeap/heap, "heap-ratio")
		b.ReportMetric(laterGoroutines/goroutines, "goroutine-ratio")
	}
}
