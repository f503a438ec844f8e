package e2e

import (
	"fmt"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

// fill queues queries on streams of their own, and ends them after checking how
// many run.
func (c *cluster) fill(workload string, queries, wantRunning, wantLimit int) {
	c.t.Helper()
	var ids []string
	for i := range queries {
		r, err := c.leaders[i%len(c.leaders)].try("POST", "/v1/tickets", fmt.Sprintf(`{"async":true,"lease":"10m","workload":%q,"stream":"s%d"}`, workload, i))
		testkit.OK(c.t, err)
		ids = append(ids, parse[ticket](c.t, r.body).ID)
	}
	c.awaitCounts(workload, wantRunning, queries-wantRunning)
	c.awaitStatus(func(s status) error { return testkit.Same("the budget", s.workload(workload).SlotLimit, wantLimit) })
	testkit.Eventually(c.t, func() error {
		running := parse[struct{ Tickets []ticket }](c.t, c.via.call(200, "GET", "/v1/tickets?state=running", "").body)
		return testkit.Same("the tickets that have started", len(running.Tickets), wantRunning)
	})
	for i := range ids {
		c.via.release(ids[len(ids)-1-i])
	}
	c.awaitIdle()
}

func TestWorkedExamplesOnTenAndTwentyNodes(t *testing.T) {
	c := newCluster(t, 2, 10, testkit.SlotsOn...)
	c.awaitStatus(func(s status) error { return testkit.Same("the slots of ten nodes", s.SlotsTotal, 10*16) })

	for scan, want := range map[int64]string{100 << 30: "short", 2 << 40: "long", 1280 << 30: "short", 1280<<30 + 1: "long"} {
		got := c.leaders[0].submit(201, fmt.Sprintf(`"scan_bytes": %d`, scan))
		testkit.Equal(t, fmt.Sprint("the workload of ", scan), got.Workload, want)
		testkit.Equal(t, "its nodes", len(got.Nodes), 3)
		testkit.Equal(t, "its slots on each", got.Nodes[0].Slots, map[string]int{"short": 1, "long": 2}[want])
		c.via.release(got.ID)
	}

	const ana = `"org": "acme", "user": "ana"`
	var anas []ticket
	for i := range 4 {
		anas = append(anas, c.leaders[i%2].submit(201, ana))
	}
	fifth := c.via.submit(202, ana)
	testkit.Contains(t, fifth.Reason, `user "ana"`, "4 of 4")
	c.via.release(c.via.submit(201, `"org": "acme", "user": "bo"`).ID)
	for _, earlier := range anas {
		c.via.release(earlier.ID)
		testkit.Equal(t, "the fifth's state", c.via.get(fifth.ID, "?wait=30s").State, "running")
	}
	c.via.release(fifth.ID)

	c.fill("short", 70, 42, 128)
	c.fill("long", 25, 10, 64)
	c.addAgents(10, "--cpu", "16", "--memory", "64GiB")
	c.fill("short", 120, 85, 256)
	c.fill("long", 40, 21, 128)
}

func TestEachOfFiveLongQueriesGetsItsPartOfTheMemory(t *testing.T) {
	c := newCluster(t, 2, 0)
	c.addAgents(1, "--cpu", "4", "--memory", "10GB")
	first := c.leaders[0].submit(201, `"workload": "long"`)
	testkit.Equal(t, "the memory of one alone", first.Nodes[0].MemoryBytes, 2e9)
	for range 4 {
		c.via.submit(201, `"workload": "long"`)
	}
	testkit.Contains(t, c.via.submit(202, `"workload": "long"`).Reason, "5 of 5")
	testkit.Eventually(t, func() error {
		return testkit.Same("the memory of one of five", c.via.get(first.ID, "").Nodes[0].MemoryBytes, 0.4e9)
	})
	testkit.Contains(t, c.agents[0].call(200, "GET", "/v1/reservations/"+first.ID, "").body, `"memory_bytes":400000000`)
}

func TestRoleGroups(t *testing.T) {
	c := newCluster(t, 1, 0, testkit.SlotsOn...)
	c.addAgents(1, "--slots", "10", "--memory", "10GB", "--role-group", "interactive")
	c.addAgents(1, "--slots", "10", "--memory", "10GB", "--role-group", "background")
	search, alert := c.via.submit(201, ""), c.via.submit(201, `"kind": "alert"`)
	testkit.Equal(t, "the placement", fmt.Sprint(search.Nodes, alert.Nodes), "[{n0 1 4000000000}] [{n1 1 5000000000}]")
	c.awaitStatus(func(s status) error {
		return testkit.Same("background's budget", s.workload("background").SlotLimit, 10)
	})
}
