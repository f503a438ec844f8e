package scheduler

import (
	"cmp"
	"math"
	"slices"
	"strings"
	"time"

	"github.com/slotd/slotd/pkg/policy"
)

// oracle is the scheduler's naive twin, for one node that is never full. It
// keeps two lists and counts over them for every question.
type oracle struct {
	policy           *policy.Policy
	slots            int
	paths            map[string][]policy.Workload
	waiting, running []Query
	// fresh are the waiters that have yet to be held to the limits on waiters.
	fresh map[string]bool
	// vtime is by workload; the three after it are by an actor's path.
	vtime            map[string]float64
	turn, clock, age map[string]float64
	ages             float64
	spent            map[string]float64
	refilled         time.Time
}

func (o *oracle) setPolicy(p *policy.Policy) {
	previous, waiting, wasFresh, before := o.spent, o.waiting, o.fresh, map[string][]policy.Workload{}
	for _, q := range waiting {
		before[q.ID] = o.path(q.Workload, q.Org)
	}
	o.policy, o.waiting, o.fresh = p, nil, map[string]bool{}
	o.paths = map[string][]policy.Workload{}
	o.vtime, o.turn, o.clock, o.age, o.spent = map[string]float64{}, map[string]float64{}, map[string]float64{}, map[string]float64{}, map[string]float64{}
	for _, w := range p.Workloads {
		if w.MaxQueriesPerSecond > 0 {
			o.spent[w.Name] = min(previous[w.Name], w.MaxQueriesPerSecond)
		}
	}
	for _, q := range waiting {
		if o.add(q); !wasFresh[q.ID] && slices.EqualFunc(before[q.ID], o.path(q.Workload, q.Org), func(a, b policy.Workload) bool {
			return a.MaxWaitingQueries == b.MaxWaitingQueries && a.MaxWaitingQueriesPerOrg == b.MaxWaitingQueriesPerOrg
		}) {
			delete(o.fresh, q.ID)
		}
	}
}

// path returns a leaf and its ancestors, as they are for an organization.
func (o *oracle) path(leaf, org string) (path []policy.Workload) {
	if path = o.paths[leaf+org]; path != nil {
		return path
	}
	defer func() { o.paths[leaf+org] = path }()
	for w, ok := o.policy.Workload(leaf); ok; w, ok = o.policy.Workload(w.Parent) {
		limits := w.With(w.Orgs[org])
		limits.Weight = cmp.Or(w.Weight, 1)
		path = append(path, limits)
	}
	return path
}

// count knows the one shape of the tree that the tests use.
func (o *oracle) count(queries []Query, within string, match func(Query) bool) (n int) {
	for _, q := range queries {
		if match(q) && (within == "all" || within == q.Workload || within == "inner" && q.Workload >= "w2") {
			n++
		}
	}
	return n
}

func everyone(Query) bool { return true }

func atLimit(n, limit int) bool { return limit > 0 && n >= limit }

func (o *oracle) capped(q Query) (byUser, byOrg bool) {
	for _, w := range o.path(q.Workload, q.Org) {
		byUser = byUser || q.User != "" &&
			atLimit(o.count(o.running, w.Name, func(r Query) bool { return r.Org == q.Org && r.User == q.User }), w.MaxConcurrentQueriesPerUser)
		byOrg = byOrg || q.Org != "" && atLimit(o.count(o.running, w.Name, func(r Query) bool { return r.Org == q.Org }), w.MaxConcurrentQueriesPerOrg)
	}
	return byUser, byOrg
}

func (o *oracle) leaf(q Query) policy.Workload { return o.path(q.Workload, q.Org)[0] }

// actors returns the paths of a query's actors, from the top.
func (o *oracle) actors(q Query) (paths []string) {
	path := q.Workload
	for _, name := range slices.Concat([]string{q.Org}, q.Actor, []string{"(own)"}) {
		path += "/" + name
		paths = append(paths, path)
	}
	return paths
}

func (o *oracle) stride(q Query, level int) float64 {
	if weight, ok := o.leaf(q).Orgs[q.Org]["weight"]; ok && level == 0 {
		return 1 / weight
	}
	return 1
}

func parentOf(actor string) string { return actor[:strings.LastIndexByte(actor, '/')] }

func (o *oracle) add(q Query) {
	for level, actor := range o.actors(q) {
		if !slices.ContainsFunc(o.waiting, func(other Query) bool { return slices.Contains(o.actors(other), actor) }) {
			o.ages++
			o.clock[actor], o.age[actor] = 0, o.ages
			if o.turn[actor] = o.clock[parentOf(actor)] + o.stride(q, level); strings.HasSuffix(actor, "(own)") {
				o.age[actor] = 0
			}
		}
	}
	o.waiting, o.fresh[q.ID] = append(o.waiting, q), true
}

func (o *oracle) enqueue(q Query) (refusal string) {
	if byUser, _ := o.capped(q); byUser && o.leaf(q).OnUserLimit == policy.UserRejected {
		return CodeUserLimit
	}
	o.add(q)
	return ""
}

func (o *oracle) remove(id string) {
	isIt := func(q Query) bool { return q.ID == id }
	o.waiting, o.running = slices.DeleteFunc(o.waiting, isIt), slices.DeleteFunc(o.running, isIt)
	for _, w := range o.policy.Workloads {
		if o.count(o.waiting, w.Parent, everyone) == 0 {
			o.vtime[w.Name] = 0
		}
	}
}

// committed is a workload's slots, or its guarantee if more, with these queries running.
func (o *oracle) committed(w policy.Workload, running []Query) (inner, outer int) {
	inner = o.count(running, w.Name, func(q Query) bool { return q.Workload == w.Name })
	for _, child := range o.policy.Workloads {
		if child.Parent == w.Name {
			_, slots := o.committed(child, running)
			inner += slots
		}
	}
	return inner, max(inner, int(w.GuaranteedSlotShare*float64(o.slots)))
}

func (o *oracle) first(leaf policy.Workload) (best Query, found bool) {
	for _, q := range o.waiting {
		if byUser, byOrg := o.capped(q); q.Workload != leaf.Name || byOrg || byUser && leaf.OnUserLimit != policy.UserRejected {
			continue
		}
		if !found || leaf.QueueOrder == policy.OrderFair && slices.CompareFunc(o.actors(q), o.actors(best), func(a, b string) int {
			return cmp.Or(cmp.Compare(o.turn[a], o.turn[b]), cmp.Compare(o.age[a], o.age[b]))
		}) < 0 {
			best, found = q, true
		}
	}
	return best, found
}

func (o *oracle) pick(w policy.Workload) (best Query, found bool) {
	best, found = o.first(w)
	var bestRank []float64
	for _, child := range o.policy.Workloads {
		if child.Parent != w.Name {
			continue
		}
		if q, ok := o.pick(child); ok {
			before, _ := o.committed(o.policy.Workloads[0], o.running)
			after, _ := o.committed(o.policy.Workloads[0], append(slices.Clone(o.running), q))
			rank := []float64{float64(after - before), float64(child.Priority), math.Round(o.vtime[child.Name] * 1e6), float64(q.Order.Seq)}
			if !found || slices.Compare(rank, bestRank) < 0 {
				best, bestRank, found = q, rank, true
			}
		}
	}
	running, limit := o.count(o.running, w.Name, everyone), int(cmp.Or(w.MaxSlotShare, 1)*float64(o.slots))
	before, _ := o.committed(w, o.running)
	after, _ := o.committed(w, append(slices.Clone(o.running), best))
	overBudget := w.MaxSlotShare > 0 && (running >= limit || after > before && after > limit)
	throttled := w.MaxQueriesPerSecond > 0 && o.spent[w.Name]+1 > w.MaxQueriesPerSecond
	return best, found && !atLimit(running, w.MaxConcurrentQueries) && !overBudget && !throttled
}

// next returns the ID of the next decision, and its code if it is a refusal.
func (o *oracle) next(now time.Time) (id, refusal string) {
	for _, w := range o.policy.Workloads {
		o.spent[w.Name] = max(0, o.spent[w.Name]-w.MaxQueriesPerSecond*now.Sub(o.refilled).Seconds())
	}
	o.refilled = now
	q, found := o.pick(o.policy.Workloads[0])
	if !found {
		return o.overflow()
	}
	if byUser, _ := o.capped(q); byUser {
		o.remove(q.ID)
		return q.ID, CodeUserLimit
	}
	for _, w := range o.path(q.Workload, "") {
		o.rebase(w)
		if o.vtime[w.Name] += 1 / w.Weight; w.MaxQueriesPerSecond > 0 {
			o.spent[w.Name]++
		}
	}
	for level, actor := range o.actors(q) {
		o.clock[parentOf(actor)] = max(o.clock[parentOf(actor)], o.turn[actor])
		o.turn[actor] = o.clock[parentOf(actor)] + o.stride(q, level)
	}
	o.remove(q.ID)
	o.running = append(o.running, q)
	return q.ID, ""
}

func (o *oracle) overflow() (id, refusal string) {
	for _, q := range o.waiting {
		if !o.fresh[q.ID] {
			continue
		}
		for _, w := range o.path(q.Workload, q.Org) {
			all := o.count(o.waiting, w.Name, func(other Query) bool { return !o.fresh[other.ID] })
			own := o.count(o.waiting, w.Name, func(other Query) bool { return !o.fresh[other.ID] && other.Org == q.Org })
			if atLimit(all, w.MaxWaitingQueries) || q.Org != "" && atLimit(own, w.MaxWaitingQueriesPerOrg) {
				o.remove(q.ID)
				return q.ID, CodeQueueFull
			}
		}
		delete(o.fresh, q.ID)
	}
	return "", ""
}

// rebase puts each waiting peer one gap above the next below it, a gap being at
// most the lightest's turn.
func (o *oracle) rebase(w policy.Workload) {
	var levels []float64
	turn := 0.0
	peers := slices.DeleteFunc(slices.Clone(o.policy.Workloads), func(p policy.Workload) bool { return p.Parent != w.Parent || p.Priority != w.Priority })
	for _, peer := range peers {
		if o.count(o.waiting, peer.Name, everyone) > 0 {
			levels, turn = append(levels, o.vtime[peer.Name]), max(turn, 1/cmp.Or(peer.Weight, 1))
		}
	}
	slices.Sort(levels)
	for _, peer := range peers {
		after := max(0, o.vtime[peer.Name]-levels[0])
		if o.count(o.waiting, peer.Name, everyone) > 0 {
			after = 0
			for i := 1; i < len(levels) && levels[i] <= o.vtime[peer.Name]; i++ {
				after += min(levels[i]-levels[i-1], turn)
			}
		}
		o.vtime[peer.Name] = after
	}
}
