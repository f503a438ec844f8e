package scheduler

import "cmp"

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
	if leaf.Bypass && !usual.Bypass {
		return Bypasses
	}
	return Allowed // Any caller may name such a workload, so another's pin gains it nothing.
}
