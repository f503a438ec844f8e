package agents

import (
	"context"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Request is what one attempt asks of its nodes.
type Request struct {
	Ticket, Workload string
	Nodes            []*wire.Node
	SlotsPerNode     int32
	Share            *apiv1.Share
	// Overdraft takes the slots even if they are not free.
	Overdraft bool
	// TTLMillis is 0 for each agent's own setting.
	TTLMillis int64
	Lease     time.Duration
	// Changed is notified of new allowances, once Watch has been called.
	Changed *wake.Broadcast
	// Lost is called, without any lock held, when a node is found to have
	// dropped the started reservation.
	Lost func(*Hold)
}

// Hold is one attempt's reservations on all its nodes.
//
// A hold of no slots, or an overdraft, only tells the agents of the query, so that
// the engine can look it up. Nothing depends on them then: a node that fails is
// left out.
type Hold struct {
	Request
	attempt *apiv1.Attempt
	// These change only in Reserve and Start, which run before the hold is shared.
	links   []*link
	started bool
	loss    atomic.Pointer[RefusalError]
}

// RefusalError says which node did not do what was asked, and why.
type RefusalError struct {
	Node   string
	answer answer
}

func (r *RefusalError) Error() string {
	switch {
	case r.answer.err != nil:
		return fmt.Sprintf("node %s is out of reach: %v", r.Node, r.answer.err)
	case r.answer.result == apiv1.AgentResult_AGENT_RESULT_FULL:
		return fmt.Sprintf("node %s refused: its agent has too few free slots", r.Node)
	case r.answer.result == apiv1.AgentResult_AGENT_RESULT_NOT_HELD:
		return fmt.Sprintf("node %s no longer holds the reservation", r.Node)
	default:
		return fmt.Sprintf("node %s refused: %v", r.Node, r.answer.result)
	}
}

// Unreachable reports whether the node gave no answer at all.
func (r *RefusalError) Unreachable() bool { return r.answer.err != nil }

// NewHold begins an attempt. It must end with Release, whatever happens.
func (p *Pool) NewHold(req Request) *Hold {
	return &Hold{
		Request: req, links: p.linksTo(req.Nodes),
		attempt: &apiv1.Attempt{Ticket: req.Ticket, Issuer: p.issuer, Seq: p.seq.Add(1)},
	}
}

// Reserve asks all nodes for the slots.
func (h *Hold) Reserve(ctx context.Context) error {
	byLane := map[int32]call{}
	return h.require(ctx, func(i int) call {
		lane := h.Nodes[i].GetLane()
		if _, made := byLane[lane]; !made {
			byLane[lane] = call{AgentCall: &apiv1.AgentCall{Call: &apiv1.AgentCall_Reserve{Reserve: &apiv1.ReserveRequest{
				Attempt: h.attempt, Workload: h.Workload, Slots: h.SlotsPerNode, TtlMs: h.TTLMillis, Share: h.Share, Lane: new(lane), Overdraft: h.Overdraft,
			}}}}
		}
		return byLane[lane]
	})
}

// Binding reports whether the query depends on all its agents.
func (h *Hold) Binding() bool { return h.SlotsPerNode > 0 && !h.Overdraft }

// Start puts the slots under a lease on all nodes.
func (h *Hold) Start(ctx context.Context) error {
	h.started = true
	for _, l := range h.links {
		l.locked(func() { l.holds[h.Ticket] = h })
	}
	return h.require(ctx, call{AgentCall: &apiv1.AgentCall{Call: &apiv1.AgentCall_Start{Start: &apiv1.StartRequest{
		Attempt: h.attempt, LeaseMs: h.agentLeaseMillis(),
	}}}}.forAll)
}

// agentLeaseMillis is longer than the holder's lease, so that the holder has
// been told before an agent gives its slots away.
func (h *Hold) agentLeaseMillis() int64 {
	return (h.Lease + max(h.Lease/20, 250*time.Millisecond)).Milliseconds()
}

func (h *Hold) require(ctx context.Context, c func(link int) call) error {
	if h.Binding() {
		for i, a := range callAll(ctx, h.links, answerWait, c) {
			if !a.ok() {
				return &RefusalError{h.links[i].node.GetName(), a}
			}
		}
		return nil
	}
	wait := politeWait
	if h.Overdraft {
		wait = bypassWait
	}
	var kept, failed []*link
	for i, a := range callAll(ctx, h.links, wait, c) {
		if a.ok() {
			kept = append(kept, h.links[i])
		} else {
			failed = append(failed, h.links[i])
		}
	}
	h.links = kept
	h.forget(failed)
	tellAll(failed, h.releaseCall())
	return ctx.Err()
}

// Renew extends the lease on all nodes. If one has dropped the reservation,
// Lost is called too.
func (h *Hold) Renew(ctx context.Context) (err error) {
	renewal := &apiv1.RenewRequest{Ticket: h.Ticket, LeaseMs: h.agentLeaseMillis()}
	c := call{AgentCall: &apiv1.AgentCall{Call: &apiv1.AgentCall_Renew{Renew: renewal}}}
	if !h.Binding() {
		tellAll(h.links, c)
		return nil
	}
	for i, a := range callAll(ctx, h.links, answerWait, c.forAll) {
		if a.ok() {
			continue
		}
		refusal := &RefusalError{h.links[i].node.GetName(), a}
		if err = refusal; a.hopeless() {
			h.lose(refusal)
			break
		}
	}
	return err
}

// Revoke stops the work on all nodes, but leaves the slots held.
func (h *Hold) Revoke() { tellAll(h.links, revokeCall(h.Ticket)) }

// Release gives the slots back. A node that is out of reach is told when it is
// back, unless the lease has freed them by then.
func (h *Hold) Release() {
	h.forget(h.links)
	if h.SlotsPerNode == 0 {
		tellAll(h.links, h.releaseCall())
	} else {
		callAll(context.Background(), h.links, politeWait, h.releaseCall().forAll)
	}
}

func (h *Hold) releaseCall() call {
	c := call{AgentCall: &apiv1.AgentCall{Call: &apiv1.AgentCall_Release{Release: &apiv1.ReleaseRequest{Attempt: h.attempt}}}}
	if h.started { // Otherwise the TTL is quick enough.
		c.resendUntil = time.Now().Add(h.Lease)
	}
	return c
}

func (h *Hold) forget(links []*link) {
	for _, l := range links {
		l.locked(func() {
			delete(l.holds, h.Ticket)
			delete(l.watchers, h)
		})
	}
}

func (h *Hold) lose(why *RefusalError) {
	if h.Binding() && h.loss.CompareAndSwap(nil, why) {
		h.Lost(h)
	}
}

// Loss returns why the hold is lost, or nil.
func (h *Hold) Loss() error {
	if why := h.loss.Load(); why != nil {
		return why
	}
	return nil
}

// Watch has Changed notified from now on. It is not the default because most
// holders never ask, and every start and release changes an allowance.
func (h *Hold) Watch() {
	for _, l := range h.links {
		l.locked(func() {
			if l.holds[h.Ticket] == h {
				l.watchers[h] = true
			}
		})
	}
}

// Placement returns the nodes with the allowance that each last reported.
func (h *Hold) Placement() []*apiv1.TicketNode {
	nodes := make([]*apiv1.TicketNode, len(h.links))
	for i, l := range h.links {
		l.locked(func() {
			allowance := l.allowances[h.Workload]
			nodes[i] = &apiv1.TicketNode{
				Name: l.node.GetName(), Address: l.node.GetAddress(), Slots: h.SlotsPerNode,
				MemoryBytes: allowance.GetMemoryBytes(), CpuCores: allowance.GetCpuCores(),
			}
		})
	}
	return nodes
}
