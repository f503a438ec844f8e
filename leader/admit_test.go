package leader

import (
	"context"
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/querier"
)

var oneAtATime = append([]string{"SHORT_MAX_CONCURRENCY=1"}, testkit.SlotsOn...)

func TestATicketIsRenewedUntilItIsReleased(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		ticket := c.admit(1, Query{Lease: time.Second})
		work, ok := c.agents[0].Lookup(ticket.ID())
		testkit.Equal(t, "found on its node", ok, true)
		pass(time.Minute)
		testkit.OK(t, errors.Join(ticket.Context().Err(), work.Context().Err()))
		c.wantSlots(3)

		ticket.Release()
		ticket.Release()
		if ticket.Context().Err() == nil || work.Context().Err() == nil {
			t.Error("a context outlives the release")
		}
		c.wantSlots(0)
	})
}

func TestAReleaseWakesTheOldestWaiterOfAnyLeaderAtOnce(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		holder := c.admit(0, Query{})
		var waiters []*waiter
		for _, leader := range []int{1, 0, 0, 1} {
			waiters = append(waiters, c.enqueue(t.Context(), leader, Query{}))
		}
		for i, w := range waiters {
			testkit.Equal(t, "answered before the release", w.answered(), false)
			holder.Release()
			if !w.answered() || w.err != nil {
				t.Fatalf("waiter %d was not woken: %v", i, w.err)
			}
			holder = w.ticket
		}
	})
}

func TestATimeoutSaysWhatHeldTheQuery(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		c.admit(0, Query{})
		began := time.Now()
		_, err := c.leaders[1].Admit(t.Context(), Query{Timeout: 7 * time.Second})
		testkit.Fails(t, err, apiv1.CodeQueueTimeout, "7s", "short is at its concurrency limit: 1 of 1")
		testkit.Equal(t, "the wait", time.Since(began), 7*time.Second)
	})
}

func TestACallerThatLeavesHoldsNothing(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		ctx, leave := context.WithCancel(t.Context())
		running, queued := c.enqueue(ctx, 0, Query{}), c.enqueue(ctx, 1, Query{})
		testkit.Equal(t, "answered", running.answered(), true)
		leave()
		if !queued.answered() || queued.err != nil && !errors.Is(queued.err, context.Canceled) {
			t.Errorf("got %v", queued.err)
		}
		c.wantSlots(0)
	})
}

// A reservation that the arbiter knows nothing of fills one of three nodes.
func TestARefusalRollsBackAndRetriesWithBackoff(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		_, err := c.agentAPI(2).Reserve(t.Context(), &apiv1.ReserveRequest{
			Attempt: &apiv1.Attempt{Ticket: "foreign", Issuer: "test", Seq: 1}, Slots: 4, TtlMs: 10_000,
		})
		testkit.OK(t, err)
		_, err = c.leaders[0].Admit(t.Context(), Query{Timeout: time.Second})
		testkit.Fails(t, err, apiv1.CodeQueueTimeout, "node n2 refused")

		first, second := c.enqueue(t.Context(), 1, Query{User: "ana"}), c.enqueue(t.Context(), 0, Query{User: "bo"})
		var pauses []time.Duration
		for last, retries := time.Now(), 1.0; !first.answered(); pass(5 * time.Millisecond) {
			testkit.Equal(t, "slots held between attempts", metric(t, c.agents[0], "slotd_agent_slots_used"), 0)
			if now := metric(t, c.leaders[1], "slotd_leader_retries_total"); now > retries {
				pauses, last, retries = append(pauses, time.Since(last)), time.Now(), now
			}
		}
		testkit.OK(t, first.err)
		testkit.Equal(t, "the later query overtook", second.answered(), false)
		testkit.Equal(t, "the first pause", pauses[0], firstBackoff)
		for _, pause := range pauses[5:] {
			if pause < maxBackoff/2-5*time.Millisecond || pause > maxBackoff+5*time.Millisecond {
				t.Fatalf("pauses of %v", pauses)
			}
		}
	})
}

func TestLosingOneNodeEndsTheTicketOnAll(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		ticket := c.admit(1, Query{})
		work, _ := c.agents[0].Lookup(ticket.ID())
		holderWasTold := make(chan bool, 1)
		context.AfterFunc(work.Context(), func() { holderWasTold <- ticket.Context().Err() != nil })
		c.agents[2].Close()
		testkit.Equal(t, "the holder was told first", <-holderWasTold, true)
		testkit.Fails(t, context.Cause(ticket.Context()), apiv1.CodeLost, "n2")
		pass(100 * time.Millisecond) // The release may wait for one more try to reach n2.
		c.wantSlots(0)
		testkit.Equal(t, "the next query's nodes", len(c.admit(1, Query{}).Nodes()), 2)
	})
}

func TestAnotherArbiterTakesOverRunningAndWaitingQueries(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		c.addLeader()
		holder := c.admit(1, Query{})
		doomed, first, second := c.enqueue(t.Context(), 0, Query{}), c.enqueue(t.Context(), 2, Query{}), c.enqueue(t.Context(), 1, Query{})
		c.leaders[0].Close()
		pass(time.Minute)
		testkit.Equal(t, "answered", doomed.answered(), true)
		testkit.Fails(t, doomed.err, apiv1.CodeUnavailable, "l0 stopped")
		testkit.OK(t, holder.Context().Err())
		testkit.Equal(t, "admitted past the limit", first.answered() || second.answered(), false)
		holder.Release()
		testkit.Equal(t, "who runs", [2]bool{first.answered(), second.answered()}, [2]bool{true, false})
	})
}

func TestWithoutNodes(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		testkit.Equal(t, "the nodes with slots off", len(c.admit(0, Query{}).Nodes()), 0)
	})
	withCluster(t, 0, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		w := c.enqueue(t.Context(), 1, Query{})
		testkit.Equal(t, "answered with slots on", w.answered(), false)
		c.addAgent()
		testkit.Equal(t, "answered once a node has come", w.answered() && w.err == nil, true)
		_, err := c.leaders[1].Admit(t.Context(), Query{Workload: "long"})
		testkit.Fails(t, err, apiv1.CodeNeverFits, "needs 2 slots", "budget of long is 1")
	})
}

func TestHoldersWatchTheirAllowanceWithSlotsOff(t *testing.T) {
	withCluster(t, 2, nil, func(t *testing.T, c *cluster) {
		first := c.admit(0, Query{Workload: "long"})
		testkit.Equal(t, "alone", first.Nodes()[0].GetMemoryBytes(), 2*gib)
		changed := first.Changed()
		for range 4 {
			c.admit(1, Query{Workload: "long"})
		}
		<-changed
		pass(time.Second)
		testkit.Equal(t, "as one of five", first.Nodes()[1].GetMemoryBytes(), 2*gib/5)
		c.wantSlots(0)

		c.agents[0].Close()
		pass(time.Minute)
		testkit.OK(t, first.Context().Err())
	})
}

func TestTheLeaderThatStartedLastSetsThePolicy(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		c.admit(0, Query{})
		w := c.enqueue(t.Context(), 1, Query{})
		c.policy = testkit.WorkGroups(t, testkit.SlotsOn...)
		c.addLeader()
		testkit.Equal(t, "admitted under the new policy", w.answered() && w.err == nil, true)
		status, err := c.api(0).GetStatus(t.Context(), &apiv1.GetStatusRequest{})
		testkit.OK(t, err)
		testkit.Contains(t, strings.Join(status.GetWarnings(), "\n"), "policy of l0, l1 is overridden by that of l2")
	})
}

func TestBadQueriesAreRefusedAndHarmNobody(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		for want, q := range map[string]Query{
			"user is not UTF-8": {User: "\xff"}, "org has 257 bytes": {Org: strings.Repeat("x", 257)}, "scan_bytes is -1": {ScanBytes: -1},
			"lease is 1ms": {Lease: time.Millisecond}, "timeout is -1s": {Timeout: -time.Second},
			"empty level": {Actor: []string{"a", ""}}, "17 levels": {Actor: make([]string, 17)},
		} {
			_, err := c.leaders[1].Admit(t.Context(), q)
			testkit.Fails(t, err, apiv1.CodeInvalidArgument, want)
		}
		_, err := c.leaders[1].Admit(t.Context(), Query{Workload: "all"})
		testkit.Fails(t, err, apiv1.CodeUnknownWorkload, "has children", "short, long, background")
		broken := c.admit(1, Query{})
		broken.Fail(errors.New("\xff broke"))
		testkit.Contains(t, c.wantState(broken.ID(), failed).GetMessage(), "broke")
	})
}

func TestLocalModeClosesItsAgent(t *testing.T) {
	testkit.Bubble(t, func(t *testing.T) {
		rules := &policy.Policy{Workloads: []policy.Workload{{Name: "default", SlotsPerNode: 1}}}
		l, agent, err := StartLocal(t.Context(), Config{Policy: rules, Logger: testkit.Quiet}, querier.Config{Sizing: querier.Sizing{Slots: 1}})
		testkit.OK(t, err)
		ticket, err := l.Admit(t.Context(), Query{})
		testkit.OK(t, err)
		_, err = l.Admit(t.Context(), Query{Timeout: time.Second})
		testkit.Fails(t, err, apiv1.CodeQueueTimeout, "node "+agent.Name()+" is full")
		l.Close()
		testkit.Fails(t, context.Cause(ticket.Context()), apiv1.CodeLost, "stopped")
		_, err = l.Admit(t.Context(), Query{})
		testkit.Fails(t, err, apiv1.CodeUnavailable, "stopping")
	})
}
