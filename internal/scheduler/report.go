package scheduler

import (
	"fmt"
	"slices"
	"time"
)

// Wait describes a waiter.
type Wait struct {
	// Position is its place in its workload's queue, from 1.
	Position int
	// Reason names what holds it, with the numbers.
	Reason string
	// Estimate assumes that those ahead of it start as fast as recent queries
	// have ended. It is 0 when there is nothing to go by.
	Estimate time.Duration
}

// Explain describes the query if it is waiting. It changes no decision.
func (s *Scheduler) Explain(id string) (Wait, bool) {
	t := s.tickets[id]
	if t == nil || t.line == nil {
		return Wait{}, false
	}
	leaf := t.line.leaf
	wait := Wait{Position: leaf.queue.position(t), Reason: s.reason(t)}
	if leaf.placeable {
		atOnce := leaf.running
		if q := t.line.fullQuota(); q != nil {
			atOnce = q.running
		}
		wait.Estimate = leaf.typicalRun / time.Duration(max(atOnce, 1)) * time.Duration(wait.Position)
	}
	return wait, true
}

// reason asks the questions that Next asks, the narrowest first.
func (s *Scheduler) reason(t *ticket) string {
	leaf := t.line.leaf
	if !leaf.placeable {
		if err := s.CheckFit(leaf.Name); err != nil {
			return err.Error()
		}
		return fmt.Sprintf("no node that serves %s queries is online", leaf.Name)
	}
	if q := t.line.fullQuota(); q != nil {
		who := fmt.Sprintf("organization %q", q.org)
		if q.user != "" {
			who = fmt.Sprintf("user %q", q.user)
		}
		return fmt.Sprintf("%s is at its limit in %s: %d of %d queries running", who, q.workload.Name, q.running, q.limit)
	}
	for w := leaf; w != nil; w = w.parent {
		if w.atConcurrencyLimit() {
			return fmt.Sprintf("%s is at its concurrency limit: %d of %d queries running", w.Name, w.running, w.MaxConcurrentQueries)
		}
		if w.overBudget(leaf.demand) {
			return fmt.Sprintf("%s has used its slot budget: %d of %d slots held, and the query needs %d",
				w.Name, w.slotsUsed, w.slotLimit, leaf.demand)
		}
	}
	if n := s.fullNode(t); n != nil {
		nodes := t.line.nodes()
		name := nodes[slices.IndexFunc(nodes, func(name string) bool { return s.nodes[name] == n })]
		return fmt.Sprintf("node %s is full: %d of %d slots held, %d more kept for earlier queries, and the query needs %d",
			name, n.used, n.slots, n.keptFrom(t), leaf.SlotsPerNode)
	}
	return "an earlier query waits for a slot budget that both share"
}

// WorkloadUse is the state of a workload, with all below it.
type WorkloadUse struct {
	Name, Parent               string
	Running, Queued, SlotsUsed int
	// SlotLimit is 0 for a leaf that has slot admission off.
	SlotLimit int
	// ConcurrencyLimit is 0 if there is none.
	ConcurrencyLimit int
	// TooSmall are the nodes left out because one query would not fit them.
	TooSmall []Node
}

// Workloads returns the state of every workload, in the policy's order.
func (s *Scheduler) Workloads() []WorkloadUse {
	uses := make([]WorkloadUse, len(s.workloads))
	for i, w := range s.workloads {
		uses[i] = WorkloadUse{w.Name, w.Parent, w.running, w.queued, w.slotsUsed, w.slotLimit, w.MaxConcurrentQueries, w.tooSmall}
		if w.queue != nil && w.SlotsPerNode == 0 {
			uses[i].SlotLimit = 0
		}
	}
	return uses
}

// SlotsUsed returns the slots that running queries hold on a node.
func (s *Scheduler) SlotsUsed(node string) int {
	if n := s.nodes[node]; n != nil {
		return n.used
	}
	return 0
}
