package scheduler

import (
	"fmt"
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/reservation"
)

// cluster drives a scheduler as an arbiter would.
type cluster struct {
	*Scheduler
	t       testing.TB
	now     time.Time
	seq     uint64
	running []Grant           // in the order granted
	refused map[string]string // codes by ID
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
	c := &cluster{Scheduler: New(testkit.WorkGroups(t, vars...)), t: t, now: time.Unix(0, 0), refused: map[string]string{}}
	c.SetNodes(nodesOf(nodes, 16))
	return c
}

func (c *cluster) enqueue(q Query) Query {
	c.seq++
	q.ID, q.Order = "q"+strconv.FormatUint(c.seq, 10), Order{1, c.seq}
	if refusal := c.Enqueue(q); refusal != nil {
		c.refused[q.ID] = refusal.Code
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
	for d, ok := c.Next(c.now); ok; d, ok = c.Next(c.now) {
		if d.Refusal != nil {
			c.refused[d.ID] = d.Refusal.Code
		} else {
			c.running = append(c.running, d.Grant)
		}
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
		leaf := c.leaf(workload)
		seats, _ := (&line{lineKey: lineKey{placement: key}, leaf: leaf, need: leaf.needOf("")}).seats()
		if slices.Equal(slices.Sorted(slices.Values(Grant{Seats: seats}.nodes())), nodes) {
			return key
		}
	}
	c.t.Fatalf("no stream goes to %v", nodes)
	return 0
}

func (g Grant) nodes() (names []string) {
	for _, seat := range g.Seats {
		names = append(names, seat.Node)
	}
	return names
}

// sqlCluster has a node for each lane spec.
func sqlCluster(t testing.TB, sql string, lanes ...string) *cluster {
	t.Helper()
	c := newCluster(t, 0)
	c.SetPolicy(testkit.FromSQL(t, sql))
	nodes := nodesOf(len(lanes), 0)
	for i, spec := range lanes {
		var err error
		nodes[i].Lanes, _, err = reservation.ParseLanes(spec)
		testkit.OK(t, err)
		for _, lane := range nodes[i].Lanes {
			nodes[i].Slots += lane.Slots
		}
	}
	c.SetNodes(nodes)
	return c
}

// turns ends the oldest running query n times, and returns what starts in its place.
func (c *cluster) turns(n int) (started []Grant) {
	for range n {
		before := len(c.running)
		c.finishOldest()
		started = append(started, c.running[before-1:]...)
	}
	return started
}

func countBy(grants []Grant, key func(Grant) string) string {
	counts := map[string]int{}
	for _, g := range grants {
		counts[key(g)]++
	}
	return fmt.Sprint(counts)
}

func byWorkload(g Grant) string { return g.Workload }
func byOrg(g Grant) string      { return g.Org }
