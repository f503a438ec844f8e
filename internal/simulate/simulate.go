// Package simulate runs a trace through the real scheduler and ring, on virtual time.
//
// It leaves out what a cluster takes to admit a query, and supposes that a query's
// length does not depend on what else runs. It does no I/O.
package simulate

import (
	"cmp"
	"fmt"
	"math"
	"slices"
	"strconv"
	"time"

	"github.com/dustin/go-humanize/english"

	"github.com/slotd/slotd/hashring"
	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/heap"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/trace"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/reservation"
)

// maxLength keeps sums of times far from overflow.
const maxLength = 365 * 24 * time.Hour

// Cluster is so many equal nodes under a valid policy.
type Cluster struct {
	// Name tells it from the one that it is compared with.
	Name   string
	Policy *policy.Policy
	Nodes  int
	// These are each node's. Lanes is empty if it names none.
	Cores float64
	Slots int
	Lanes []reservation.Lane
}

// Options are as for a replay.
type Options struct {
	// Speed divides all times of the trace, but not Timeout.
	Speed   float64
	Timeout time.Duration
}

// query is one that waits or runs. Its event is its timeout, or its end.
type query struct {
	trace.Query
	id        string
	workload  *policy.Workload
	arrived   time.Duration
	estimate  time.Duration
	grant     *scheduler.Grant
	startedAt time.Duration
	eventAt   time.Duration
	place     heap.Place
}

func (q *query) Before(other *query) bool {
	return q.eventAt < other.eventAt || q.eventAt == other.eventAt && q.Line < other.Line
}
func (q *query) Place() *heap.Place { return &q.place }

type world struct {
	Cluster
	Options
	scheduler *scheduler.Scheduler
	router    *scheduler.Router
	now       time.Duration
	live      map[string]*query
	events    heap.Heap[*query]
	// sharing counts the running queries of each workload on each node, under CPU limits.
	sharing map[[2]string]int
	// unknown counts the queries that name a workload which the policy lacks, and firstUnknown is one.
	unknown      int
	firstUnknown trace.Query
	*observer
}

// epoch is not the zero time, which to the scheduler means never.
var epoch = time.Unix(0, 0)

func (w *world) time() time.Time { return epoch.Add(w.now) }

// Run plays the queries, which must be sorted and not empty.
func Run(c Cluster, queries []trace.Query, opts Options) *Report {
	nodes := make([]scheduler.Node, c.Nodes)
	for i := range nodes {
		nodes[i] = scheduler.Node{Name: NodeName(i), Slots: c.Slots, RoleGroup: policy.RoleBoth, Lanes: c.Lanes}
	}
	w := &world{
		Cluster: c, Options: opts, scheduler: scheduler.New(c.Policy), live: map[string]*query{}, sharing: map[[2]string]int{},
		router: scheduler.NewRouter(c.Policy, nodes, slices.Repeat([]float64{c.Cores}, c.Nodes)),
	}
	w.observer = newObserver(w.scaled(queries[len(queries)-1].At.Seconds()))
	w.scheduler.SetNodes(nodes)
	for i, q := range queries {
		at := w.scaled(q.At.Seconds())
		w.runUntil(at)
		w.advance(at)
		w.arrive(&query{Query: q, id: strconv.Itoa(i), arrived: at}, uint64(i))
	}
	w.runUntil(math.MaxInt64)
	report := w.finish(c, opts.Speed, w.now)
	if report.Warnings = w.router.Misfits(); w.unknown > 0 {
		report.Warnings = append(report.Warnings, fmt.Sprintf("%s lacks the workload of %s, such as %q at line %d; they run as if they named none",
			c.Name, english.Plural(w.unknown, "query", "queries"), text.Clip(w.firstUnknown.Workload), w.firstUnknown.Line))
	}
	return report
}

// NodeName is as in `slotd dev`, so that a replay there hashes to the same nodes.
func NodeName(i int) string { return "node-" + strconv.Itoa(i+1) }

func (w *world) scaled(seconds float64) time.Duration {
	return time.Duration(min(seconds/w.Speed*float64(time.Second), math.MaxInt64/2))
}

func (w *world) advance(to time.Duration) {
	w.passed(w.now, to)
	w.now = to
}

func (w *world) runUntil(limit time.Duration) {
	for w.events.Len() > 0 {
		next := w.events.Top()
		if wake := w.scheduler.WakeAt(); !wake.IsZero() && wake.Sub(epoch) < min(next.eventAt, limit) {
			w.advance(wake.Sub(epoch))
		} else if next.eventAt <= limit {
			w.advance(next.eventAt)
			w.expire(next)
		} else {
			return
		}
		w.decide()
	}
}

func (w *world) arrive(q *query, seq uint64) {
	workload, _, refusal := w.router.Classify(scheduler.Request{Workload: q.Workload, Kind: q.Kind, Org: q.Org, User: q.User, ScanBytes: q.ScanBytes})
	if refusal != nil {
		w.tally.Reject(q.Line, apierr.New(refusal.Code, "%v", refusal))
		return
	}
	if q.Workload != "" && q.Workload != workload.Name {
		if _, known := w.Policy.Workload(q.Workload); !known {
			w.unknown, w.firstUnknown = w.unknown+1, cmp.Or(w.firstUnknown, q.Query)
		}
	}
	q.workload, q.eventAt, w.live[q.id] = workload, w.now+scheduler.Timeout(workload, w.Timeout), q
	w.events.Put(q)
	w.queue(workload.Name, 1)
	asked := scheduler.Query{
		ID: q.id, Workload: workload.Name, Org: q.Org, User: q.User, Actor: q.Actors(),
		Stream: hashring.Key(q.Org, q.StreamType, q.Stream), Order: scheduler.Order{Term: 1, Seq: seq},
	}
	if workload.Bypass {
		grant := scheduler.Grant{Query: asked, Seats: w.router.Place(asked), SlotsPerNode: workload.SlotsPerNode, Since: w.time(), Bypass: true}
		w.scheduler.Restore(grant)
		w.start(q, grant)
	} else if refusal := w.scheduler.Enqueue(asked); refusal != nil {
		w.reject(q, refusal.Code, refusal.Message)
	}
	w.decide()
	if wait, waits := w.scheduler.Explain(w.time(), q.id); waits {
		q.estimate = wait.Estimate
		w.heldBy(workload.Name, wait.Kind, wait.Node)
	}
}

func (w *world) decide() {
	for d, ok := w.scheduler.Next(w.time()); ok; d, ok = w.scheduler.Next(w.time()) {
		if d.Refusal != nil {
			w.reject(w.live[d.ID], d.Refusal.Code, d.Refusal.Message)
		} else {
			w.start(w.live[d.ID], d.Grant)
		}
	}
}

func (w *world) start(q *query, grant scheduler.Grant) {
	q.grant, q.startedAt = &grant, w.now
	w.share(q, 1)
	q.eventAt = w.now + min(w.scaled(q.Seconds(w.coresOf(q), w.router.BaseSpeedMiB)), maxLength)
	w.events.Put(q)
	w.started(q)
}

func (w *world) share(q *query, sign int) {
	if w.Policy.LimitCPU {
		for _, seat := range q.grant.Seats {
			w.sharing[[2]string{seat.Node, q.workload.Name}] += sign
		}
	}
}

// coresOf returns those of its allowance at its start, or else of its slots, or else
// of its nodes.
func (w *world) coresOf(q *query) (cores float64) {
	for _, seat := range q.grant.Seats {
		switch whole := w.Cores * cmp.Or(q.workload.ResourceShare, 1); {
		case w.Policy.LimitCPU && w.Policy.FixedAllowance:
			cores += whole
		case w.Policy.LimitCPU:
			cores += whole / float64(w.sharing[[2]string{seat.Node, q.workload.Name}])
		case q.grant.SlotsPerNode > 0:
			cores += w.Cores * float64(q.grant.SlotsPerNode) / float64(max(w.Slots, 1))
		default:
			cores += w.Cores
		}
	}
	return cores
}

func (w *world) expire(q *query) {
	if q.grant != nil {
		w.share(q, -1)
		w.ended(q)
		w.forget(q)
		return
	}
	wait, _ := w.scheduler.Explain(w.time(), q.id)
	w.of(q.workload.Name).TimedOut++
	w.reject(q, apiv1.CodeQueueTimeout, "the query waited for its timeout of "+(w.now-q.arrived).String()+": "+wait.Reason)
}

func (w *world) reject(q *query, code, message string) {
	why := apierr.New(code, "%s", message)
	why.Workload = &q.workload.Name
	w.tally.Reject(q.Line, why)
	w.queue(q.workload.Name, -1)
	w.forget(q)
}

func (w *world) forget(q *query) {
	w.scheduler.Remove(w.time(), q.id)
	w.events.Remove(q)
	delete(w.live, q.id)
}
