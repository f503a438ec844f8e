package arbiter

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/leader/internal/view"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/reservation"
)

// maxTooSmallFor bounds the workloads that are named for one node. All of them for all
// nodes would not fit in a message.
const maxTooSmallFor = 10

// Status describes the cluster, if this leader is the arbiter.
func (a *Arbiter) Status(ctx context.Context) (*apiv1.Status, error) {
	t, err := a.active(ctx)
	if err != nil {
		return nil, err
	}
	s := t.status()
	cluster := a.view.Now()
	s.Warnings = slices.Concat(s.Warnings, cluster.Router.Misfits(), tooOld(cluster))
	return s, nil
}

// tooOld warns of members that have joined although they cannot read the policy. Only
// those of release 1 do.
func tooOld(cluster *view.Snapshot) (warnings []string) {
	const mostNamed = 10
	needs := feature.OfPolicy(cluster.Rules.Policy)
	check := func(role string, member store.Process) {
		if err := member.Understands.Require(role+" "+member.Name, needs...); err != nil && len(warnings) < mostNamed {
			warnings = append(warnings, fmt.Sprintf("a member does not follow the policy: %v", err))
		}
	}
	for _, l := range cluster.Leaders {
		check("leader", l.Process)
	}
	for _, n := range cluster.Registered {
		check("agent", n.Process)
	}
	return warnings
}

func (t *term) status() *apiv1.Status {
	s := &apiv1.Status{Cluster: t.proc.Cluster, Arbiter: t.proc.Self.Name}
	t.step(func(now time.Time) {
		rules, workloads := t.cluster.Rules, t.core.scheduler.Workloads(now)
		s.PolicyVersion, s.Warnings, s.SlotsUsed = rules.Number(), slices.Clone(rules.Warnings), int64(workloads[0].SlotsUsed)
		for _, w := range workloads {
			s.Workloads = append(s.Workloads, &apiv1.WorkloadStatus{
				Name: w.Settings.Name, Parent: w.Settings.Parent, Running: int32(w.Running), Queued: int32(w.Queued),
				SlotsUsed: int64(w.SlotsUsed), SlotLimit: int64(w.SlotLimit), ConcurrencyLimit: int32(w.Settings.MaxConcurrentQueries),
			})
		}
		if stall := t.core.Stall(); stall != "" {
			s.Warnings = append(s.Warnings, stall)
		}
		if t.space.warning != "" {
			s.Warnings = append(s.Warnings, t.space.warning)
		}
		t.addNodes(s, workloads)
		t.addLeaders(s)
		if rules.Policy.LongWorkload != "" {
			s.Classification = &apiv1.Classification{BaseSpeedMib: t.cluster.Router.BaseSpeedMiB, LongAboveBytes: t.cluster.Router.LongAboveBytes}
		}
	})
	return s
}

func (t *term) addNodes(s *apiv1.Status, workloads []scheduler.WorkloadUse) {
	tooSmallFor := map[string][]string{}
	for _, w := range workloads {
		for _, name := range w.TooSmall {
			if len(tooSmallFor[name]) < maxTooSmallFor {
				tooSmallFor[name] = append(tooSmallFor[name], w.Settings.Name)
			}
		}
	}
	for i, n := range t.cluster.Registered {
		used, byLane := t.core.scheduler.SlotsUsed(n.Name)
		node := &apiv1.NodeStatus{
			Name: n.Name, Address: n.Address, State: string(t.cluster.Standings[i].State), RoleGroup: string(n.RoleGroup),
			SlotsTotal: int32(n.Slots), SlotsUsed: int32(used), CpuCores: n.CPUCores, MemoryBytes: n.MemoryBytes, TooSmallFor: tooSmallFor[n.Name],
		}
		s.Nodes = append(s.Nodes, node)
		if t.cluster.Standings[i].State == view.Ready {
			s.SlotsTotal += int64(n.Slots)
		}
		lanes := n.Lanes
		if len(lanes) == 0 {
			lanes = reservation.Undivided(n.Slots)
		}
		for i, lane := range lanes {
			shown := &apiv1.LaneStatus{Workloads: lane.Workloads, SlotsTotal: int32(lane.Slots)}
			if i < len(byLane) {
				shown.SlotsUsed = int32(byLane[i])
			}
			node.Lanes, node.Overdraft = append(node.Lanes, shown), node.GetOverdraft()+max(shown.GetSlotsUsed()-shown.GetSlotsTotal(), 0)
		}
		if n.Slots == 0 && len(tooSmallFor[n.Name]) > 0 {
			s.Warnings = append(s.Warnings, fmt.Sprintf("node %s has 0 slots and gets no queries: run `slotd capacity` there to see why", n.Name))
		}
	}
	s.Warnings = append(s.Warnings, t.cluster.NodeFaults()...)
	if len(s.GetNodes()) == 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("no agent is registered in cluster %s: start one with `slotd agent`", t.proc.Cluster))
	}
}

func (t *term) addLeaders(s *apiv1.Status) {
	overridden := map[string][]string{}
	for _, l := range t.cluster.Leaders {
		known := t.core.leaders[l.Instance]
		s.Leaders = append(s.Leaders, &apiv1.LeaderStatus{
			Name: l.Name, Address: l.Address, HttpAddress: l.HTTP, Connected: known != nil && known.session != nil,
		})
		if by := t.cluster.Rules.Override(l.PolicyDigest); by != "" {
			overridden[by] = append(overridden[by], l.Name)
		}
	}
	for by, names := range overridden { // All have the same reason.
		s.Warnings = append(s.Warnings, fmt.Sprintf("the start-up policy of %s is overridden by %s", strings.Join(names, ", "), by))
	}
}

// Scheduler describes how the workloads are being scheduled, if this leader is the arbiter.
func (a *Arbiter) Scheduler(ctx context.Context) (*apiv1.SystemTables, error) {
	t, err := a.active(ctx)
	if err != nil {
		return nil, err
	}
	tables, paths := &apiv1.SystemTables{}, map[string]string{}
	t.step(func(now time.Time) {
		resource := cmp.Or(t.cluster.Rules.Policy.QueryResource(), "query")
		for _, w := range t.core.scheduler.Workloads(now) {
			set := w.Settings
			paths[set.Name] = text.JoinPath(paths[set.Parent], set.Name)
			tables.Scheduler = append(tables.Scheduler, &apiv1.SchedulerRow{
				Resource: resource, Path: paths[set.Name], Workload: set.Name, Priority: int64(set.Priority), Weight: set.Weight,
				Running: int32(w.Running), Queued: int32(w.Queued), Granted: w.Granted, VirtualTime: w.VirtualTime, Organizations: int32(w.Organizations),
				MaxConcurrentQueries: int32(set.MaxConcurrentQueries), MaxWaitingQueries: int32(set.MaxWaitingQueries),
				MaxQueriesPerSecond: set.MaxQueriesPerSecond, Tokens: w.Tokens,
				SlotsUsed: int64(w.SlotsUsed), SlotLimit: int64(w.SlotLimit), GuaranteedSlots: int64(w.GuaranteedSlots),
			})
		}
	})
	return tables, nil
}
