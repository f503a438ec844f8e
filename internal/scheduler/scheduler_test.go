package scheduler

import (
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
)

func (c *cluster) wantRunning(n int) {
	c.t.Helper()
	if len(c.running) != n {
		c.t.Fatalf("%d queries run, want %d", len(c.running), n)
	}
}

func (c *cluster) wantWaiting(id, reason string) Wait {
	c.t.Helper()
	wait, ok := c.Explain(c.now, id)
	if !ok || !strings.Contains(wait.Reason, reason) {
		c.t.Fatalf("%s: waiting %v because %q, want %q", id, ok, wait.Reason, reason)
	}
	return wait
}

func TestClassification(t *testing.T) {
	tenNodes := NewRouter(testkit.WorkGroups(t), nil, slices.Repeat([]float64{16}, 10))
	noNodes := NewRouter(testkit.WorkGroups(t), nil, nil)
	fractional := NewRouter(testkit.WorkGroups(t, "SHORT_MAX_PERCENT=1"), nil, []float64{0.7, 0.1, 0.7})
	for _, c := range []struct {
		by             *Router
		workload, kind string
		scan           int64
		want           string
	}{
		{tenNodes, "", "", 100 << 30, "short"},
		{tenNodes, "", "", 2 << 40, "long"},
		{tenNodes, "", "", 1280 << 30, "short"},
		{tenNodes, "", "", 1280<<30 + 1, "long"},
		{tenNodes, "", "alert", 2 << 40, "background"},
		{tenNodes, "", "report", 0, "background"},
		{tenNodes, "", "derived_stream", 0, "background"},
		{tenNodes, "", "dashboard", 0, "short"},
		{tenNodes, "short", "alert", 2 << 40, "short"},
		{tenNodes, "all", "", 0, ""},
		{tenNodes, "shrot", "", 0, "short"},
		{noNodes, "", "", 10 << 30, "short"},
		{noNodes, "", "", 10<<30 + 1, "long"},
		{fractional, "", "", 15 << 30, "short"},
		{fractional, "", "", 15<<30 + 1, "long"},
	} {
		if got := classify(c.by, Request{Workload: c.workload, Kind: c.kind, ScanBytes: c.scan}); got != c.want {
			t.Errorf("%q %q %d: got %q, want %q", c.workload, c.kind, c.scan, got, c.want)
		}
	}
}

// classify returns "" for a refusal.
func classify(r *Router, q Request) string {
	if w, _, refusal := r.Classify(q); refusal == nil {
		return w.Name
	}
	return ""
}

func TestUnknownWorkloadsAndPins(t *testing.T) {
	const tree = "CREATE WORKLOAD all; CREATE WORKLOAD a IN all; CREATE WORKLOAD b IN all;"
	const withDefault, strict = "CREATE WORKLOAD default IN all;", "SET throw_on_unknown_workload = 1;"
	const pins = "PIN USER ana TO WORKLOAD a; PIN USER ana IN ORG acme TO WORKLOAD b"
	for _, c := range []struct {
		sql string
		Request
		want string
	}{
		{"CLEAR POLICY", Request{Workload: "x"}, "default"},
		{tree, Request{Workload: "x"}, "all"},
		{tree, Request{}, "all"},
		{tree, Request{Workload: "all"}, ""},
		{tree + withDefault, Request{Workload: "x"}, "default"},
		{tree + withDefault + strict, Request{Workload: "x"}, ""},
		{tree + withDefault + strict, Request{}, "default"},
		{tree + strict, Request{}, ""},
		{tree + strict + pins, Request{Workload: "x", Org: "globex", User: "ana"}, "a"},
		{tree + pins, Request{Workload: "a", Org: "acme", User: "ana"}, "b"},
	} {
		if got := classify(NewRouter(testkit.FromSQL(t, c.sql), nil, nil), c.Request); got != c.want {
			t.Errorf("%+v under %s: got %q, want %q", c.Request, c.sql, got, c.want)
		}
	}
}

func TestConcurrencyGrowsWithTheCluster(t *testing.T) {
	for workload, want := range map[string][2]int{"short": {42, 85}, "long": {10, 21}} {
		c := newCluster(t, 10, testkit.SlotsOn...)
		c.flood(400, Query{Workload: workload})
		c.wantRunning(want[0])
		c.SetNodes(nodesOf(20, 16))
		c.settle()
		c.wantRunning(want[1])

		// A budget that shrinks evicts nothing, and admits nothing until it has room.
		c.SetNodes(nodesOf(10, 16))
		for range want[1] - want[0] {
			c.finishOldest()
		}
		c.wantRunning(want[0])
	}
}

func TestBudgetIsExact(t *testing.T) {
	c := newCluster(t, 0, "MAX_NODES_PER_QUERY=1", "SHORT_MAX_PERCENT=0.29")
	c.SetNodes(nodesOf(1, 100))
	c.flood(40, Query{Workload: "short"})
	c.wantRunning(29)
}

func TestOwnCapIsPassedAndSharedCapacityIsNot(t *testing.T) {
	c := newCluster(t, 2, "SHORT_MAX_CONCURRENCY=8", "ORG_SHORT_MAX_CONCURRENCY=6")
	ana, bo := Query{Workload: "short", Org: "acme", User: "ana"}, Query{Workload: "short", Org: "acme", User: "bo"}
	c.flood(4, ana)
	fifth := c.submit(ana)
	c.wantWaiting(fifth, `user "ana" is at its limit in short: 4 of 4`)
	c.flood(2, bo)
	c.wantWaiting(c.submit(bo), `organization "acme" is at its limit in short: 6 of 6`)
	c.flood(2, Query{Workload: "short", Org: "globex", User: "ana"})
	c.wantRunning(8)
	last := c.submit(Query{Workload: "short"})
	if wait := c.wantWaiting(last, "concurrency limit: 8 of 8"); wait.Position != 3 || wait.Estimate != 0 {
		t.Errorf("got %+v", wait)
	}

	c.now = c.now.Add(8 * time.Second)
	c.finishOldest()
	if !c.isRunning(fifth) {
		t.Error("the oldest waiter did not get the freed place")
	}
	if wait := c.wantWaiting(last, "8 of 8"); wait.Position != 2 || wait.Estimate != 2*time.Second {
		t.Errorf("got %+v", wait)
	}
}

func TestBackgroundHasOnlyAGlobalLimit(t *testing.T) {
	c := newCluster(t, 0)
	c.flood(12, Query{Workload: "background", Org: "acme", User: "ana"})
	c.wantRunning(10)
}

func TestSelection(t *testing.T) {
	distinct := func(vars ...string) (sets, size int) {
		c, seen := newCluster(t, 10, vars...), map[string]bool{}
		c.flood(8, Query{Workload: "short", Org: "acme"})
		for _, g := range c.running {
			seen[strings.Join(g.nodes(), ",")] = true
		}
		return len(seen), len(c.running[0].nodes())
	}
	for strategy, want := range map[string][2]int{"all": {1, 10}, "org": {1, 3}, "stream": {8, 3}} {
		if sets, size := distinct("MAX_NODES_PER_QUERY=3", "NODE_SELECTION_STRATEGY="+strategy); [2]int{sets, size} != want {
			t.Errorf("%s: %d sets of %d nodes, want %v", strategy, sets, size, want)
		}
	}
	if _, size := distinct("MAX_NODES_PER_QUERY=30", "NODE_SELECTION_STRATEGY=org"); size != 10 {
		t.Errorf("with fewer nodes than the maximum a query got %d of 10", size)
	}
	if _, size := distinct("NODE_SELECTION_STRATEGY=org"); size != 10 {
		t.Errorf("with slots off a query got %d of 10 nodes", size)
	}
}

func TestRoleGroups(t *testing.T) {
	c := newCluster(t, 0, "MAX_NODES_PER_QUERY=1")
	c.SetNodes([]Node{{"bg", 10, policy.RoleBackground, nil}, {"both", 10, policy.RoleBoth, nil}, {"fg", 20, policy.RoleInteractive, nil}})
	for _, use := range c.Workloads(c.now) {
		if want := map[string]int{"all": 40, "short": 24, "long": 12, "background": 14}[use.Settings.Name]; use.SlotLimit != want {
			t.Errorf("%s has a budget of %d, want %d", use.Settings.Name, use.SlotLimit, want)
		}
	}
	c.submit(Query{Workload: "short"})
	c.submit(Query{Workload: "background"})
	if got := slices.Concat(c.running[0].nodes(), c.running[1].nodes()); !slices.Equal(got, []string{"both", "fg", "bg", "both"}) {
		t.Errorf("got %v", got)
	}
}

func TestWhatCannotFit(t *testing.T) {
	c := newCluster(t, 0, testkit.SlotsOn...)
	waiter := c.submit(Query{Workload: "long"})
	c.wantWaiting(waiter, "no node")
	for slots, want := range map[int]string{1: "the largest of its 3 nodes has 1", 2: "needs 6 slots (2 on each of 3 nodes), but the whole budget of long is 2"} {
		c.SetNodes(nodesOf(3, slots))
		c.settle()
		c.wantWaiting(waiter, want)
		testkit.Equal(t, "a new query's refusal", c.refused[c.submit(Query{Workload: "long"})], CodeNeverFits)
	}
	c.SetNodes([]Node{{Name: "big", Slots: 16}, {Name: "tiny", Slots: 1}})
	c.settle()
	if c.wantRunning(1); !slices.Equal(c.running[0].nodes(), []string{"big"}) {
		t.Errorf("it runs on %v", c.running[0].nodes())
	}
}

func TestFullNodeHoldsOnlyItsOwnWaiters(t *testing.T) {
	c := newCluster(t, 2, "MAX_NODES_PER_QUERY=1", "NODE_SELECTION_STRATEGY=stream")
	hot := Query{Workload: "short", Stream: c.streamOn("short", "n0")}
	for range 16 {
		c.submit(hot)
	}
	c.wantWaiting(c.submit(hot), "node n0 is full: 16 of 16")
	if !c.isRunning(c.submit(Query{Workload: "short", Stream: c.streamOn("short", "n1")})) {
		t.Error("a query for an idle node waits behind one for a full node")
	}
}

func TestWideQueriesDoNotStarve(t *testing.T) {
	c := newCluster(t, 1, "MAX_NODES_PER_QUERY=1", "SHORT_MAX_PERCENT=1", "LONG_MAX_PERCENT=1", "LONG_PER_NODE_SLOTS=4")
	c.flood(16, Query{Workload: "short"})
	first, second := c.submit(Query{Workload: "long"}), c.submit(Query{Workload: "long"})
	c.flood(100, Query{Workload: "short"})
	// The two workloads take turns, and a turn of long's takes four freed slots.
	for wide, releases := range []int{4, 5} {
		id := []string{first, second}[wide]
		for range releases {
			c.wantWaiting(id, "node n0 is full")
			c.finishOldest()
		}
		testkit.Equal(t, id+" runs", c.isRunning(id), true)
	}
}

func TestLimitsOfAParentBindItsChildren(t *testing.T) {
	p := testkit.WorkGroups(t, "MAX_NODES_PER_QUERY=1", "SHORT_MAX_PERCENT=1")
	p.Workloads[0].MaxSlotShare, p.Workloads[0].MaxConcurrentQueriesPerUser = 0.25, 1
	c := newCluster(t, 1)
	c.SetPolicy(p)
	c.submit(Query{Workload: "short", User: "ana"})
	c.wantWaiting(c.submit(Query{Workload: "background", User: "ana"}), `user "ana" is at its limit in all`)
	c.flood(2, Query{Workload: "short"})
	c.wantWaiting(c.submit(Query{Workload: "long"}), "all has used its slot budget: 3 of 4")
	c.wantWaiting(c.submit(Query{Workload: "short"}), "whose turn is earlier")
}

func TestPolicyChangeKeepsTickets(t *testing.T) {
	c := newCluster(t, 1, "SHORT_MAX_CONCURRENCY=1", "LONG_MAX_CONCURRENCY=1")
	c.flood(3, Query{Workload: "short"})
	c.flood(2, Query{Workload: "long"})
	dropped := c.SetPolicy(&policy.Policy{Workloads: []policy.Workload{{Name: "all", MaxConcurrentQueries: 3}, {Name: "short", Parent: "all"}}})
	c.settle()
	if len(dropped) != 1 || dropped[0].ID != "q5" || !c.isRunning("q2") {
		t.Errorf("dropped %v, running %v", dropped, c.running)
	}
	c.wantWaiting("q3", "all is at its concurrency limit: 3 of 3")
}

func TestACappedOrganizationIsSetAsideInOneStep(t *testing.T) {
	d, c := newDice(1), sqlCluster(t, `CREATE WORKLOAD all SETTINGS queue_order = 'fair', node_selection = 'stream', max_nodes_per_query = 1,
		max_concurrent_queries_per_org = 5`, "*:2", "*:2", "*:2", "*:2")
	c.flood(2000, Query{Workload: "all", Org: "a"})
	c.flood(2000, Query{Workload: "all", Org: "b"})
	c.examined = 0
	for range 1000 {
		c.finish(oneOf(d, c.running...).ID)
	}
	if c.examined > 20*1000 {
		t.Errorf("1,000 releases looked at %d lines", c.examined)
	}
}

func TestDecisionsDoNotWalkTheQueue(t *testing.T) {
	for name, query := range map[string]func(i int) Query{
		"one user, many streams":     func(i int) Query { return Query{Org: "o", User: "u", Stream: uint64(i)} },
		"one stream, many users":     func(i int) Query { return Query{Org: strconv.Itoa(i), User: "u"} },
		"capped users, hot node":     func(i int) Query { return Query{Org: strconv.Itoa(i % 5), User: "u"} },
		"actors of one organization": func(i int) Query { return Query{Actor: []string{strconv.Itoa(i)}, Stream: uint64(i % 7)} },
		"all different":              func(i int) Query { return Query{Org: strconv.Itoa(i / 10), User: "u", Stream: uint64(i)} },
	} {
		cost := func(waiters int, order policy.QueueOrder) int {
			c, p := newCluster(t, 10), testkit.WorkGroups(t, testkit.SlotsOn...)
			p.Workloads[0].QueueOrder = order
			c.SetPolicy(p)
			for i := range waiters {
				q := query(i)
				q.Workload = "short"
				c.submit(q)
			}
			c.examined = 0
			for range 200 {
				c.finishOldest()
			}
			return c.examined
		}
		for _, order := range []policy.QueueOrder{policy.OrderFIFO, policy.OrderFair} {
			if few, many := cost(400, order), cost(10_000, order); many > 2*few {
				t.Errorf("%s, %s: 200 releases looked at %d lines with 400 waiting, and %d with 10,000", name, order, few, many)
			}
		}
	}
}
