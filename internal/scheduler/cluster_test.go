package scheduler

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
)

// cluster drives a scheduler as an arbiter would.
type cluster struct {
	*Scheduler
	t       testing.TB
	now     time.Time
	seq     uint64
	running []Grant // in the order granted
}

func nodesOf(count, slots int) []Node {
	nodes := make([]Node, count)
	for i := range nodes {
		nodes[i] = Node{Name: "n" + strconv.Itoa(i), Slots: slots}
	}
	return nodes
}

// newCluster has nodes of 16 slots.
func newCluster(t testing.TB, nodes int, vars ...string) *cluster {
	t.Helper()
	c := &cluster{Scheduler: New(testkit.WorkGroups(t, vars...)), t: t}
	c.SetNodes(nodesOf(nodes, 16))
	return c
}

func (c *cluster) enqueue(q Query) Query {
	c.seq++
	q.ID, q.Order = "q"+strconv.FormatUint(c.seq, 10), Order{1, c.seq}
	if err := c.Enqueue(q); err != nil {
		c.t.Fatal(err)
	}
	return q
}

func (c *cluster) submit(q Query) string {
	id := c.enqueue(q).ID
	c.settle()
	return id
}

// flood submits n queries, each on a stream of its own.
func (c *cluster) flood(n int, q Query) {
	for range n {
		q.Stream = c.seq
		c.submit(q)
	}
}

func (c *cluster) settle() {
	for g, ok := c.Next(c.now); ok; g, ok = c.Next(c.now) {
		c.running = append(c.running, g)
	}
}

func (c *cluster) finish(id string) {
	c.running = slices.DeleteFunc(c.running, func(g Grant) bool { return g.ID == id })
	c.Remove(c.now, id)
	c.settle()
}

func (c *cluster) finishOldest() { c.finish(c.running[0].ID) }

func (c *cluster) isRunning(id string) bool {
	return slices.ContainsFunc(c.running, func(g Grant) bool { return g.ID == id })
}

// streamOn returns a stream whose queries of the workload go to exactly these nodes.
func (c *cluster) streamOn(workload string, nodes ...string) uint64 {
	for key := range uint64(10_000) {
		if slices.Equal(slices.Sorted(slices.Values(c.byName[workload].pick(key))), nodes) {
			return key
		}
	}
	c.t.Fatalf("no stream goes to %v", nodes)
	return 0
}
