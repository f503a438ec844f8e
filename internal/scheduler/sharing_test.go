package scheduler

import (
	"fmt"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
)

const oneAtATime = "CREATE WORKLOAD all SETTINGS max_concurrent_queries = 1;"

// backlog has one query running in the first workload, and n waiting in each.
func (c *cluster) backlog(n int, workloads ...string) {
	c.submit(Query{Workload: workloads[0]})
	for _, w := range workloads {
		c.flood(n, Query{Workload: w})
	}
}

func TestWeights(t *testing.T) {
	for want, c := range map[string]struct {
		sql       string
		workloads []string
		window    int
	}{
		"map[a:1 b:3]": {"CREATE WORKLOAD a IN all; CREATE WORKLOAD b IN all SETTINGS weight = 3", []string{"a", "b"}, 4},
		"map[a:9 b:1]": {"CREATE WORKLOAD a IN all SETTINGS weight = 9; CREATE WORKLOAD b IN all", []string{"a", "b"}, 10},
		"map[a:1 b:2]": {"CREATE WORKLOAD a IN all SETTINGS weight = 1e-30; CREATE WORKLOAD b IN all SETTINGS weight = 2e-30", []string{"a", "b"}, 3},
		"map[a:4 c:2 d:2]": {`CREATE WORKLOAD x IN all CREATE WORKLOAD a IN x CREATE WORKLOAD b IN x
			CREATE WORKLOAD y IN all CREATE WORKLOAD c IN y CREATE WORKLOAD d IN y`, []string{"a", "c", "d"}, 8},
		"map[a:2 b:1]": {"CREATE RESOURCE q (QUERY) CREATE WORKLOAD a IN all SETTINGS weight = 2 FOR q, weight = 7 CREATE WORKLOAD b IN all", []string{"a", "b"}, 3},
	} {
		// The same shares must hold whether a limit or a full node is what they compete for.
		for _, root := range []string{oneAtATime, "CREATE WORKLOAD all SETTINGS slots_per_node = 1;", "CREATE WORKLOAD all SETTINGS node_selection = 'any';"} {
			cluster := sqlCluster(t, root+c.sql, "*:1")
			cluster.backlog(100, c.workloads...)
			for range 10 {
				testkit.Equal(t, "a window of grants under "+root, countBy(cluster.turns(c.window), byWorkload), want)
			}
		}
	}
}

func TestIdlingEarnsNoCredit(t *testing.T) {
	c := sqlCluster(t, oneAtATime+"CREATE WORKLOAD a IN all; CREATE WORKLOAD b IN all")
	c.backlog(100, "a")
	c.turns(50)
	c.flood(20, Query{Workload: "b"})
	testkit.Equal(t, "the next grants", countBy(c.turns(10), byWorkload), "map[a:5 b:5]")
}

func TestPriorityGoesFirstAndCountsInThePosition(t *testing.T) {
	c := sqlCluster(t, oneAtATime+"CREATE WORKLOAD low IN all SETTINGS weight = 100; CREATE WORKLOAD high IN all SETTINGS priority = -1")
	c.backlog(1, "low")
	c.flood(3, Query{Workload: "high"})
	testkit.Equal(t, "the position", c.wantWaiting("q2", "all is at").Position, 4)
	testkit.Equal(t, "the next grants", countBy(c.turns(3), byWorkload), "map[high:3]")
}

func TestLokisOrder(t *testing.T) {
	for enqueued, want := range map[string]string{
		"a=100 a=101 a=102 b=200 c=300 c=301": "100 200 300 101 301 102",
		"=0 a=1 b=2 b/b0=20 b/b1=21 c=3 c/c0=30 c/c0/c00=300 c/c0/c01=301 c/c1=31 c/c1/c10=310 c/c1/c11=311": "0 1 2 3 20 30 21 31 300 310 301 311",
		"a=1 a=2 =0": "0 1 2",
	} {
		c := sqlCluster(t, "CREATE WORKLOAD all SETTINGS node_selection = 'any', queue_order = 'fair'", "*:1")
		c.submit(Query{Workload: "all", Org: "tenant"})
		items := map[string]string{}
		for pair := range strings.FieldsSeq(enqueued) {
			path, item, _ := strings.Cut(pair, "=")
			items[c.submit(Query{Workload: "all", Org: "tenant", Actor: strings.FieldsFunc(path, func(r rune) bool { return r == '/' })})] = item
		}
		positions := map[string]int{}
		for id := range items {
			positions[id] = c.wantWaiting(id, "full").Position
		}
		var got []string
		for i, g := range c.turns(len(items)) {
			got = append(got, items[g.ID])
			testkit.Equal(t, "the position that "+items[g.ID]+" was told", positions[g.ID], i+1)
		}
		testkit.Equal(t, "the order", strings.Join(got, " "), want)
		testkit.Equal(t, "the actors left", len(c.root.queue.actors.children), 0)
	}
}

func TestActorsThatComeAndGoDoNotStarveASteadyOne(t *testing.T) {
	c := sqlCluster(t, "CREATE WORKLOAD all SETTINGS max_concurrent_queries = 1, queue_order = 'fair'")
	c.flood(50, Query{Workload: "all", Org: "steady"})
	steady := 0
	for i := range 30 {
		for c.root.queued < 52-steady {
			c.submit(Query{Workload: "all", Org: fmt.Sprint("passing", i, c.seq)})
		}
		if c.turns(1)[0].Org == "steady" {
			steady++
		}
	}
	if steady < 5 {
		t.Errorf("the steady organization got %d of 30 turns", steady)
	}
}

func TestOrganizationOverrides(t *testing.T) {
	c := sqlCluster(t, `CREATE WORKLOAD all SETTINGS max_concurrent_queries = 1, queue_order = 'fair', max_waiting_queries_per_org = 20,
		weight = 3 FOR ORG 'big', max_waiting_queries_per_org = 0 FOR ORG 'big'`)
	c.flood(40, Query{Workload: "all", Org: "big"})
	c.flood(40, Query{Workload: "all", Org: "small"})
	testkit.Equal(t, "the refusals", len(c.refused), 20)
	testkit.Equal(t, "the grants", countBy(c.turns(20), byOrg), "map[big:15 small:5]")

	c = sqlCluster(t, "CREATE WORKLOAD all SETTINGS max_concurrent_queries_per_org = 2, max_concurrent_queries_per_org = 5 FOR ORG 'big'")
	c.flood(9, Query{Workload: "all", Org: "big"})
	c.flood(9, Query{Workload: "all", Org: "small"})
	testkit.Equal(t, "the running", countBy(c.running, byOrg), "map[big:5 small:2]")
}

// slowAndFast runs endless queries of a minute and of a second on some slots,
// and returns the fraction of the slot time that the fast get.
func slowAndFast(t *testing.T, sql string, slots int, query func(name string) Query) float64 {
	t.Helper()
	c := sqlCluster(t, sql, fmt.Sprint("*:", slots))
	c.flood(slots+20, query("slow"))
	c.flood(20, query("fast"))
	fast := 0
	for range 3000 {
		c.now = c.now.Add(time.Second)
		for _, g := range slices.Clone(c.running) {
			name, lasts := "slow", time.Minute
			if g.Workload == "fast" || g.Org == "fast" {
				name, lasts, fast = "fast", time.Second, fast+1
			}
			if c.now.Sub(g.Since) >= lasts {
				c.finish(g.ID)
				c.submit(query(name))
			}
		}
	}
	return float64(fast) / float64(3000*slots)
}

// Mimir 8571: under round robin, slow queries come to hold every worker.
func TestSlowQueriesCannotComeToHoldEverySlot(t *testing.T) {
	for sql, query := range map[string]func(string) Query{
		"CREATE WORKLOAD all SETTINGS slots_per_node = 1, fair_by = '%s', queue_order = 'fair'":                                   func(name string) Query { return Query{Workload: "all", Org: name} },
		"CREATE WORKLOAD all SETTINGS slots_per_node = 1, fair_by = '%s' CREATE WORKLOAD slow IN all CREATE WORKLOAD fast IN all": func(name string) Query { return Query{Workload: name} },
	} {
		for _, slots := range []int{1, 3, 8} {
			byGrants := slowAndFast(t, fmt.Sprintf(sql, "grants"), slots, query)
			byTime := slowAndFast(t, fmt.Sprintf(sql, "slot_time"), slots, query)
			if byGrants > 0.05 || byTime < 0.45 || byTime > 0.55 {
				t.Errorf("%d slots: the fast get %.2f by grants and %.2f by slot time, under %s", slots, byGrants, byTime, sql)
			}
		}
	}
}

func TestGuaranteedSlotsStayFreeUnderAFlood(t *testing.T) {
	c := sqlCluster(t, `CREATE WORKLOAD all SETTINGS node_selection = 'any'; CREATE WORKLOAD flood IN all SETTINGS priority = -1;
		CREATE WORKLOAD team IN all; CREATE WORKLOAD vip IN team SETTINGS guaranteed_slot_share = 0.3;
		CREATE WORKLOAD wide IN all SETTINGS slots_per_node = 8`, "*:10")
	testkit.Equal(t, "the refusal", c.refused[c.submit(Query{Workload: "wide"})], CodeNeverFits)
	c.flood(30, Query{Workload: "flood"})
	c.wantWaiting("q31", "7 of 10 slots held, 3 more kept for guaranteed shares")
	c.flood(60, Query{Workload: "vip"})
	for range 3 {
		testkit.Equal(t, "the running", countBy(c.running, byWorkload), "map[flood:7 vip:3]")
		c.turns(7)
	}
	c.turns(25)
	testkit.Equal(t, "the running once the flood is over", countBy(c.running, byWorkload), "map[vip:10]")
}

func TestRateAndBurst(t *testing.T) {
	const sql = "CREATE WORKLOAD all SETTINGS max_queries_per_second = 10%s; CREATE WORKLOAD a IN all"
	for burst, atOnce := range map[string]int{", max_burst_queries = 20": 20, "": 10, ", max_burst_queries = 0": 1} {
		c := sqlCluster(t, fmt.Sprintf(sql, burst))
		c.flood(100, Query{Workload: "a"})
		c.wantRunning(atOnce)
		testkit.Equal(t, "the estimate", c.wantWaiting("q100", "rate limit of 10").Estimate, time.Duration(100-atOnce)*100*time.Millisecond)

		c.SetPolicy(testkit.FromSQL(t, fmt.Sprintf(sql, burst+", weight = 2")))
		for began := c.now; c.now.Sub(began) < 2950*time.Millisecond; c.settle() {
			if at := c.WakeAt(); at.After(c.now) {
				c.now = at
			}
		}
		c.wantRunning(atOnce + 30)

		c.now = c.now.Add(time.Hour)
		c.EmptyBuckets(c.now)
		c.settle()
		c.wantRunning(atOnce + 30)
	}
}

func TestLoweringTheQueueLimitFailsTheNewest(t *testing.T) {
	const sql = "CREATE WORKLOAD all SETTINGS max_concurrent_queries = 2, max_waiting_queries = %d; CREATE WORKLOAD a IN all; CREATE WORKLOAD b IN all"
	c := sqlCluster(t, fmt.Sprintf(sql, 4))
	for i := range 7 { // All arrive in one batch.
		c.enqueue(Query{Workload: []string{"a", "b"}[i%2]})
	}
	c.settle()
	testkit.Equal(t, "the refused", fmt.Sprint(c.refused), "map[q7:queue_full]")
	c.SetPolicy(testkit.FromSQL(t, fmt.Sprintf(sql, 2)))
	c.settle()
	testkit.Equal(t, "the refused", fmt.Sprint(c.refused), "map[q5:queue_full q6:queue_full q7:queue_full]")
}

func TestTiers(t *testing.T) {
	p, _, err := policy.Preset(policy.Nano, []string{"SEARCH_GLOBAL_ADHOC_LIMIT=3", "SEARCH_PER_USER_LIMIT=2"})
	testkit.OK(t, err)
	c := newCluster(t, 1)
	c.SetPolicy(p)
	c.Restore(Grant{Query: Query{ID: "rule", Workload: "detection"}, Bypass: true})
	c.submit(Query{Workload: "interactive", User: "bo"})
	c.submit(Query{Workload: "analytics", User: "cy"})
	c.submit(Query{Workload: "analytics", User: "cy"})
	testkit.Equal(t, "on arrival", c.refused[c.submit(Query{Workload: "interactive", User: "cy"})], CodeUserLimit)

	hunt := c.submit(Query{Workload: "analytics", User: "di"})
	c.flood(3, Query{Workload: "interactive", User: "ana"})
	c.wantWaiting(hunt, "adhoc is at its concurrency limit: 3 of 3")
	testkit.Equal(t, "the next grants", countBy(c.turns(2), byWorkload), "map[interactive:2]")
	c.wantWaiting("q8", "adhoc is at")
	testkit.Equal(t, "the last grant", c.turns(1)[0].ID, hunt)
	testkit.Equal(t, "at promotion", c.refused["q8"], CodeUserLimit)
}

// ratio keeps a and b backlogged, with others beside them, ends running queries
// at random, and returns a's grants for each of b's.
func ratio(c *cluster, others ...string) float64 {
	d, grants := newDice(1), map[string]float64{}
	for range 4000 {
		for _, name := range append([]string{"a", "b"}, others...) {
			for c.leaf(name).queued < 20 {
				c.submit(Query{Workload: name, Stream: d.Uint64()})
			}
		}
		ended := oneOf(d, c.running...)
		grants[ended.Workload]++
		c.finish(ended.ID)
	}
	return grants["a"] / grants["b"]
}

func TestWeightsHoldBesideOtherWorkAndOnFragmentedNodes(t *testing.T) {
	const two = "; CREATE WORKLOAD a IN all SETTINGS weight = 9; CREATE WORKLOAD b IN all;"
	const anywhere, h = "CREATE WORKLOAD all SETTINGS node_selection = 'any'", "CREATE WORKLOAD h IN all "
	for name, got := range map[string]float64{
		"a higher priority": ratio(sqlCluster(t, anywhere+two+h+"SETTINGS priority = -1, max_concurrent_queries = 3", "*:8"), "h"),
		"a guarantee":       ratio(sqlCluster(t, anywhere+two+h+"SETTINGS guaranteed_slot_share = 0.4", "*:8"), "h"),
		"another lane":      ratio(sqlCluster(t, anywhere+two+h, "h:3 *:6"), "h"),
		"a blocked peer":    ratio(sqlCluster(t, anywhere+two+h+"SETTINGS max_queries_per_second = 1e-9", "*:8"), "h"),
		"slots left over":   ratio(sqlCluster(t, anywhere+", slots_per_node = 2"+two, "*:5", "*:5")),
		"three nodes each":  ratio(sqlCluster(t, "CREATE WORKLOAD all SETTINGS node_selection = 'stream', max_nodes_per_query = 3, slots_per_node = 2"+two, slices.Repeat([]string{"*:5"}, 8)...)),
	} {
		t.Logf("%s: %.1f", name, got)
		if least := map[bool]float64{false: 8.5, true: 3}[name == "three nodes each"]; got < least || got > 9.5 {
			t.Errorf("with %s, weights 9:1 give %.1f:1", name, got)
		}
	}
}

func TestAGuaranteeIsKeptWhereItsOwnerCanRun(t *testing.T) {
	c := sqlCluster(t, queues+"CREATE WORKLOAD g IN all SETTINGS guaranteed_slot_share = 0.2", "fast_lane:2 *:8")
	c.flood(20, Query{Workload: "default"})
	c.flood(20, Query{Workload: "fast_lane"})
	c.flood(20, Query{Workload: "g"})
	testkit.Equal(t, "the running", countBy(c.running, byWorkload), "map[default:6 fast_lane:2 g:2]")
}

func TestPositionsCountPeersByWeight(t *testing.T) {
	c := sqlCluster(t, oneAtATime+"CREATE WORKLOAD a IN all SETTINGS weight = 9; CREATE WORKLOAD b IN all")
	c.backlog(3, "b")
	c.flood(30, Query{Workload: "a"})
	position := c.wantWaiting("q4", "all is at").Position
	testkit.Equal(t, "the query at that position", c.turns(position)[position-1].ID, "q4")
}
