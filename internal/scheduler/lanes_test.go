package scheduler

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

const queues = `CREATE WORKLOAD all SETTINGS node_selection = 'any';
	CREATE WORKLOAD default IN all; CREATE WORKLOAD fast_lane IN all; CREATE WORKLOAD manual IN all;`

func TestWhatALaneServes(t *testing.T) {
	for lane, want := range map[string]string{
		"fast_lane": "f1 f2", "manual>*": "m1 d1 f1 f2 d2", "*": "d1 f1 m1 f2 d2", "manual>fast_lane": "m1 f1 f2",
	} {
		c := sqlCluster(t, queues, lane+":1")
		c.submit(Query{Workload: "fast_lane"})
		names := map[string]string{}
		for _, name := range strings.Fields("d1 f1 m1 f2 d2") {
			names[c.submit(Query{Workload: map[byte]string{'d': "default", 'f': "fast_lane", 'm': "manual"}[name[0]]})] = name
		}
		var got []string
		for len(c.running) > 0 {
			for _, g := range c.turns(1) {
				got = append(got, names[g.ID])
			}
		}
		testkit.Equal(t, "what "+lane+" serves", strings.Join(got, " "), want)
	}
}

func TestDedicatedSlotsStayFreeAndOthersSteal(t *testing.T) {
	c := sqlCluster(t, queues, "manual>*:4 fast_lane:1")
	first := c.submit(Query{Workload: "fast_lane"})
	testkit.Equal(t, "its lane", c.running[0].Seats[0].Lane, 1)
	c.flood(2, Query{Workload: "fast_lane"})
	c.wantRunning(3)
	c.finish(first)
	c.flood(100, Query{Workload: "default"})
	c.flood(100, Query{Workload: "manual"})
	c.wantWaiting("q50", "lane manual>*:4 of node n0 is full: 4 of 4")
	c.turns(20)
	c.wantRunning(4)
	testkit.Equal(t, "a fast query runs at once", c.isRunning(c.submit(Query{Workload: "fast_lane"})), true)
}

func TestAnyBindsToWhicheverLaneFreesFirst(t *testing.T) {
	c := sqlCluster(t, queues, "*:1", "fast_lane:1", "*:1")
	c.flood(3, Query{Workload: "fast_lane"})
	testkit.Equal(t, "the first node taken", c.running[0].nodes()[0], "n1")
	waiter := c.submit(Query{Workload: "fast_lane"})
	c.wantWaiting(waiter, "too few of its 3 nodes have room")
	freed := c.running[2]
	c.finish(freed.ID)
	testkit.Equal(t, "its node", c.running[2].nodes()[0], freed.nodes()[0])
}

func TestShards(t *testing.T) {
	for _, selection := range []string{"'any'", "'stream', max_nodes_per_query = 1", "'all'"} {
		c := sqlCluster(t, "CREATE WORKLOAD all SETTINGS queue_order = 'fair', max_nodes_per_org = 2, max_nodes_per_org = 3 FOR ORG 'big', node_selection = "+selection,
			slices.Repeat([]string{"*:2"}, 8)...)
		used := map[string]map[string]bool{}
		for _, org := range []string{"a", "b", "c", "big"} {
			used[org] = map[string]bool{}
			for c.flood(40, Query{Workload: "all", Org: org}); len(c.running) > 0; c.finishOldest() {
				for _, node := range c.running[0].nodes() {
					used[org][node] = true
				}
			}
		}
		testkit.Equal(t, "the shards' sizes under "+selection, fmt.Sprint(len(used["a"]), len(used["b"]), len(used["c"]), len(used["big"])), "2 2 2 3")
		testkit.Equal(t, "all have one shard", fmt.Sprint(used["a"]) == fmt.Sprint(used["b"]) && fmt.Sprint(used["b"]) == fmt.Sprint(used["c"]), false)
	}
}

// Kueue 8309: strict FIFO blocks unrelated work, and relaxed FIFO starves wide jobs.
func TestAWideQueryKeepsItsSlotsAndOthersUseTheRest(t *testing.T) {
	c := sqlCluster(t, `CREATE WORKLOAD all SETTINGS node_selection = 'stream';
		CREATE WORKLOAD narrow IN all SETTINGS max_nodes_per_query = 1; CREATE WORKLOAD wide IN all SETTINGS max_nodes_per_query = 2`, "*:1", "*:1", "*:1")
	on := func(node string) Query { return Query{Workload: "narrow", Stream: c.streamOn("narrow", node)} }
	first, second := c.submit(on("n0")), c.submit(on("n1"))
	wide := c.submit(Query{Workload: "wide", Stream: c.streamOn("wide", "n0", "n1")})
	for range 5 {
		c.submit(on("n0"))
		c.submit(on("n1"))
	}
	testkit.Equal(t, "unrelated work runs", c.isRunning(c.submit(on("n2"))), true)
	c.finish(second)
	c.wantRunning(2)
	c.wantWaiting("q5", "0 of 1 slots held, 1 more kept")
	c.finish(first)
	testkit.Equal(t, "the wide query runs", c.isRunning(wide), true)
}

func TestBypassOverdrawsNodesButNoLimit(t *testing.T) {
	const sql = "CREATE WORKLOAD all SETTINGS max_concurrent_queries = 1, node_selection = 'any' CREATE WORKLOAD rule IN all SETTINGS bypass = true CREATE WORKLOAD a IN all"
	c := sqlCluster(t, sql, "*:2")
	router := NewRouter(testkit.FromSQL(t, sql), c.online, nil)
	for _, id := range []string{"r1", "r2", "r3"} {
		q := Query{ID: id, Workload: "rule"}
		c.Restore(Grant{Query: q, Seats: router.Place(q), SlotsPerNode: 1, Bypass: true})
	}
	waiter := c.submit(Query{Workload: "a"})
	c.wantWaiting(waiter, "3 of 2 slots held")
	c.finish("r1")
	c.finish("r2")
	testkit.Equal(t, "it runs beside the third", c.isRunning(waiter), true)
}

func TestAClaimKeepsItsPlaceUnderItsCapAndOutlastsChanges(t *testing.T) {
	for _, limit := range []string{"max_concurrent_queries_per_user", "max_concurrent_queries"} {
		sql := `CREATE WORKLOAD all SETTINGS node_selection = 'stream', max_nodes_per_query = 1;
			CREATE WORKLOAD narrow IN all; CREATE WORKLOAD wide IN all SETTINGS slots_per_node = 2, ` + limit + " = 1"
		c := sqlCluster(t, sql, "*:2", "*:2")
		for range 6 {
			c.submit(Query{Workload: "narrow", Stream: c.streamOn("narrow", "n0")})
		}
		wide := c.submit(Query{Workload: "wide", User: "ana", Stream: c.streamOn("wide", "n0")})
		for c.claims == 0 {
			c.finishOldest()
		}
		c.wantWaiting(c.submit(Query{Workload: "wide", User: "ana", Stream: c.streamOn("wide", "n1")}), "0 of 1 queries running, and 1 about to")
		c.SetNodes(c.online)
		c.SetPolicy(testkit.FromSQL(t, sql))
		c.finishOldest()
		testkit.Equal(t, "the wide query runs", c.isRunning(wide), true)
	}
}
