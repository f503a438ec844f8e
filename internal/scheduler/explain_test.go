package scheduler

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
)

// fate words what has become of a query that was just submitted.
func (c *cluster) fate(id string) string {
	if i := slices.IndexFunc(c.running, func(g Grant) bool { return g.ID == id }); i >= 0 {
		return fmt.Sprint("runs on ", c.running[i].nodes())
	}
	if code := c.refused[id]; code != "" {
		return code
	}
	return "waits"
}

func (o Outlook) fate() string {
	switch {
	case o.Runs:
		return fmt.Sprint("runs on ", o.Nodes)
	case o.Refusal != nil:
		return o.Refusal.Code
	}
	return "waits"
}

// Two clusters get the same events, and only one of them is asked questions.
func TestPreviewsComeTrueAndChangeNothing(t *testing.T) {
	fates := map[string]int{}
	for seed := range uint64(150) {
		d, asked, twin := newDice(seed), newCluster(t, 0), newCluster(t, 0)
		both := func(do func(*cluster)) { do(asked); do(twin) }
		rules, nodes := oneOf(d, d.policy(), d.tightPolicy(), d.tightPolicy()), d.nodes()
		both(func(c *cluster) { c.SetPolicy(rules); c.SetNodes(nodes) })
		preview := func(q Query) Outlook {
			q.ID, q.Order = "preview", Order{1, asked.seq + 1}
			return asked.Preview(asked.now, q)
		}
		for step := range 200 {
			where := fmt.Sprint("seed ", seed, ", step ", step)
			if preview(d.query()); d.IntN(100) < 60 {
				q := d.query()
				foretold := preview(q).fate()
				twin.submit(q)
				testkit.Equal(t, where+": the fate", asked.fate(asked.submit(q)), foretold)
				fates[foretold[:4]]++
			} else if len(asked.running) > 0 {
				id := oneOf(d, asked.running...).ID
				asked.Examine(asked.now, fmt.Sprint("q", d.Uint64N(asked.seq+1)))
				both(func(c *cluster) { c.now = c.now.Add(300 * time.Millisecond); c.finish(id) })
			}
			testkit.Equal(t, where+": the decisions", fmt.Sprint(asked.running, asked.refused), fmt.Sprint(twin.running, twin.refused))
		}
	}
	if min(fates["runs"], fates["wait"], fates["queu"], fates["user"]) < 100 {
		t.Errorf("the test exercises too little: %v", fates)
	}
}

func TestAHoldNamesItsLimitAndWhoHasIt(t *testing.T) {
	const root = "CREATE WORKLOAD all; CREATE WORKLOAD w IN all SETTINGS slots_per_node = 2, "
	for settings, want := range map[string]string{
		"max_concurrent_queries_per_user = 2": "user_limit w 2/2 needs 1: max_concurrent_queries_per_user=3 [ana:2:4]",
		"max_concurrent_queries_per_org = 3":  "org_limit w 3/3 needs 1: max_concurrent_queries_per_org=4 [ana:2:4 bo:1:2]",
		"max_concurrent_queries = 3":          "concurrency_limit w 3/3 needs 1: max_concurrent_queries=4 [ana:2:4 bo:1:2]",
		"max_slot_share = 0.75":               "slot_budget w 6/6 needs 2: max_slot_share=1 [ana:2:4 bo:1:2]",
		"max_queries_per_second = 3":          "rate_limit w 3/3 needs 1: max_queries_per_second=6 []",
	} {
		c := sqlCluster(t, root+settings, "*:8")
		var id string
		for _, user := range []string{"ana", "bo", "ana", "ana"} {
			id = c.submit(Query{Workload: "w", Org: "acme", User: user})
		}
		o, _ := c.Examine(c.now, id)
		holders := []string{}
		for _, h := range o.Holders {
			holders = append(holders, fmt.Sprintf("%s:%d:%d", h.User, h.Queries, h.Slots))
		}
		testkit.Equal(t, settings, fmt.Sprintf("%s %s %v/%v needs %v: %s=%v %v", o.Kind, o.Workload, o.Used, o.Limit, o.Needs, o.Setting, o.Enough, holders), want)
	}
}

func TestAFullNodeNamesOnlyThoseOnIt(t *testing.T) {
	c := sqlCluster(t, "CREATE WORKLOAD all SETTINGS slots_per_node = 2, max_nodes_per_query = 1, node_selection = stream", "*:2", "*:2", "*:2")
	c.submit(Query{Workload: "all", User: "elsewhere", Stream: c.streamOn("all", "n0")})
	holder := c.submit(Query{Workload: "all", User: "here", Stream: c.streamOn("all", "n1")})
	o, _ := c.Examine(c.now, c.submit(Query{Workload: "all", Stream: c.streamOn("all", "n1")}))
	testkit.Equal(t, "the hold", fmt.Sprintln(o.Kind, o.Node, o.Nodes, len(o.Holders), o.Holders[0].Oldest), fmt.Sprintln(HeldByNode, "n1 [n1] 1", holder))
}
