package leader

import (
	"context"
	"strconv"
	"testing"
	"testing/synctest"
	"time"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/querier"
)

const gib = 1 << 30

// cluster is leaders and agents in local mode, on a fake clock. The bubble also
// fails a test that leaves a goroutine behind. test/e2e has real processes.
type cluster struct {
	t       *testing.T
	local   process.Local
	policy  *policy.Policy
	leaders []*Leader
	agents  []*querier.Agent
}

// withCluster has two leaders, of which the first is the arbiter, and nodes of
// 4 slots and 10 GiB.
func withCluster(t *testing.T, nodes int, settings []string, test func(*testing.T, *cluster)) {
	t.Helper()
	testkit.Bubble(t, func(t *testing.T) {
		c := &cluster{t: t, policy: testkit.WorkGroups(t, settings...)}
		for range nodes {
			c.addAgent()
		}
		c.addLeader()
		c.addLeader()
		test(t, c)
	})
}

func (c *cluster) addAgent() { c.addAgentCalled("n" + strconv.Itoa(len(c.agents))) }

func (c *cluster) addAgentCalled(name string) {
	a, err := querier.Start(c.local.Context(c.t.Context()), querier.Config{
		Name: name, Sizing: querier.Sizing{CPUCores: 4, MemoryBytes: 10 * gib}, Logger: testkit.Quiet,
	})
	testkit.OK(c.t, err)
	c.t.Cleanup(a.Close)
	c.agents = append(c.agents, a)
	synctest.Wait()
}

func (c *cluster) addLeader() {
	l, err := Start(c.local.Context(c.t.Context()), Config{Name: "l" + strconv.Itoa(len(c.leaders)), Policy: c.policy, Logger: testkit.Quiet})
	testkit.OK(c.t, err)
	c.t.Cleanup(l.Close)
	c.leaders = append(c.leaders, l)
	synctest.Wait()
}

func (c *cluster) api(leader int) apiv1.LeaderClient {
	conn, err := transport.NewClient(c.local.Network.Dial, c.leaders[leader].Address())
	testkit.OK(c.t, err)
	c.t.Cleanup(func() { _ = conn.Close() })
	return apiv1.NewLeaderClient(conn)
}

func (c *cluster) agentAPI(agent int) apiv1.AgentClient {
	conn, err := transport.NewClient(c.local.Network.Dial, c.agents[agent].Address())
	testkit.OK(c.t, err)
	c.t.Cleanup(func() { _ = conn.Close() })
	return apiv1.NewAgentClient(conn)
}

func (c *cluster) admit(leader int, q Query) *Ticket {
	c.t.Helper()
	ticket, err := c.leaders[leader].Admit(c.t.Context(), q)
	testkit.OK(c.t, err)
	return ticket
}

// waiter is an Admit in progress.
type waiter struct {
	done   chan struct{}
	ticket *Ticket
	err    error
}

// enqueue returns once the query runs or waits.
func (c *cluster) enqueue(ctx context.Context, leader int, q Query) *waiter {
	w := &waiter{done: make(chan struct{})}
	go func() {
		defer close(w.done)
		w.ticket, w.err = c.leaders[leader].Admit(ctx, q)
	}()
	synctest.Wait()
	return w
}

func (w *waiter) answered() bool {
	synctest.Wait()
	select {
	case <-w.done:
		return true
	default:
		return false
	}
}

// metric returns the sum of a counter or gauge over its labels.
func metric(t *testing.T, of interface{ Metrics() prometheus.Gatherer }, name string) (sum float64) {
	t.Helper()
	families, err := of.Metrics().Gather()
	testkit.OK(t, err)
	for _, family := range families {
		if family.GetName() == name {
			for _, m := range family.GetMetric() {
				sum += m.GetGauge().GetValue() + m.GetCounter().GetValue()
			}
			return sum
		}
	}
	t.Fatalf("no metric %s", name)
	return 0
}

// wantSlots checks the slots in use, as the agents and the arbiter count them.
func (c *cluster) wantSlots(want int) {
	c.t.Helper()
	synctest.Wait()
	onAgents := 0.0
	for _, a := range c.agents {
		onAgents += metric(c.t, a, "slotd_agent_slots_used")
	}
	status, err := c.api(len(c.leaders)-1).GetStatus(c.t.Context(), &apiv1.GetStatusRequest{})
	testkit.OK(c.t, err)
	testkit.Equal(c.t, "the slots on the agents and at the arbiter", [2]int{int(onAgents), int(status.GetSlotsUsed())}, [2]int{want, want})
}

// pass moves the fake clock on.
func pass(d time.Duration) {
	time.Sleep(d)
	synctest.Wait()
}
