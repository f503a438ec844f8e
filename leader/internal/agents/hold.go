package agents

import (
	"context"
	"errors"
	"fmt"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/reservation"
)

// ErrStaleGrant says that a query may not start, because an arbiter may have
// freed its grant or an agent its slots.
var ErrStaleGrant = errors.New("the grant took too long to use")

// Wire carries a hold's calls. A Pool is one. A hold has no other way to the
// clock or the network, so a simulation can run it as it is.
type Wire interface {
	Now() time.Time
	// Sleep reports false if ctx ends first.
	Sleep(ctx context.Context, d time.Duration) bool
	// NewAttempt numbers an attempt of the ticket.
	NewAttempt(ticket string) reservation.Attempt
	// Call sends each node its call.
	Call(nodes []*wire.Node, call func(node int) Call) Round
	// Tell discards the answers.
	Tell(nodes []*wire.Node, call Call)
	// Track begins or ends calling h.Lose when one of the nodes drops the ticket.
	Track(h *Hold, nodes []*wire.Node, track bool)
}

// Request is what one attempt asks of its nodes.
type Request struct {
	Ticket, Workload string
	Nodes            []*wire.Node
	SlotsPerNode     int32
	Share            agentcall.Share
	// Overdraft takes the slots even if they are not free.
	Overdraft bool
	// Doubtful is true if a node has refused the ticket before.
	Doubtful bool
	// TTLMillis is 0 for each agent's own setting.
	TTLMillis int64
	Lease     time.Duration
	// Handovers is above 0 for a ticket that runs already, and has been adopted.
	Handovers uint32
	// Changed is notified of new allowances, once the hold is watched.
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
	// Request.Nodes and started change only in Take, before the hold is shared.
	Request
	started bool
	wire    Wire
	attempt reservation.Attempt
	loss    atomic.Pointer[RefusalError]
}

// RefusalError says which node did not do what was asked, and why.
type RefusalError struct {
	Node   string
	Answer Answer
}

func (r *RefusalError) Error() string {
	switch {
	case r.Unreachable():
		return fmt.Sprintf("node %s is out of reach: %v", r.Node, r.Answer.Err)
	case r.Answer.Result == apiv1.AgentResult_AGENT_RESULT_FULL:
		return fmt.Sprintf("node %s refused: its agent has too few free slots", r.Node)
	case r.Answer.Result == apiv1.AgentResult_AGENT_RESULT_NOT_HELD:
		return fmt.Sprintf("node %s no longer holds the reservation", r.Node)
	default:
		return fmt.Sprintf("node %s refused: %s", r.Node, apijson.Word(r.Answer.Result))
	}
}

// Unreachable reports whether the node gave no answer at all.
func (r *RefusalError) Unreachable() bool { return r.Answer.Err != nil }

// Moved reports whether another leader has adopted the ticket.
func (r *RefusalError) Moved() bool { return r.Answer.Result == apiv1.AgentResult_AGENT_RESULT_MOVED }

// NewHold begins an attempt, or takes on an adopted ticket, whose first renewal
// makes the reservations this hold's.
func NewHold(w Wire, req Request) *Hold {
	h := &Hold{Request: req, wire: w, attempt: w.NewAttempt(req.Ticket), started: req.Handovers > 0}
	if h.started {
		w.Track(h, h.Nodes, true)
	}
	return h
}

// Binding reports whether the query depends on all its agents.
func (h *Hold) Binding() bool { return h.SlotsPerNode > 0 && !h.Overdraft }

// Take reserves the slots on all nodes and starts them before startBy, or else
// releases them all. It returns when the lease passes. That is counted from
// before the agents were asked, and they count theirs from when they heard, so it
// always passes here first.
//
// The arbiter grants only nodes that have room, so a start goes in one message with
// its reserve, which saves a round trip. If a node then refuses, the others are
// released as they would be after a failed start. A doubtful attempt waits between
// the two: starts that are undone again and again would keep shrinking the
// allowances of queries that do run.
//
// committed is nil unless the grant is still being written. It waits at most so long
// for that, and reports whether it is.
func (h *Hold) Take(ctx context.Context, startBy time.Time, committed func(wait time.Duration) bool) (validUntil time.Time, err error) {
	start := agentcall.Call{Kind: agentcall.Start, Attempt: h.attempt, Millis: h.agentLeaseMillis()}
	starting := h.reserveCalls(start)
	if h.Doubtful {
		err, starting = h.require(ctx, h.reserveCalls()), encode(start).forAll
	}
	if err == nil {
		h.started, validUntil = true, h.wire.Now().Add(h.Lease)
		h.wire.Track(h, h.Nodes, true)
		err = h.require(ctx, starting)
	}
	if err == nil && committed != nil && !committed(min(h.Lease/10, commitWait)) {
		err = ErrStaleGrant
	}
	now := h.wire.Now()
	if !h.Binding() {
		validUntil = now.Add(h.Lease) // No agent's lease has to outlast this one.
	}
	if err == nil && (!now.Before(startBy) || !now.Before(validUntil)) {
		err = ErrStaleGrant
	}
	if err != nil {
		h.release(ctx, func() {}) // A frozen node must not keep the caller past its timeout.
	}
	return validUntil, err
}

func (h *Hold) reserveCalls(then ...agentcall.Call) func(int) Call {
	var last Call
	return func(i int) Call {
		if lane := h.Nodes[i].GetLane(); i == 0 || lane != h.Nodes[i-1].GetLane() {
			calls := append(make([]agentcall.Call, 0, 2), agentcall.Call{
				Kind: agentcall.Reserve, Attempt: h.attempt, Workload: h.Workload, Slots: h.SlotsPerNode, Millis: h.TTLMillis,
				Share: h.Share, Lane: lane, HasLane: true, Overdraft: h.Overdraft,
			})
			last = encode(append(calls, then...)...)
		}
		return last
	}
}

// agentLeaseMillis is longer than the holder's lease, so that the holder has
// been told before an agent gives its slots away.
func (h *Hold) agentLeaseMillis() int64 {
	return (h.Lease + max(h.Lease/20, 250*time.Millisecond)).Milliseconds()
}

func (h *Hold) require(ctx context.Context, call func(int) Call) error {
	if h.Binding() {
		for i, a := range h.wire.Call(h.Nodes, call).Wait(ctx, answerWait) {
			if !a.ok() {
				return &RefusalError{h.Nodes[i].GetName(), a}
			}
		}
		return nil
	}
	wait := politeWait
	if h.Overdraft {
		wait = bypassWait
	}
	var kept, failed []*wire.Node
	for i, a := range h.wire.Call(h.Nodes, call).Wait(ctx, wait) {
		if a.ok() {
			kept = append(kept, h.Nodes[i])
		} else {
			failed = append(failed, h.Nodes[i])
		}
	}
	h.Nodes = kept
	h.wire.Track(h, failed, false)
	h.wire.Tell(failed, h.releaseCall())
	return ctx.Err()
}

// Renew extends the lease on all nodes, and returns when it passes. If one has
// dropped the reservation, Lost is called too.
func (h *Hold) Renew(ctx context.Context) (validUntil time.Time, err error) {
	validUntil = h.wire.Now().Add(h.Lease)
	call := encode(agentcall.Call{
		Kind: agentcall.Renew, Ticket: h.Ticket, Millis: h.agentLeaseMillis(), Attempt: h.attempt, HasAttempt: true, Handovers: h.Handovers,
	})
	if !h.Binding() {
		h.wire.Tell(h.Nodes, call)
		return validUntil, nil
	}
	for i, a := range h.wire.Call(h.Nodes, call.forAll).Wait(ctx, answerWait) {
		if a.ok() {
			continue
		}
		refusal := &RefusalError{h.Nodes[i].GetName(), a}
		if err = refusal; a.hopeless() || refusal.Moved() {
			h.Lose(refusal)
			break
		}
	}
	return validUntil, err
}

// Revoke stops the work on all nodes, but leaves the slots held.
func (h *Hold) Revoke() {
	h.wire.Tell(h.Nodes, encode(agentcall.Call{Kind: agentcall.Revoke, Attempt: h.attempt}))
}

// Outlast must come before the release of a ticket that its holder may still run.
// If it was adopted, its former leader may be renewing it on nodes that this one
// cannot reach. So it waits until they have dropped it or the holder has stopped,
// and reports false if ctx ends first.
func (h *Hold) Outlast(ctx context.Context, listed func(instance string) bool, stopped func() bool) bool {
	for h.Handovers > 0 && h.Binding() && !stopped() {
		if h.Revoke(); Dropped(ctx, h.wire, h.Ticket, h.Nodes, listed) {
			break
		}
		if !h.wire.Sleep(ctx, reprobeAfter) {
			return false
		}
	}
	return true
}

// Release gives the slots back. A node that is out of reach is told when it is
// back, unless the lease has freed them by then.
func (h *Hold) Release() { h.ReleaseWhile(func() {}) }

// ReleaseWhile is Release, and calls meanwhile once the nodes have been sent it.
func (h *Hold) ReleaseWhile(meanwhile func()) { h.release(context.Background(), meanwhile) }

// release stops waiting for the nodes' answers when ctx ends.
func (h *Hold) release(ctx context.Context, meanwhile func()) {
	h.Abandon()
	sent := h.wire.Call(h.Nodes, h.releaseCall().forAll)
	if meanwhile(); h.SlotsPerNode > 0 {
		sent.Wait(ctx, politeWait)
	}
}

// Abandon leaves the reservations as they are, to another leader or their lease.
func (h *Hold) Abandon() { h.wire.Track(h, h.Nodes, false) }

func (h *Hold) releaseCall() Call {
	c := encode(agentcall.Call{Kind: agentcall.Release, Attempt: h.attempt})
	if h.started { // Otherwise the TTL is quick enough.
		c.resendUntil = h.wire.Now().Add(h.Lease)
	}
	return c
}

// Lose records that a node has dropped the ticket.
func (h *Hold) Lose(why *RefusalError) {
	if h.Binding() && h.loss.CompareAndSwap(nil, why) {
		h.Lost(h)
	}
}

// Loss returns why the hold is lost, or nil.
func (h *Hold) Loss() *RefusalError { return h.loss.Load() }
