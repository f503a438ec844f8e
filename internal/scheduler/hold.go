package scheduler

import (
	"cmp"
	"fmt"
	"maps"
	"math"
	"slices"
	"time"
)

// Hold is the one limit that a waiter is held by.
type Hold struct {
	// Kind is one of the Held constants, and Reason words it with the numbers.
	Kind, Reason string
	// Workload is whose limit it is, and Node is set for a full node.
	Workload, Node string
	// Used, Limit and Needs are queries, slots, or queries a second.
	Used, Limit, Needs float64
	// Setting is the workload's setting that sets the limit, and Enough a value that
	// would let in the waiter and those ahead of it. It is 0 if there is none.
	Setting string
	Enough  float64

	// It starts after so many turns, each of which takes pace.
	turns int
	pace  time.Duration
	// counts reports whether a running query has part of what it waits for.
	counts func(*run) bool
}

// The kinds of hold.
const (
	HeldByUser        = "user_limit"
	HeldByOrg         = "org_limit"
	HeldByConcurrency = "concurrency_limit"
	HeldByBudget      = "slot_budget"
	HeldByRate        = "rate_limit"
	HeldByNode        = "node_full"
	HeldByCluster     = "cluster_too_small"
	HeldByTurn        = "turn"
)

// hold takes what heldBy has returned.
func (t *ticket) hold(holder *workload, by limit, position int) Hold {
	l, leaf, pacer := t.line, t.line.leaf, cmp.Or(holder, t.line.leaf)
	h := Hold{Workload: pacer.Name, Needs: 1, turns: position, pace: pacer.typicalRun / time.Duration(max(pacer.running, 1))}
	h.counts = func(r *run) bool { return !r.bypass && r.leaf.within(pacer) }
	switch q := l.fullQuota(); {
	case l.stuck:
		h.Kind, h.pace, h.counts = HeldByCluster, 0, nil
		h.Reason = cmp.Or(leaf.neverFits(l.org), fmt.Sprintf("no node that serves %s queries is online", leaf.Name))
	case q != nil:
		h.byQuota(q, t)
	case by == concurrencyLimit:
		h.byConcurrency(holder)
	case by == slotLimit:
		h.byBudget(holder, l.demand)
	case by == rateLimit:
		h.Kind, h.Setting, h.Used, h.Limit, h.counts = HeldByRate, "max_queries_per_second", holder.bucket.rate, holder.bucket.rate, nil
		h.Enough = math.Ceil(max(2*h.Limit, float64(position))) // Within a second.
		h.pace = time.Duration(min(1/h.Limit, time.Hour.Seconds()) * float64(time.Second))
		h.Reason = fmt.Sprintf("%s is at its rate limit of %v queries a second", holder.Name, h.Limit)
	default:
		h.byNodes(l)
	}
	return h
}

func (w *workload) within(above *workload) bool {
	for w != nil && w != above {
		w = w.parent
	}
	return w != nil
}

func (h *Hold) byQuota(q *quota, t *ticket) {
	if h.Kind, h.Setting = HeldByUser, "max_concurrent_queries_per_user"; q.user == "" {
		h.Kind, h.Setting = HeldByOrg, "max_concurrent_queries_per_org"
	}
	own := q.waiting // Other tenants' waiters do not take its places.
	if !t.counted {
		own++
	}
	h.Workload, h.Reason, h.Used, h.Limit = q.workload.Name, q.reason(), float64(q.running), float64(q.maxRunning)
	h.turns, h.pace = min(h.turns, own), q.workload.typicalRun/time.Duration(q.maxRunning)
	h.Enough, h.counts = float64(q.running+q.claimed+h.turns), func(r *run) bool { return slices.Contains(r.quotas, q) }
}

func (h *Hold) byConcurrency(w *workload) {
	h.Kind, h.Setting, h.Used, h.Limit = HeldByConcurrency, "max_concurrent_queries", float64(w.running), float64(w.MaxConcurrentQueries)
	h.Enough = max(h.Used, h.Limit) + float64(h.turns)
	h.Reason = fmt.Sprintf("%s is at its concurrency limit: %d of %d queries running", w.Name, w.running, w.MaxConcurrentQueries)
	if !w.atConcurrencyLimit() {
		h.Reason += fmt.Sprintf(", and %d about to", len(w.queue.claims))
	}
}

func (h *Hold) byBudget(w *workload, demand int) {
	h.Kind, h.Used, h.Limit, h.Needs = HeldByBudget, float64(w.slotsUsed), float64(w.slotLimit), float64(demand)
	kept := ""
	if w.inner > w.slotsUsed {
		kept = fmt.Sprintf(" %d more kept for guaranteed shares,", w.inner-w.slotsUsed)
	}
	h.Reason = fmt.Sprintf("%s has used its slot budget: %d of %d slots held,%s and the query needs %d", w.Name, w.slotsUsed, w.slotLimit, kept, demand)
	wanted := max(w.inner, w.slotsUsed) + h.turns*demand - w.ownedSlots
	if percent := (100*wanted + w.sharedSlots - 1) / max(w.sharedSlots, 1); w.MaxSlotShare > 0 && percent <= 100 && float64(percent) > 100*w.MaxSlotShare {
		h.Setting, h.Enough = "max_slot_share", float64(percent)/100
	}
}

func (h *Hold) byNodes(l *line) {
	seats, _ := l.seats()
	for _, seat := range seats {
		at := l.leaf.sites[seat.Node]
		if l.demand == 0 || at.fits(l) {
			continue
		}
		lane, where := at.Lanes[seat.Lane], "node "+at.Name
		if len(at.Lanes) > 1 {
			where = fmt.Sprintf("lane %v of %s", lane, where)
		}
		if len(l.sites()) > l.fanOut {
			where = fmt.Sprintf("too few of its %d nodes have room; even %s", len(l.sites()), where)
		}
		kept := ""
		if slots := at.keptFrom(l, seat.Lane); slots > 0 {
			kept = fmt.Sprintf(" %d more kept for queries whose turn came first,", slots)
		}
		h.Kind, h.Node, h.Used, h.Limit, h.Needs = HeldByNode, at.Name, float64(at.used[seat.Lane]), float64(lane.Slots), float64(l.leaf.SlotsPerNode)
		h.Reason = fmt.Sprintf("%s is full: %d of %d slots held,%s and the query needs %d", where, at.used[seat.Lane], lane.Slots, kept, l.leaf.SlotsPerNode)
		h.counts = func(r *run) bool { return r.slotsPerNode > 0 && slices.Contains(r.seats, seat) }
		return
	}
	h.Kind, h.Reason, h.counts = HeldByTurn, "a query whose turn is earlier waits for a slot budget that both share", nil
	if slices.ContainsFunc(l.spots, func(s *spot) bool { return s.gate.tired() }) {
		h.Reason = "its nodes have room, and the many queries ahead of it there are being tried first"
	}
}

// Holder is one user's running queries of one workload.
type Holder struct {
	Workload, Org, User string
	// Slots are those on the node, for a waiter that a node holds.
	Queries, Slots int
	// Oldest is the ID of the one that started first, at Since.
	Oldest string
	Since  time.Time
}

// holders returns those with the most first.
func (s *Scheduler) holders(h Hold) []Holder {
	if h.counts == nil {
		return nil
	}
	found := map[[3]string]Holder{}
	for _, t := range s.tickets {
		if t.run == nil || !h.counts(t.run) {
			continue
		}
		key, slots := [3]string{t.Workload, t.Org, t.User}, t.run.slots()
		if h.Kind == HeldByNode {
			slots = t.run.slotsPerNode
		}
		holder := found[key]
		if holder.Queries == 0 || cmp.Or(t.run.since.Compare(holder.Since), cmp.Compare(t.ID, holder.Oldest)) < 0 {
			holder.Oldest, holder.Since = t.ID, t.run.since
		}
		found[key] = Holder{t.Workload, t.Org, t.User, holder.Queries + 1, holder.Slots + slots, holder.Oldest, holder.Since}
	}
	return slices.SortedFunc(maps.Values(found), func(a, b Holder) int {
		return cmp.Or(cmp.Compare(b.Slots, a.Slots), cmp.Compare(b.Queries, a.Queries), cmp.Compare(a.Oldest, b.Oldest))
	})
}
