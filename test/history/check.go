// Package history loads a cluster, records what its callers were allowed to do,
// and checks that against the limits. The check uses none of slotd's code and
// none of its reports, so a mistake in slotd's counting cannot hide itself.
package history

import (
	"cmp"
	"fmt"
	"slices"
	"time"
)

// Run is a time in which a caller believed that it held a ticket. All times are
// from the one clock of the process that has the callers.
type Run struct {
	Ticket, User string
	// Slots is by node.
	Slots    map[string]int
	From, To time.Time
	// Lost is why it ended before its caller was done, or nil.
	Lost error
}

// Limits are what the cluster was set up with. Each must be above 0.
type Limits struct {
	Running, RunningPerUser int
	// NodeSlots is by node, and has all nodes.
	NodeSlots map[string]int
	// MinNodes is the fewest nodes that a whole placement has.
	MinNodes int
}

// Check returns the first limit that was passed. It also returns the most queries
// that ran at once: a history that stayed below the limit proves little.
func Check(runs []Run, limits Limits) (peak int, _ error) {
	type edge struct {
		at   time.Time
		sign int
		run  Run
	}
	var edges []edge
	seen := map[string]bool{}
	for _, r := range runs {
		if seen[r.Ticket] {
			return 0, fmt.Errorf("ticket %s was given out twice", r.Ticket)
		}
		if seen[r.Ticket] = true; len(r.Slots) < limits.MinNodes {
			return 0, fmt.Errorf("ticket %s ran on %d nodes, and needs %d", r.Ticket, len(r.Slots), limits.MinNodes)
		}
		edges = append(edges, edge{r.From, 1, r}, edge{r.To, -1, r})
	}
	slices.SortFunc(edges, func(a, b edge) int { return cmp.Or(a.at.Compare(b.at), a.sign-b.sign) })
	running, byUser, byNode := 0, map[string]int{}, map[string]int{}
	for _, e := range edges {
		passed := func(what string, used, limit int) error {
			return fmt.Errorf("at %s ticket %s took %s to %d, past %d", e.at.Format(time.StampMicro), e.run.Ticket, what, used, limit)
		}
		if running += e.sign; running > limits.Running {
			return running, passed("the running queries", running, limits.Running)
		}
		if byUser[e.run.User] += e.sign; byUser[e.run.User] > limits.RunningPerUser {
			return peak, passed("the queries of "+e.run.User, byUser[e.run.User], limits.RunningPerUser)
		}
		for node, slots := range e.run.Slots {
			if byNode[node] += e.sign * slots; byNode[node] > limits.NodeSlots[node] {
				return peak, passed("the slots of "+node, byNode[node], limits.NodeSlots[node])
			}
		}
		peak = max(peak, running)
	}
	return peak, nil
}
