package scheduler

import (
	"cmp"
	"fmt"
	"math"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/reservation"
)

type dice struct{ *rand.Rand }

func newDice(seed uint64) dice { return dice{rand.New(rand.NewPCG(seed, 0))} }

func oneOf[T any](d dice, values ...T) T { return values[d.IntN(len(values))] }

var leaves = []string{"w0", "w1", "w2", "w3"}

// policy has one shape, all{w0, w1, inner{w2, w3}}, with any settings.
func (d dice) policy() *policy.Policy {
	p := &policy.Policy{}
	for i, name := range append([]string{"all", "inner"}, leaves...) {
		w := policy.Workload{
			Name: name, Parent: []string{"", "all", "all", "all", "inner", "inner"}[i], SlotsPerNode: 1,
			Priority: oneOf(d, 0, 0, 0, 1), Weight: oneOf(d, 0, 0.5, 3, 9),
			MaxConcurrentQueries: oneOf(d, 0, 0, 3, 6), MaxConcurrentQueriesPerOrg: oneOf(d, 0, 0, 0, 3), MaxConcurrentQueriesPerUser: oneOf(d, 0, 0, 1, 2),
			MaxWaitingQueries: oneOf(d, 0, 0, 12), MaxWaitingQueriesPerOrg: oneOf(d, 0, 0, 6), MaxQueriesPerSecond: oneOf(d, 0.0, 0, 0, 0, 2),
		}
		if i >= 2 {
			w.QueueOrder, w.OnUserLimit = oneOf(d, policy.OrderFIFO, policy.OrderFair), oneOf(d, "", "", policy.UserRejected)
			w.Orgs = map[string]policy.Overrides{"a": {"weight": oneOf(d, 0.5, 2), "max_concurrent_queries_per_org": oneOf(d, 0.0, 1)}}
		}
		p.Workloads = append(p.Workloads, w)
	}
	return p
}

func (d dice) query() Query {
	return Query{
		Workload: oneOf(d, leaves...), Org: oneOf(d, "", "a", "b"), User: oneOf(d, "", "x", "y"), Stream: d.Uint64N(6),
		Actor: oneOf(d, nil, []string{"p"}, []string{"q"}, []string{"p", "r"}),
	}
}

func TestDecisionsMatchTheOracle(t *testing.T) {
	decisions := map[string]int{}
	for seed := range uint64(60) {
		d, c, o := newDice(seed), newCluster(t, 0), &oracle{slots: 64}
		c.SetNodes(nodesOf(1, o.slots))
		for step := range 300 {
			switch n := d.IntN(100); {
			case step == 0 || n < 2:
				p := d.policy()
				p.Workloads[0].MaxSlotShare, p.Workloads[1].MaxSlotShare, p.Workloads[2].MaxSlotShare = 0.125, oneOf(d, 0, 0.0625), oneOf(d, 0, 0.03125)
				p.Workloads[3].GuaranteedSlotShare, p.Workloads[4].GuaranteedSlotShare = oneOf(d, 0, 0.03125), oneOf(d, 0, 0.03125)
				testkit.OK(t, p.Validate())
				c.SetPolicy(p)
				o.setPolicy(p)
			case n < 58:
				q := c.enqueue(d.query())
				testkit.Equal(t, fmt.Sprint("seed ", seed, ": the refusal of ", q.ID), c.refused[q.ID], o.enqueue(q))
			case n < 64:
				c.now = c.now.Add(250 * time.Millisecond)
			default:
				if from := oneOf(d, o.running, o.running, o.running, o.running, o.waiting); len(from) > 0 {
					id := oneOf(d, from...).ID
					c.Explain(c.now, id)
					c.Remove(c.now, id)
					o.remove(id)
				}
			}
			for more := d.IntN(4) > 0; more; { // Otherwise the next event is in the same batch.
				var got Decision
				got, more = c.Next(c.now)
				id, refusal := o.next(c.now)
				testkit.Equal(t, fmt.Sprint("seed ", seed, ", step ", step), got.ID+cmp.Or(got.Refusal, &RefusalError{}).Code, id+refusal)
				if more {
					decisions[refusal]++
				}
			}
		}
	}
	if decisions[""] < 2000 || decisions[CodeQueueFull] < 100 || decisions[CodeUserLimit] < 10 {
		t.Errorf("the test exercises too little: %v", decisions)
	}
}

// tightPolicy adds every way of choosing nodes, and leaves out time.
func (d dice) tightPolicy() *policy.Policy {
	p := d.policy()
	for i := range p.Workloads {
		w := &p.Workloads[i]
		if w.MaxQueriesPerSecond, w.FairBy = 0, oneOf(d, policy.ByGrants, policy.BySlotTime); i >= 2 {
			w.SlotsPerNode, w.MaxNodesPerQuery, w.MaxNodesPerOrg = 1+d.IntN(3), 1+d.IntN(3), oneOf(d, 0, 0, 3)
			w.NodeSelection = oneOf(d, policy.SelectAll, policy.SelectOrg, policy.SelectStream, policy.SelectStream, policy.SelectAny, policy.SelectAny)
		}
	}
	return p
}

func (d dice) nodes() []Node {
	nodes := nodesOf(1+d.IntN(6), 0)
	for i := range nodes {
		nodes[i].Lanes, _, _ = reservation.ParseLanes(oneOf(d, "*:3", "*:4", "*:6", "w0:2 w1>*:4", "inner>w0:3 w0>inner:3", "w1>w2>*:4", "w3:1"))
		for _, lane := range nodes[i].Lanes {
			nodes[i].Slots += lane.Slots
		}
	}
	return nodes
}

// checkGrant counts the grant's lanes anew.
func (c *cluster) checkGrant(seed uint64, g Grant) {
	for _, seat := range g.Seats {
		lane, held := c.nodes[seat.Node].Lanes[seat.Lane], 0
		for _, other := range c.running {
			if slices.Contains(other.Seats, seat) {
				held += other.SlotsPerNode
			}
		}
		if held > lane.Slots || lane.Rank(c.leaf(g.Workload).lineage) < 0 || len(slices.Compact(slices.Sorted(slices.Values(g.nodes())))) < len(g.Seats) {
			c.t.Fatalf("seed %d: %+v makes %d slots in lane %v", seed, g, held, lane)
		}
	}
}

// checkSettled looks at every line, parked or not: none may be able to run.
func (c *cluster) checkSettled(seed uint64) {
	for _, leaf := range c.leaves {
		for _, l := range leaf.queue.lines {
			holder, _ := l.heldBy(c.now)
			if _, fits := l.seats(); fits && !l.stuck && holder == nil && l.fullQuota() == nil {
				c.t.Fatalf("seed %d: %+v could run, but waits", seed, l.head().Query)
			}
		}
	}
}

func (c *cluster) checkEmpty(seed uint64) {
	left := len(c.tickets) + len(c.nodes) - len(c.online) + len(c.arrivals) + c.claims + c.reserve.used
	for _, w := range append(c.workloads, c.leaves...) {
		if left += len(w.quotas) + w.running + w.queued + w.counted + w.slotsUsed + w.held; w.queue != nil {
			left += len(w.queue.lines) + w.queue.ready.Len() + w.queue.byArrival.Len() + len(w.queue.claims) + len(cmp.Or(w.queue.actors, &actor{}).children)
		}
	}
	for _, n := range c.nodes {
		left += n.total + len(n.claims)
	}
	if left != 0 {
		c.t.Fatalf("seed %d: %d things are left behind", seed, left)
	}
}

func TestTightNodesAreNeverOvercommittedIdleOrDeadlocked(t *testing.T) {
	var claims uint64
	for seed := range uint64(200) {
		d, c := newDice(seed), newCluster(t, 0)
		settle := func() {
			before := len(c.running)
			c.settle()
			for _, g := range c.running[before:] {
				c.checkGrant(seed, g)
			}
			c.checkSettled(seed)
		}
		c.SetPolicy(d.tightPolicy())
		c.SetNodes(d.nodes())
		for range 300 {
			switch n := d.IntN(100); {
			case n < 50:
				c.enqueue(d.query())
			case n < 90 && len(c.running) > 0:
				i := d.IntN(len(c.running))
				ended := c.running[i].Query
				if c.running, c.now = slices.Delete(c.running, i, i+1), c.now.Add(time.Second); n < 86 {
					c.Remove(c.now, ended.ID)
				} else { // Its nodes refused.
					testkit.Equal(t, "the refusal", c.Requeue(ended), nil)
				}
			case n < 96:
				if id := fmt.Sprint("q", d.Uint64N(c.seq+1)); !c.isRunning(id) {
					c.Explain(c.now, id)
					c.Remove(c.now, id)
				}
			case n < 98:
				c.SetNodes(d.nodes())
			default:
				c.SetPolicy(d.tightPolicy())
			}
			settle()
		}
		for len(c.running) > 0 {
			c.Remove(c.now, c.running[0].ID)
			c.running = c.running[1:]
			settle()
		}
		for id, left := range c.tickets {
			testkit.Equal(t, fmt.Sprint("seed ", seed, ": ", id, " cannot fit the idle cluster"), left.line.stuck, true)
			c.Remove(c.now, id)
		}
		c.checkEmpty(seed)
		claims += c.claimed
	}
	if claims < 1000 {
		t.Errorf("only %d claims: the test exercises too little", claims)
	}
}

// Whatever its shape, a query runs while floods of other shapes and of equal
// priority go on.
func TestNothingStarves(t *testing.T) {
	for seed := range uint64(300) {
		d, c, p := newDice(seed), newCluster(t, 0), newDice(seed).tightPolicy()
		for i := range p.Workloads {
			w := &p.Workloads[i]
			w.Priority, w.MaxWaitingQueries, w.MaxWaitingQueriesPerOrg, w.OnUserLimit = 0, 0, 0, ""
			w.MaxSlotShare = oneOf(d, 0, 0, 0.8)
		}
		c.SetPolicy(p)
		c.SetNodes(nodesOf(5, 4))
		floods := []Query{d.query(), d.query(), d.query()}
		var victim string
		for step := 0; victim == "" || !c.isRunning(victim) && c.refused[victim] == ""; step++ {
			for _, q := range floods {
				for range 5 - c.leaf(q.Workload).queued/2 {
					c.submit(q)
				}
			}
			if step == 50 {
				q := d.query()
				// Its own tenant's flood in another workload may hold a cap that they share.
				if slices.ContainsFunc(floods, func(f Query) bool { return f.Org == q.Org && f.Workload != q.Workload }) {
					q.Org = "other"
				}
				victim = c.submit(q)
			} else if len(c.running) > 0 {
				c.now = c.now.Add(time.Second)
				c.finish(oneOf(d, c.running...).ID)
			}
			if step > 100_000 {
				wait, _ := c.Explain(c.now, victim)
				t.Fatalf("seed %d: %s still waits: %s", seed, victim, wait.Reason)
			}
		}
	}
}

// maxMin fills the demands evenly by weight until the capacity is gone.
func maxMin(capacity float64, weights, demands []float64) []float64 {
	low, high := 0.0, capacity/slices.Min(weights)
	shares := make([]float64, len(weights))
	for range 60 {
		level, sum := (low+high)/2, 0.0
		for i := range shares {
			shares[i] = min(demands[i], level*weights[i])
			sum += shares[i]
		}
		if sum > capacity {
			high = level
		} else {
			low = level
		}
	}
	return shares
}

// unfairness returns how many grants, at most, a contender is from its max-min
// share, over several policies that replace each other under load.
func unfairness(t *testing.T, seed uint64, policyOf func(weights []float64) string, query func(name string) Query) (worst float64) {
	t.Helper()
	const grants = 240
	d, c := newDice(seed), sqlCluster(t, "CLEAR POLICY", "*:1")
	for range 3 {
		weights, demands, got := make([]float64, len(leaves)), make([]float64, len(leaves)), make([]float64, len(leaves))
		for i := range leaves {
			weights[i] = oneOf(d, 0.5, 1, 3, 9)
		}
		c.SetPolicy(testkit.FromSQL(t, policyOf(weights)))
		for i, name := range leaves {
			c.flood(oneOf(d, 10, 40, grants)+grants*(i%3/2), query(name))
		}
		for _, waiter := range c.tickets {
			if i := slices.Index(leaves, cmp.Or(waiter.Org, waiter.Workload)); waiter.line != nil {
				demands[i]++
			}
		}
		for _, g := range c.turns(grants) {
			got[slices.Index(leaves, cmp.Or(g.Org, g.Workload))]++
		}
		for i, due := range maxMin(grants, weights, demands) {
			worst = max(worst, math.Abs(got[i]-due))
		}
	}
	return worst
}

func TestSharesAreMaxMinFairAndTheControlsAreNot(t *testing.T) {
	workloads := func(setting string) func([]float64) string {
		return func(weights []float64) string {
			sql := "CREATE WORKLOAD all SETTINGS slots_per_node = 1;"
			for i, name := range leaves {
				sql += fmt.Sprintf("CREATE WORKLOAD %s IN all SETTINGS weight = %v, %s = %d;", name, weights[i], setting, i)
			}
			return sql
		}
	}
	orgs := func(order string) func([]float64) string {
		return func(weights []float64) string {
			sql := "CREATE WORKLOAD all SETTINGS slots_per_node = 1, queue_order = " + order
			for i, name := range leaves {
				sql += fmt.Sprintf(", weight = %v FOR ORG '%s'", weights[i], name)
			}
			return sql
		}
	}
	inWorkload, inOrg := func(name string) Query { return Query{Workload: name} }, func(name string) Query { return Query{Workload: "all", Org: name} }
	const tolerance = 4
	for seed := range uint64(15) {
		fair := []float64{unfairness(t, seed, workloads("max_cpus"), inWorkload), unfairness(t, seed, orgs("fair"), inOrg)}
		controls := []float64{unfairness(t, seed, workloads("priority"), inWorkload), unfairness(t, seed, orgs("fifo"), inOrg)}
		if slices.Max(fair) > tolerance || slices.Min(controls) <= tolerance {
			t.Errorf("seed %d: the fair are off by %.1f grants, and the controls by %.1f", seed, fair, controls)
		}
	}
}
