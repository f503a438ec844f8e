package scheduler

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/slotd/slotd/hashring"
	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/reservation"
)

// backgroundKinds are the kinds of query that are background work at any size.
var backgroundKinds = []string{"alert", "report", "derived_stream"}

// Router answers what a leader has to know of a query without asking the
// arbiter, for one policy and one set of nodes. It is safe for concurrent use.
type Router struct {
	policy *policy.Policy
	pins   map[tenant]string
	// BaseSpeedMiB is what a core scans in a second. LongAboveBytes is the
	// largest scan that is not long.
	BaseSpeedMiB   float64
	LongAboveBytes int64

	// idle is a scheduler without queries. It gets its nodes when they are first
	// needed, and placing guards them.
	idle    *Scheduler
	placing sync.Mutex
	nodes   []Node
}

// NewRouter takes a valid policy, the online nodes, and the cores of each.
func NewRouter(p *policy.Policy, nodes []Node, cores []float64) *Router {
	r := &Router{policy: p, pins: map[tenant]string{}, BaseSpeedMiB: cmp.Or(p.BaseSpeedMiB, 1024), idle: New(p), nodes: nodes}
	for _, pin := range p.Pins {
		r.pins[tenant{pin.Org, pin.User}] = pin.Workload
	}
	usable := exact.Int(0)
	for _, n := range cores {
		usable = usable.Plus(exact.Decimal(n))
	}
	if usable = usable.Times(exact.Decimal(cmp.Or(p.CoreShare, 1))); usable.Less(exact.Int(1)) {
		usable = exact.Int(1)
	}
	perCore := exact.Decimal(r.BaseSpeedMiB).Times(exact.Int(1 << 20)).Times(exact.Decimal(cmp.Or(p.BaseSeconds, 10)))
	r.LongAboveBytes = perCore.Times(usable).Floor()
	return r
}

// Request is what a query is classified by.
type Request struct {
	Workload, Kind, Org, User string
	ScanBytes                 int64
}

// Classify returns the workload of a query, with the settings that it inherits.
func (r *Router) Classify(q Request) (*policy.Workload, Basis, *RefusalError) {
	p, t, named := r.policy, r.idle.tree, r.idle.byName[q.Workload]
	_, name := r.pinOf(q.Org, q.User)
	basis := Basis{byPin, name == "" && named == nil && q.Workload != "" && q.Workload != implicitRoot, q.ScanBytes, r.LongAboveBytes}
	switch {
	case name != "":
	case named != nil && named.self == named:
		name, basis.rule = q.Workload, byName
	case named != nil, p.Strict && basis.unknown:
		return nil, basis, t.unknown(q.Workload)
	case p.BackgroundWorkload != "" && slices.Contains(backgroundKinds, strings.ToLower(q.Kind)):
		name, basis.rule = p.BackgroundWorkload, byKind
	case p.LongWorkload != "" && q.ScanBytes > r.LongAboveBytes:
		name, basis.rule = p.LongWorkload, byLongScan
	case p.LongWorkload != "":
		name, basis.rule = cmp.Or(p.DefaultWorkload, implicitRoot), byShortScan
	default:
		name, basis.rule = cmp.Or(p.DefaultWorkload, implicitRoot), byDefault
	}
	leaf := t.leaf(name)
	if p.Strict && (leaf == nil || len(p.Workloads) == 0) {
		return nil, basis, t.unknown(name)
	}
	return &cmp.Or(leaf, t.root.self).Workload, basis, nil
}

// Timeout returns how long a query of the workload may wait that asks for so long,
// or with 0 does not ask. It is 0 if neither sets a limit.
func Timeout(w *policy.Workload, asked time.Duration) time.Duration {
	if most := time.Duration(w.QueueTimeoutMillis) * time.Millisecond; most > 0 {
		return min(cmp.Or(asked, most), most)
	}
	return asked
}

// Settings returns those of a workload, with what it inherits, or of the root if
// it is gone.
func (r *Router) Settings(workload string) *policy.Workload {
	return &cmp.Or(r.idle.leaf(workload), r.idle.root.self).Workload
}

// Has reports whether a workload exists.
func (r *Router) Has(workload string) bool { return r.idle.byName[workload] != nil }

// CheckName refuses a workload that does not exist.
func (r *Router) CheckName(workload string) *RefusalError {
	if !r.Has(workload) {
		return r.idle.unknown(workload)
	}
	return nil
}

func (r *Router) lockPlacement() (unlock func()) {
	r.placing.Lock()
	if len(r.idle.online) < len(r.nodes) {
		r.idle.SetNodes(r.nodes)
	}
	return r.placing.Unlock
}

// Misfits says what in the policy cannot have its effect on these nodes.
func (r *Router) Misfits() (warnings []string) {
	defer r.lockPlacement()()
	named := map[string]bool{}
	for _, n := range r.nodes {
		for _, lane := range n.Lanes {
			for _, name := range lane.Workloads {
				named[name] = name != reservation.AnyWorkload
			}
		}
	}
	for _, w := range r.idle.workloads {
		switch leaf := w.self == w; {
		case leaf && !w.Bypass && w.neverFits("-") != "":
			warnings = append(warnings, w.neverFits("-"))
		case leaf && named[w.Name] && w.SlotsPerNode == 0:
			warnings = append(warnings, fmt.Sprintf("workload %s has a lane but takes no slots: set its slots_per_node or node_selection", w.Name))
		case w.GuaranteedSlotShare > 0 && w.guarantee == 0 && len(r.nodes) > 0:
			warnings = append(warnings, fmt.Sprintf("the guaranteed_slot_share of %s is less than one slot: raise it", w.Name))
		}
	}
	for _, name := range slices.Sorted(maps.Keys(named)) {
		if unknown := r.CheckName(name); named[name] && unknown != nil {
			warnings = append(warnings, "a lane names a workload that does not exist: "+unknown.Error())
		}
	}
	return warnings
}

// Place returns the seats of a query that bypasses the queue. Not knowing which
// nodes are free, it spreads those that can have any by their ID.
func (r *Router) Place(q Query) []Seat {
	defer r.lockPlacement()()
	leaf := cmp.Or(r.idle.leaf(q.Workload), r.idle.root.self)
	l := &line{lineKey: lineKey{tenant: tenant{org: q.Org}, placement: leaf.placementKey(q)}, leaf: leaf, need: leaf.needOf(q.Org)}
	if len(l.sites()) > l.fanOut {
		l.picked = leaf.pick(l.picked, hashring.Key(q.ID), l.fanOut)
	}
	seats, _ := l.seats()
	return seats
}
