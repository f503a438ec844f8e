package scheduler

import (
	"strconv"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

const onThreeNodes = "CREATE WORKLOAD all SETTINGS max_nodes_per_query = 3, node_selection = 'stream'"

func TestFullNodesDoNotMakeADecisionCostTheQueue(t *testing.T) {
	examined := func(waiters int) int {
		c := newCluster(t, 10)
		c.SetPolicy(testkit.FromSQL(t, onThreeNodes))
		c.flood(waiters, Query{Workload: "all"})
		c.examined = 0
		c.turns(200)
		testkit.Equal(t, "nine slots in ten are used", c.root.slotsUsed > 144, true)
		return c.examined
	}
	if few, many := examined(1000), examined(20_000); many > few*3/2 {
		t.Errorf("%d lines were looked at with 20,000 waiters, and %d with 1,000", many, few)
	}
}

func TestAWaiterBehindManyThatDoNotFitStartsWithoutAnotherRelease(t *testing.T) {
	c := sqlCluster(t, "CREATE WORKLOAD all SETTINGS max_nodes_per_query = 2, node_selection = 'stream'", "*:2", "*:2", "*:2", "*:2")
	on := func(user string, nodes ...string) string {
		return c.submit(Query{Workload: "all", User: user, Stream: c.streamOn("all", nodes...)})
	}
	holders := []string{on("", "n0", "n3"), on("", "n0", "n3")}
	for user := range 10 * maxMisses { // They wait for n0, and by the time it is free, for n1.
		on(strconv.Itoa(user), "n0", "n1")
	}
	for i := range 2 {
		c.Restore(Grant{Query: Query{ID: "r" + strconv.Itoa(i), Workload: "all"}, Seats: []Seat{{Node: "n1"}}, SlotsPerNode: 1})
	}
	last := on("", "n0", "n2")
	for _, id := range holders {
		c.finish(id)
	}
	wait, _ := c.Explain(c.now, last)
	testkit.Contains(t, wait.Reason, "its nodes have room")
	for rests := 0; !c.isRunning(last); rests++ {
		testkit.Equal(t, "it is worth waiting", rests <= 10 && c.WakeAt().After(c.now), true)
		c.now = c.WakeAt()
		c.settle()
	}
}
