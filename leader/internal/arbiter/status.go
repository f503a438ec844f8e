package arbiter

import (
	"context"
	"fmt"
	"time"

	"github.com/slotd/slotd/internal/scheduler"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Status describes the cluster, if this leader is the arbiter.
func (a *Arbiter) Status(ctx context.Context) (*apiv1.Status, error) {
	t, err := a.active(ctx)
	if err != nil {
		return nil, err
	}
	return t.status(), nil
}

func (t *term) status() *apiv1.Status {
	s := &apiv1.Status{Cluster: t.proc.Cluster, Arbiter: t.proc.Self.Name}
	t.step(func(time.Time) {
		workloads := t.core.scheduler.Workloads()
		for _, w := range workloads {
			s.Workloads = append(s.Workloads, &apiv1.WorkloadStatus{
				Name: w.Name, Parent: w.Parent, Running: int32(w.Running), Queued: int32(w.Queued),
				SlotsUsed: int64(w.SlotsUsed), SlotLimit: int64(w.SlotLimit), ConcurrencyLimit: int32(w.ConcurrencyLimit),
			})
			if w.Parent == "" {
				s.SlotsUsed = int64(w.SlotsUsed)
			}
			if err := t.core.scheduler.CheckFit(w.Name); err != nil {
				s.Warnings = append(s.Warnings, err.Error())
			}
		}
		t.addNodes(s, workloads)
		t.addLeaders(s)
		if rule := t.cluster.Policy.Policy.Classifier; rule != nil {
			s.Classification = &apiv1.Classification{BaseSpeedMib: rule.BaseSpeedMiB, LongAboveBytes: t.cluster.Classifier.LongAboveBytes}
		}
	})
	return s
}

func (t *term) addNodes(s *apiv1.Status, workloads []scheduler.WorkloadUse) {
	tooSmallFor := map[string][]string{}
	for _, w := range workloads {
		for _, n := range w.TooSmall {
			tooSmallFor[n.Name] = append(tooSmallFor[n.Name], w.Name)
		}
	}
	for _, n := range t.cluster.Registered {
		state := "suspect"
		if t.core.nodes[n.Name] != nil {
			state, s.SlotsTotal = "ready", s.GetSlotsTotal()+int64(n.Slots)
		}
		s.Nodes = append(s.Nodes, &apiv1.NodeStatus{
			Name: n.Name, Address: n.Address, State: state, RoleGroup: string(n.RoleGroup),
			SlotsTotal: int32(n.Slots), SlotsUsed: int32(t.core.scheduler.SlotsUsed(n.Name)),
			CpuCores: n.CPUCores, MemoryBytes: n.MemoryBytes, TooSmallFor: tooSmallFor[n.Name],
		})
		if n.Slots == 0 && len(tooSmallFor[n.Name]) > 0 {
			s.Warnings = append(s.Warnings, fmt.Sprintf("node %s has 0 slots and gets no queries: run `slotd capacity` there to see why", n.Name))
		}
	}
	if len(s.GetNodes()) == 0 {
		s.Warnings = append(s.Warnings, fmt.Sprintf("no agent is registered in cluster %s: start one with `slotd agent`", t.proc.Cluster))
	}
}

func (t *term) addLeaders(s *apiv1.Status) {
	for _, l := range t.cluster.Leaders {
		known := t.core.leaders[l.Instance]
		s.Leaders = append(s.Leaders, &apiv1.LeaderStatus{
			Name: l.Name, Address: l.Address, HttpAddress: l.HTTP, Connected: known != nil && known.session != nil,
		})
		if l.PolicyDigest != t.cluster.PolicyDigest {
			s.Warnings = append(s.Warnings, fmt.Sprintf(
				"the start-up policy of leader %s is overridden by that of %s, which started later: give all leaders the same settings",
				l.Name, t.cluster.Policy.PublishedBy))
		}
	}
}
