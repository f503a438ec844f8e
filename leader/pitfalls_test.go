package leader

import (
	"context"
	"fmt"
	"runtime"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Each test is a way in which another admission system has broken. The ones
// about order are with the scheduler: Kueue 8309 and Mimir 8571.

// StarRocks 79440: the call failed after the server had queued it, and nobody released.
func TestAFailedCallLeavesNothingBehind(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		holder := c.admit(0, Query{})
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := c.api(1).Admit(ctx, &apiv1.AdmitRequest{Lease: durationpb.New(time.Hour)}); err == nil {
			t.Fatal("admitted past the limit")
		}
		c.post(1, &apiv1.AdmitRequest{Async: true}) // Its caller never reads the answer.
		holder.Release()
		pass(apiv1.DefaultLease)
		c.wantSlots(0)
	})
}

// StarRocks 77483: expiry sorted by one deadline and checked by another, and a
// core spun. A spin would keep the fake clock from moving.
func TestMixedDeadlinesEachEndOnTime(t *testing.T) {
	withCluster(t, 1, nil, func(t *testing.T, c *cluster) {
		var ids []string
		for _, lease := range []time.Duration{30 * time.Second, time.Second, 20 * time.Second, 2 * time.Second} {
			ids = append(ids, c.post(0, &apiv1.AdmitRequest{Lease: durationpb.New(lease)}).GetId())
		}
		pass(1500 * time.Millisecond)
		_, err := c.api(0).RenewTicket(t.Context(), &apiv1.RenewTicketRequest{Id: ids[3]})
		testkit.OK(t, err)
		for _, next := range []struct {
			after time.Duration
			left  float64
		}{{0, 3}, {1900 * time.Millisecond, 3}, {100 * time.Millisecond, 2}, {17 * time.Second, 1}, {10 * time.Second, 0}} {
			pass(next.after)
			testkit.Equal(t, "the reservations", metric(t, c.agents[0], "slotd_agent_reservations"), next.left)
		}
	})
}

// StarRocks 77844: a full worker pool dropped the release.
func TestThousandsOfReleasesAtOnceAllArrive(t *testing.T) {
	withCluster(t, 1, []string{"SHORT_MAX_CONCURRENCY=0"}, func(t *testing.T, c *cluster) {
		ctx, releaseAll := context.WithCancel(t.Context())
		var admitting sync.WaitGroup
		for range 3000 {
			admitting.Go(func() { _, _ = c.leaders[1].Admit(ctx, Query{Lease: time.Hour}) })
		}
		admitting.Wait()
		testkit.Equal(t, "the running", metric(t, c.agents[0], "slotd_agent_reservations"), 3000)
		releaseAll()
		synctest.Wait()
		testkit.Equal(t, "what is left", metric(t, c.agents[0], "slotd_agent_reservations")+metric(t, c.leaders[0], "slotd_workload_running"), 0)
	})
}

// OpenObserve 12516: a keep-alive in flight revived a released lock.
func TestARenewalThatRacesWithItsReleaseRevivesNothing(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		api, agent := c.api(1), c.agentAPI(0)
		for range 50 {
			id := c.post(0, &apiv1.AdmitRequest{}).GetId()
			go func() { _, _ = api.RenewTicket(t.Context(), &apiv1.RenewTicketRequest{Id: id}) }()
			_, err := api.ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: id})
			testkit.OK(t, err)
			if _, err := agent.Renew(t.Context(), &apiv1.RenewRequest{Ticket: id, LeaseMs: 60_000}); err == nil {
				t.Fatal("a late renewal was taken")
			}
			c.wantSlots(0)
		}
	})
}

// OpenObserve 13881: queries that shared a trace ID deleted each other's entry.
func TestQueriesWithOneLabelAreSeparate(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		one, other := c.admit(1, Query{Label: "trace-1"}), c.admit(1, Query{Label: "trace-1"})
		one.Release()
		pass(time.Minute)
		testkit.OK(t, other.Context().Err())
		c.wantSlots(3)
	})
}

// CockroachDB 159402: a cancel raced with a grant and deadlocked.
func TestACancelThatRacesWithItsGrant(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		for i := range 100 {
			holder := c.admit(0, Query{})
			ctx, cancel := context.WithCancel(t.Context())
			w := c.enqueue(ctx, i%2, Query{})
			go holder.Release()
			for range i * 5 {
				runtime.Gosched()
			}
			cancel()
			<-w.done
			c.wantSlots(0)
		}
	})
}

// Presto 16969: a burst over several coordinators passed the parent's limit.
func TestABurstOverSeveralLeadersKeepsTheParentsLimit(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		c.addLeader()
		c.sql("CREATE OR REPLACE WORKLOAD all SETTINGS max_concurrent_queries = 7")
		var admitted atomic.Int32
		for i := range 90 {
			go func() {
				if _, err := c.leaders[i%3].Admit(t.Context(), Query{Workload: []string{"short", "long", "background"}[i/30]}); err == nil {
					admitted.Add(1)
				}
			}()
		}
		pass(time.Second)
		testkit.Equal(t, "the admitted", admitted.Load(), 7)
	})
}

// IMPALA-9976: a restarted controller forgot what was running. Kueue 10495: a
// promoted follower kept deleted entries.
func TestANewArbiterCountsWhatRunsAndNothingElse(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		c.sql("CREATE WORKLOAD gone IN all")
		c.admit(1, Query{})
		before, during := c.admit(1, Query{}), c.admit(1, Query{})
		before.Release()
		c.sql("DROP WORKLOAD gone")
		c.leaders[0].Close()
		during.Release()
		pass(time.Second)
		c.wantSlots(3)
		testkit.Equal(t, "the workloads", len(c.sql("SELECT * FROM system.scheduler").GetResult().GetScheduler()), 4)
	})
}

// Trino 30547: a setting removed from the configuration kept its old value.
// Trino 6157: one bad row failed every later query.
func TestARemovedSettingIsGoneAndABadChangeHarmsNothing(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		c.admit(0, Query{})
		w := c.enqueue(t.Context(), 0, Query{})
		_, err := c.policies(0).ExecuteSql(t.Context(), &apiv1.ExecuteSqlRequest{
			Text: []byte("CREATE OR REPLACE WORKLOAD short IN all;\nCREATE WORKLOAD bad IN all SETTINGS weight = -1"),
		})
		testkit.Fails(t, err, apiv1.CodeInvalidArgument, "line 2, column 46")
		testkit.Equal(t, "admitted by half a change", w.answered(), false)
		c.sql("CREATE OR REPLACE WORKLOAD short IN all")
		testkit.Equal(t, "admitted without the limit", w.answered() && w.err == nil, true)
	})
}

// Loki 5534: a metric label per user. Loki 21758: a gauge gone negative after clean-up.
func TestMetricsDoNotGrowWithUsersOrGoNegative(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		c.sql("CREATE WORKLOAD brief IN all")
		outliving := c.admit(0, Query{Workload: "brief"})
		for i := range 20 {
			c.admit(0, Query{Org: fmt.Sprint("tenant", i), User: fmt.Sprint("tenant", i), Workload: fmt.Sprint("tenant", i)}).Release()
		}
		c.sql("DROP WORKLOAD brief")
		outliving.Release()
		families, err := c.leaders[0].Metrics().Gather()
		testkit.OK(t, err)
		for _, family := range families {
			for _, m := range family.GetMetric() {
				if m.GetGauge().GetValue() < 0 || strings.Contains(m.String(), "tenant") {
					t.Errorf("%s: %v", family.GetName(), m)
				}
			}
		}
		testkit.Equal(t, "the running", metric(t, c.leaders[0], "slotd_workload_running"), 0)
	})
}
