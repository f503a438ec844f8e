package scheduler

import (
	"time"

	"github.com/slotd/slotd/pkg/policy"
)

// WorkloadUse is the state of a workload, with all below it.
type WorkloadUse struct {
	// Settings has what it inherits filled in. Do not modify it.
	Settings *policy.Workload
	// Running and SlotsUsed include what bypasses the queue.
	Running, Queued, SlotsUsed int
	// SlotLimit is 0 for a leaf that has slot admission off.
	SlotLimit, GuaranteedSlots int
	// Granted counts its grants since this policy came into force.
	Granted int64
	// Tokens is what its rate limit would let through at once.
	Tokens      float64
	VirtualTime float64
	// Organizations counts those that a fair queue knows of.
	Organizations int
	// TooSmall are the nodes left out because one query would not fit them.
	TooSmall []string
}

// Workloads returns the state of every workload, parents first.
func (s *Scheduler) Workloads(now time.Time) []WorkloadUse {
	uses := make([]WorkloadUse, len(s.workloads))
	for i, w := range s.workloads {
		use := WorkloadUse{
			Settings: &w.Workload, Running: w.running + w.bypassing, Queued: w.queued, SlotsUsed: w.slotsUsed + w.bypassSlots,
			SlotLimit: w.slotLimit, GuaranteedSlots: w.guarantee, Granted: w.granted, VirtualTime: w.vtime,
		}
		if w.bucket.rate > 0 {
			use.Tokens = w.bucket.size - w.bucket.missing(now)
		}
		if actors := w.self.queue.actors; actors != nil {
			use.Organizations = len(actors.children)
		}
		if w.self == w && w.SlotsPerNode == 0 {
			use.SlotLimit = 0
		}
		for _, n := range w.tooSmall {
			use.TooSmall = append(use.TooSmall, n.Name)
		}
		uses[i] = use
	}
	return uses
}

// SlotsUsed returns the slots that running queries hold on a node, in all and
// in each lane. The lanes must not be modified.
func (s *Scheduler) SlotsUsed(node string) (total int, lanes []int) {
	if n := s.nodes[node]; n != nil {
		return n.total, n.used
	}
	return 0, nil
}
