package leader

import (
	"fmt"
	"sync"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

func (c *cluster) policies(leader int) apiv1.PoliciesClient {
	conn, err := transport.NewClient(c.local.Network.Dial, c.leaders[leader].Address())
	testkit.OK(c.t, err)
	c.t.Cleanup(func() { _ = conn.Close() })
	return apiv1.NewPoliciesClient(conn)
}

func (c *cluster) sql(statements string) *apiv1.PolicyChange {
	c.t.Helper()
	change, err := c.policies(len(c.leaders)-1).ExecuteSql(c.t.Context(), &apiv1.ExecuteSqlRequest{Text: []byte(statements)})
	testkit.OK(c.t, err)
	return change
}

func TestAChangeKeepsTicketsExceptThoseQueuedInADroppedWorkload(t *testing.T) {
	withCluster(t, 3, append([]string{"LONG_MAX_CONCURRENCY=1", "LONG_MAX_PERCENT=1"}, oneAtATime...), func(t *testing.T, c *cluster) {
		short, long := c.admit(0, Query{}), c.admit(1, Query{Workload: "long"})
		kept, dropped := c.enqueue(t.Context(), 1, Query{}), c.enqueue(t.Context(), 0, Query{Workload: "long"})
		c.sql("DROP WORKLOAD long; CREATE WORKLOAD dashboards IN short")
		testkit.Equal(t, "answered", [2]bool{kept.answered(), dropped.answered()}, [2]bool{false, true})
		testkit.Fails(t, dropped.err, apiv1.CodeUnknownWorkload, `"long" was dropped`)
		pass(time.Minute)
		testkit.OK(t, long.Context().Err())
		short.Release()
		testkit.Equal(t, "the kept waiter runs", kept.answered() && kept.err == nil, true)
		long.Release()
		c.wantSlots(3)
	})
}

func TestConcurrentChangesAreAllKeptAndHistoryIsBounded(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		const changes = store.KeptVersions + 10
		apis := []apiv1.PoliciesClient{c.policies(0), c.policies(1)}
		var editors sync.WaitGroup
		for i := range changes {
			editors.Go(func() {
				if _, err := apis[i%2].ExecuteSql(t.Context(), &apiv1.ExecuteSqlRequest{Text: fmt.Appendf(nil, "CREATE WORKLOAD w%d IN all", i)}); err != nil {
					t.Error(err)
				}
			})
		}
		editors.Wait()
		history, err := apis[0].ListPolicyVersions(t.Context(), &apiv1.ListPolicyVersionsRequest{})
		testkit.OK(t, err)
		testkit.Equal(t, "the oldest version kept", history.GetVersions()[0].GetVersion(), 11)
		testkit.Equal(t, "the workloads", len(c.sql("SELECT * FROM system.workloads").GetResult().GetWorkloads()), 4+changes)

		_, err = apis[0].RollBackPolicy(t.Context(), &apiv1.RollBackPolicyRequest{Version: new(int64(10))})
		testkit.Fails(t, err, apiv1.CodeNotFound, "the last 50")
		_, err = apis[0].ResetPolicy(t.Context(), &apiv1.ResetPolicyRequest{IfVersion: new(int64(changes - 1))})
		testkit.Fails(t, err, apiv1.CodeConflict, "at version 60")
		testkit.Equal(t, "a statement without effect is stored", c.sql("DROP WORKLOAD IF EXISTS nope").GetChanged(), false)
	})
}

func TestTheRateHoldsAcrossATakeover(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		c.sql("CREATE WORKLOAD slow IN all SETTINGS max_queries_per_second = 2, max_burst_queries = 5")
		began := time.Now()
		for i := range 15 {
			if i == 5 {
				testkit.Equal(t, "the time of the burst", time.Since(began), 0)
				c.leaders[0].Close()
			}
			c.admit(1, Query{Workload: "slow"}).Release()
			if most := 2*time.Since(began).Seconds() + 5; float64(i+1) > most+1e-6 {
				t.Fatalf("%d queries in %v", i+1, time.Since(began))
			}
		}
		testkit.Equal(t, "it took little longer than it had to", time.Since(began) < 6*time.Second, true)
	})
}

func TestTheWorkloadsQueueTimeoutBoundsTheCallers(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		var err error
		c.policy, _, err = policy.Preset(policy.Nano, []string{"SEARCH_GLOBAL_ADHOC_LIMIT=1"})
		testkit.OK(t, err)
		c.addLeader()
		testkit.Equal(t, "a setting", c.admit(0, Query{}).Settings()["max_threads"], "16")
		for asked, want := range map[time.Duration]time.Duration{0: 2 * time.Minute, time.Hour: 2 * time.Minute, time.Second: time.Second} {
			began := time.Now()
			_, err := c.leaders[1].Admit(t.Context(), Query{Workload: "analytics", Timeout: asked})
			testkit.Fails(t, err, apiv1.CodeQueueTimeout, "adhoc")
			testkit.Equal(t, "the wait", time.Since(began), want)
		}
	})
}

func TestBypassOverdrawsAFullNodeAndSurvivesATakeover(t *testing.T) {
	withCluster(t, 1, nil, func(t *testing.T, c *cluster) {
		c.sql("CREATE WORKLOAD big IN all SETTINGS slots_per_node = 4; CREATE WORKLOAD rule IN all SETTINGS bypass = 1, slots_per_node = 1")
		big, rule := c.admit(1, Query{Workload: "big"}), c.admit(1, Query{Workload: "rule"})
		c.leaders[0].Close()
		pass(time.Minute)
		testkit.OK(t, rule.Context().Err())
		c.wantSlots(5)
		testkit.Equal(t, "the overdraft", metric(t, c.leaders[1], "slotd_cluster_slots_overdraft"), 1)
		big.Release()
		next := c.enqueue(t.Context(), 1, Query{Workload: "big"})
		testkit.Equal(t, "admitted beside it", next.answered(), false)
		rule.Release()
		testkit.Equal(t, "admitted after it", next.answered(), true)
	})
}
