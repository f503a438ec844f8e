package simulate

import (
	"cmp"
	"maps"
	"math"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/replay"
)

const (
	// The timeline has so many steps while queries arrive, and as many again at most
	// while the last of them finish.
	timelineSteps = 240
	maxHotNodes   = 3
)

// Report has all of a replay's, in virtual time.
type Report struct {
	Name       string `json:"name"`
	Nodes      int    `json:"nodes"`
	SlotsTotal int    `json:"slots_total"`
	// SlotUse is the mean part of all slots that was held.
	SlotUse float64 `json:"slot_use"`
	replay.Report
	// Workloads takes the place of the replay's.
	Workloads map[string]*WorkloadReport `json:"workloads"`
	Estimates Estimates                  `json:"estimates"`
	Warnings  []string                   `json:"warnings,omitempty"`

	// Step is the time between the points of the timelines.
	Step time.Duration `json:"-"`
}

// WorkloadReport is one workload's part.
type WorkloadReport struct {
	replay.WorkloadReport
	// Queued counts those that could not start at once, and HeldBy what held them then.
	Queued    int            `json:"queued"`
	HeldBy    map[string]int `json:"held_by"`
	SlotUse   float64        `json:"slot_use"`
	PeakSlots int            `json:"peak_slots"`
	// TimedOut counts those that waited for their whole timeout. The waits leave them out.
	TimedOut int `json:"timed_out"`
	// HotNodes are those of which it used the most.
	HotNodes []NodeUse `json:"hot_nodes"`

	// These are means over each step.
	QueueLine, SlotLine []float64 `json:"-"`

	waiting, slots int
	onNode         map[string]*NodeUse
}

// NodeUse is a workload's use of one node.
type NodeUse struct {
	Name    string  `json:"name"`
	SlotUse float64 `json:"slot_use"`
	// Blocked counts the arrivals that found it full.
	Blocked int `json:"blocked"`
}

// Estimates compares the waits that queries were told of on arrival with their real ones.
type Estimates struct {
	Count int `json:"count"`
	// MedianFactor is by how many times the median estimate was off, either way.
	MedianFactor      float64 `json:"median_factor"`
	WithinFactorOfTwo float64 `json:"within_factor_of_two"`
	MedianErrorMillis float64 `json:"median_error_ms"`
}

// observer is told of what happens, and makes the report.
type observer struct {
	tally     *replay.Tally
	workloads map[string]*WorkloadReport
	step      time.Duration
	factors   []float64
	errors    []time.Duration
}

func newObserver(span time.Duration) *observer {
	return &observer{tally: replay.NewTally(), workloads: map[string]*WorkloadReport{}, step: max(span, time.Minute) / timelineSteps}
}

func (o *observer) of(workload string) *WorkloadReport {
	if o.workloads[workload] == nil {
		o.workloads[workload] = &WorkloadReport{HeldBy: map[string]int{}, HotNodes: []NodeUse{}, onNode: map[string]*NodeUse{}}
	}
	return o.workloads[workload]
}

func (w *WorkloadReport) on(node string) *NodeUse {
	if w.onNode[node] == nil {
		w.onNode[node] = &NodeUse{Name: node}
	}
	return w.onNode[node]
}

func (o *observer) passed(from, to time.Duration) {
	for to = min(to, 2*timelineSteps*o.step); from < to; {
		i := int(from / o.step)
		until := min(to, time.Duration(i+1)*o.step)
		part := float64(until-from) / float64(o.step)
		for _, w := range o.workloads {
			for len(w.QueueLine) <= i {
				w.QueueLine, w.SlotLine = append(w.QueueLine, 0), append(w.SlotLine, 0)
			}
			w.QueueLine[i], w.SlotLine[i] = w.QueueLine[i]+part*float64(w.waiting), w.SlotLine[i]+part*float64(w.slots)
		}
		from = until
	}
}

func (o *observer) queue(workload string, sign int) { o.of(workload).waiting += sign }

func (o *observer) heldBy(workload, kind, node string) {
	w := o.of(workload)
	if w.Queued, w.HeldBy[kind] = w.Queued+1, w.HeldBy[kind]+1; node != "" {
		w.on(node).Blocked++
	}
}

func (o *observer) started(q *query) {
	w, waited := o.of(q.workload.Name), q.startedAt-q.arrived
	w.waiting, w.slots = w.waiting-1, w.slots+q.grant.SlotsPerNode*len(q.grant.Seats)
	w.PeakSlots = max(w.PeakSlots, w.slots)
	if o.tally.Admit(q.workload.Name, waited, false); q.estimate > 0 && waited > 0 {
		o.factors = append(o.factors, float64(max(q.estimate, waited))/float64(min(q.estimate, waited)))
		o.errors = append(o.errors, (q.estimate - waited).Abs())
	}
}

// ended adds slot-seconds, which finish makes into parts.
func (o *observer) ended(q *query) {
	w, each := o.of(q.workload.Name), q.grant.SlotsPerNode
	if w.slots -= each * len(q.grant.Seats); each > 0 {
		for _, seat := range q.grant.Seats {
			w.on(seat.Node).SlotUse += float64(each) * (q.eventAt - q.startedAt).Seconds()
		}
	}
}

func (o *observer) finish(c Cluster, speed float64, elapsed time.Duration) *Report {
	r := &Report{
		Name: c.Name, Nodes: c.Nodes, SlotsTotal: c.Nodes * c.Slots, Report: o.tally.Finish(speed, elapsed),
		Workloads: o.workloads, Estimates: o.estimates(), Step: o.step,
	}
	capacity := math.Max(float64(c.Slots)*elapsed.Seconds(), math.SmallestNonzeroFloat64)
	for _, name := range slices.Sorted(maps.Keys(r.Report.Workloads)) {
		w := o.of(name)
		w.WorkloadReport = *r.Report.Workloads[name]
		for i := range c.Nodes {
			if use := w.onNode[NodeName(i)]; use != nil {
				use.SlotUse /= capacity
				w.HotNodes, w.SlotUse = append(w.HotNodes, *use), w.SlotUse+use.SlotUse/float64(c.Nodes)
			}
		}
		slices.SortStableFunc(w.HotNodes, func(a, b NodeUse) int { return cmp.Compare(b.SlotUse, a.SlotUse) })
		w.HotNodes, r.SlotUse = w.HotNodes[:min(len(w.HotNodes), maxHotNodes)], r.SlotUse+w.SlotUse
	}
	return r
}

func (o *observer) estimates() Estimates {
	if len(o.factors) == 0 {
		return Estimates{}
	}
	slices.Sort(o.factors)
	slices.Sort(o.errors)
	within, _ := slices.BinarySearch(o.factors, math.Nextafter(2, 3))
	return Estimates{len(o.factors), o.factors[len(o.factors)/2], float64(within) / float64(len(o.factors)), replay.Percentile(o.errors, 50)}
}

// Names returns those of the workloads of all reports, sorted.
func Names(reports ...*Report) (names []string) {
	for _, r := range reports {
		names = slices.AppendSeq(names, maps.Keys(r.Workloads))
	}
	slices.Sort(names)
	return slices.Compact(names)
}
