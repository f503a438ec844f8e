package scheduler

import (
	"cmp"
	"slices"
)

// Binding is the organization, the user or both that a caller is confined to. It
// chooses freely whichever is empty.
type Binding struct{ Org, User string }

// owns reports whether a pin is about the caller's tenant. One that matches only
// through a name of the caller's own choice is not.
func (b Binding) owns(pin tenant) bool {
	if pin.org == "" {
		return pin.user == b.User
	}
	return pin.org == b.Org && (b.User == "" || pin.user == b.User)
}

// Access says whether a bound caller may run a query in a workload, or why not.
type Access uint8

// The answers of Router.Access.
const (
	Allowed Access = iota
	// Bypasses is a workload outside all limits, which the policy does not give the tenant.
	Bypasses
	// PinnedForOthers is a better workload than the tenant's own, which others are pinned to.
	PinnedForOthers
	// Unknown is a workload that this policy lacks.
	Unknown
)

// pinOf returns the pin that holds for a query, and its workload or "".
func (r *Router) pinOf(org, user string) (pin tenant, workload string) {
	pin = tenant{org, user}
	if r.pins[pin] == "" {
		pin.org = ""
	}
	return pin, r.pins[pin]
}

// Access judges the workload that a bound caller's query of that organization and
// user has got. It compares it with the one that the binding alone would get, so it
// does not matter by which of the query's fields the caller came there.
func (r *Router) Access(b Binding, org, user, workload string) Access {
	leaf := r.idle.leaf(workload)
	if leaf == nil {
		return Unknown
	}
	if pin, pinned := r.pinOf(org, user); pinned == workload && b.owns(pin) {
		return Allowed
	}
	_, ownPin := r.pinOf(b.Org, b.User)
	usual := cmp.Or(r.idle.leaf(cmp.Or(ownPin, r.policy.DefaultWorkload, implicitRoot)), r.idle.root.self)
	switch {
	case leaf == usual, usual.Bypass:
		return Allowed
	case leaf.Bypass:
		return Bypasses
	case (ownPin != "" || r.onlyForOthers(b, workload)) && leaf.betterThan(usual):
		return PinnedForOthers // A pinned tenant gets another workload only through another's pin.
	}
	return Allowed
}

// onlyForOthers reports whether users are pinned to a workload, none of them in the
// caller's organization, and classification sends nobody else there.
func (r *Router) onlyForOthers(b Binding, workload string) bool {
	orgs := r.pinnedOrgs[workload]
	classified := workload == r.policy.LongWorkload || workload == r.policy.BackgroundWorkload
	ours := b.Org != "" && b.User == "" && orgs[b.Org]
	return len(orgs) > 0 && !classified && !ours
}

// betterThan reports whether a query gains anything in leaf w over the different leaf
// other: an earlier turn, slots that are kept for it, or a higher limit.
func (w *workload) betterThan(other *workload) bool {
	mine, theirs := branches(w, other)
	if mine.Priority < theirs.Priority || (mine.Priority == theirs.Priority && mine.Weight > theirs.Weight) {
		return true
	}
	if mine.GuaranteedSlotShare > theirs.GuaranteedSlotShare {
		return true
	}
	return slices.ContainsFunc(rankedLimits, func(limit func(*workload) float64) bool {
		own, their := w.tightest(limit), other.tightest(limit)
		return their > 0 && (own == 0 || own > their)
	})
}

var rankedLimits = []func(*workload) float64{
	func(w *workload) float64 { return float64(w.MaxConcurrentQueries) },
	func(w *workload) float64 { return float64(w.MaxConcurrentQueriesPerOrg) },
	func(w *workload) float64 { return float64(w.MaxConcurrentQueriesPerUser) },
	func(w *workload) float64 { return w.MaxQueriesPerSecond },
	func(w *workload) float64 { return w.MaxSlotShare },
}

// tightest returns the least value of a limit from w up, or 0 if none sets it.
func (w *workload) tightest(limit func(*workload) float64) (least float64) {
	for ; w != nil; w = w.parent {
		if value := limit(w); value > 0 && (least == 0 || value < least) {
			least = value
		}
	}
	return least
}
