package scheduler

import (
	"maps"
	"math/rand/v2"
	"slices"
	"strconv"
	"testing"

	"github.com/slotd/slotd/pkg/policy"
)

// oracle answers the scheduler's questions by counting over plain lists. It
// takes only placement and claims from the scheduler.
type oracle struct {
	*cluster
	policy  *policy.Policy
	waiting []Query // oldest first
}

func (o *oracle) within(leaf, name string) bool {
	for ; leaf != ""; leaf = o.byName[leaf].Parent {
		if leaf == name {
			return true
		}
	}
	return false
}

// fits reports whether q could run now, as far as its own caps go, the limits
// of its workloads, and its nodes.
func (o *oracle) fits(q Query) (caps, limits, nodes bool) {
	leaf := o.byName[q.Workload]
	picked := leaf.pick(leaf.placementKey(q))
	caps, limits, nodes = true, true, leaf.SlotsPerNode == 0 || len(picked) > 0
	for _, w := range o.policy.Workloads {
		if !o.within(q.Workload, w.Name) {
			continue
		}
		all, org, user, slots := 0, 0, 0, len(picked)*leaf.SlotsPerNode
		for _, g := range o.running {
			if o.within(g.Workload, w.Name) {
				all, slots = all+1, slots+len(g.Nodes)*g.SlotsPerNode
				if g.Org == q.Org && q.Org != "" {
					org++
				}
				if g.Org == q.Org && g.User == q.User && q.User != "" {
					user++
				}
			}
		}
		under := func(n, limit int) bool { return limit == 0 || n < limit }
		caps = caps && under(org, w.MaxConcurrentQueriesPerOrg) && under(user, w.MaxConcurrentQueriesPerUser)
		limits = limits && under(all, w.MaxConcurrentQueries) &&
			(w.MaxSlotShare == 0 || leaf.SlotsPerNode == 0 || slots <= o.byName[w.Name].slotLimit)
	}
	for _, n := range o.online {
		if leaf.SlotsPerNode == 0 || !slices.Contains(picked, n.Name) {
			continue
		}
		need := leaf.SlotsPerNode + o.nodes[n.Name].keptFrom(&ticket{Query: q})
		for _, g := range o.running {
			if slices.Contains(g.Nodes, n.Name) {
				need += g.SlotsPerNode
			}
		}
		nodes = nodes && need <= n.Slots
	}
	return caps, limits, nodes
}

// settle holds every decision to the oracle: the oldest waiter that fits is
// granted, and nothing is granted only when none fits.
func (o *oracle) settle(seed uint64) {
	for {
		g, granted := o.Next(o.now)
		for _, q := range o.waiting {
			caps, limits, nodes := o.fits(q)
			if fits := caps && limits && nodes; fits != (granted && q.ID == g.ID) {
				o.t.Fatalf("seed %d: granted %v %s, but for %s caps %v, limits %v, nodes %v", seed, granted, g.ID, q.ID, caps, limits, nodes)
			} else if fits {
				break
			}
		}
		if !granted {
			return
		}
		o.running = append(o.running, g)
		o.forget(g.ID)
	}
}

func (o *oracle) forget(id string) {
	o.waiting = slices.DeleteFunc(o.waiting, func(q Query) bool { return q.ID == id })
}

func randomPolicy(random *rand.Rand) *policy.Policy {
	limits := func(name, parent string, scale int) policy.Workload {
		return policy.Workload{
			Name: name, Parent: parent, MaxConcurrentQueries: scale * 2 * random.IntN(5),
			MaxConcurrentQueriesPerOrg: scale * random.IntN(5), MaxConcurrentQueriesPerUser: scale * random.IntN(3),
		}
	}
	p := &policy.Policy{Workloads: []policy.Workload{limits("all", "", 3), limits("inner", "all", 2)}}
	for i, parent := range []string{"all", "inner", "inner"} {
		w := limits("w"+strconv.Itoa(i), parent, 1)
		w.SlotsPerNode, w.MaxNodesPerQuery = random.IntN(4), 1+random.IntN(3)
		w.MaxSlotShare = []float64{0, 0.4, 0.8}[random.IntN(3)]
		w.NodeSelection = []policy.Selection{"all", "org", "stream", "stream"}[random.IntN(4)]
		p.Workloads = append(p.Workloads, w)
	}
	return p
}

func randomNodes(random *rand.Rand) []Node {
	nodes := nodesOf(random.IntN(7), 0)
	for i := range nodes {
		nodes[i].Slots = random.IntN(9)
	}
	return nodes
}

func TestDecisionsMatchTheOracle(t *testing.T) {
	grants := 0
	for seed := range uint64(150) {
		random := rand.New(rand.NewPCG(seed, 0))
		o := &oracle{cluster: newCluster(t, 4), policy: randomPolicy(random)}
		o.SetPolicy(o.policy)
		pickOne := func(names ...string) string { return names[random.IntN(len(names))] }
		for range 250 {
			switch n := random.IntN(100); {
			case n < 50:
				o.waiting = append(o.waiting, o.enqueue(Query{
					Workload: pickOne("w0", "w1", "w2"), Org: pickOne("", "a", "b"), User: pickOne("", "x", "y"), Stream: random.Uint64N(5),
				}))
			case n < 88 && len(o.running) > 0:
				i := random.IntN(len(o.running))
				ended := o.running[i].Query
				o.running = slices.Delete(o.running, i, i+1)
				if grants++; n < 84 {
					o.Remove(o.now, ended.ID)
				} else if err := o.Enqueue(ended); err == nil { // its nodes refused; it is back in its old place
					o.waiting = append(o.waiting, ended)
					slices.SortFunc(o.waiting, func(a, b Query) int { return int(a.Order.Seq) - int(b.Order.Seq) })
				}
			case n < 94 && len(o.waiting) > 0:
				id := o.waiting[random.IntN(len(o.waiting))].ID
				o.Explain(id)
				o.Remove(o.now, id)
				o.forget(id)
			case n < 98:
				o.SetNodes(randomNodes(random))
			default:
				o.policy = randomPolicy(random)
				o.SetPolicy(o.policy)
			}
			o.settle(seed)
		}
		o.drain(seed)
	}
	if grants < 5000 {
		t.Errorf("only %d queries ran: the test exercises too little", grants)
	}
}

// drain ends all running queries until none is left. Claims must not deadlock,
// and nothing may stay behind.
func (o *oracle) drain(seed uint64) {
	for len(o.running) > 0 {
		o.Remove(o.now, o.running[0].ID)
		o.running = o.running[1:]
		o.settle(seed)
	}
	for _, q := range o.waiting {
		if o.byName[q.Workload].placeable {
			o.t.Fatalf("seed %d: %s waits in an idle cluster", seed, q.ID)
		}
		o.Remove(o.now, q.ID)
	}
	left := len(o.tickets) + len(o.nodes) - len(o.online)
	for _, w := range o.workloads {
		if left += len(w.quotas) + w.running + w.queued + w.slotsUsed; w.queue != nil {
			left += len(w.queue.lines) + w.queue.ready.Len() + w.queue.byArrival.Len()
		}
	}
	for n := range maps.Values(o.nodes) {
		left += n.used + len(n.claims)
	}
	if left != 0 {
		o.t.Fatalf("seed %d: %d things are left behind", seed, left)
	}
}
