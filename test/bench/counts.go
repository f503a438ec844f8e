package main

import (
	"strconv"
	"sync/atomic"

	"github.com/slotd/slotd/hashring"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// counting is what the baselines share: slotd's choice of nodes, and its limits.
type counting struct {
	limits
	ring   *hashring.Ring
	issued atomic.Int64
}

func newCounting(l limits) *counting {
	members := make([]hashring.Node, nodes)
	for i := range members {
		members[i] = hashring.Node{Name: nodeName(i), Weight: l.node}
	}
	return &counting{limits: l, ring: hashring.New(members)}
}

func (c *counting) newID() string { return strconv.FormatInt(c.issued.Add(1), 10) }

func (c *counting) nodesOf(q apiv1.Query) []string {
	return c.ring.Pick(hashring.Key(q.Org, q.StreamType, q.Stream), nodesPerQuery)
}

// countsOf names the six counts that a query is in, and gives their limits.
func (c *counting) countsOf(q apiv1.Query) (names []string, most []int) {
	names, most = []string{"group", "org:" + q.Org, "user:" + q.Org + ":" + q.User}, []int{c.group, c.org, c.user}
	for _, node := range c.nodesOf(q) {
		names, most = append(names, "node:"+node), append(most, c.node)
	}
	return names, most
}
