package leader

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/uplink"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	queued    = apiv1.TicketState_TICKET_STATE_QUEUED
	running   = apiv1.TicketState_TICKET_STATE_RUNNING
	completed = apiv1.TicketState_TICKET_STATE_COMPLETED
	failed    = apiv1.TicketState_TICKET_STATE_FAILED
	cancelled = apiv1.TicketState_TICKET_STATE_CANCELLED
	rejected  = apiv1.TicketState_TICKET_STATE_REJECTED
	lost      = apiv1.TicketState_TICKET_STATE_LOST
)

// Ticket is one query's admission. It is safe for concurrent use.
type Ticket struct {
	leader *Leader
	// request is nil unless it has an idempotency key, or a trace is recorded.
	request          *apiv1.AdmitRequest
	embedded, bypass bool
	basis            scheduler.Basis
	timeout          time.Duration
	created          time.Time
	seat             uplink.Seat
	spans            *spans
	// bytes is what the table counts it as. It is guarded by the table's lock.
	bytes int
	// ctx is derived from caller.
	ctx, caller context.Context //nolint:containedctx // The context is what a ticket hands out.
	cancel      context.CancelCauseFunc
	// changed is notified of every change to the fields below, and of allowances.
	changed wake.Broadcast

	mu    sync.Mutex
	state apiv1.TicketState
	// settled is true once the ticket has ended and holds nothing.
	settled bool
	// waits is true once it is known that the ticket does not run at once.
	waits bool
	// refusal is why its last attempt or renewal failed.
	refusal error
	// callers counts those that wait for its admission or have been told of it.
	callers int
	// hold is set from its start until it has settled; nodes, from then on.
	hold  *agents.Hold
	nodes agents.Placement
	// validUntil is when its lease passes.
	validUntil time.Time
	timer      *time.Timer
	// unhook stops watching for its caller to leave.
	unhook         func() bool
	started, ended time.Time
	ending         ending
	// confirmed is true once the holder has said that it has stopped.
	confirmed bool
	progress  *apiv1.Progress
	// settings belongs to the policy, and is never modified.
	settings map[string]string
}

// ID identifies the ticket in the whole cluster. Send it to the nodes with the
// query, so that they can look up their reservation.
func (t *Ticket) ID() string { return t.seat.ID }

// Workload returns the workload that the query runs in.
func (t *Ticket) Workload() string { return t.seat.Workload }

// Settings returns what the workload sets for the engine, such as max_threads.
func (t *Ticket) Settings() (settings map[string]string) {
	t.locked(func() { settings = maps.Clone(t.settings) })
	return settings
}

// Context ends with the ticket, before its slots go to another query. Run the
// query under it. If the ticket was lost or someone cancelled it, context.Cause
// returns an *apiv1.Error that says why. In a sampled trace it has the ticket's span.
func (t *Ticket) Context() context.Context { return t.spans.into(t.ctx) }

// Nodes returns where the query runs, with its present allowance on each.
func (t *Ticket) Nodes() []*apiv1.TicketNode {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.placement().Nodes()
}

// Changed returns a channel that is closed when an allowance may have changed,
// or the ticket ends. Call it before Nodes, so as to miss nothing.
func (t *Ticket) Changed() <-chan struct{} {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.state.Ended() {
		return t.ctx.Done()
	}
	if t.hold != nil {
		t.leader.agents.Watch(t.hold)
	}
	return t.changed.Next()
}

// Release gives the slots back. It can be called more than once.
func (t *Ticket) Release() { t.endAndSettle(ending{state: completed}) }

// Fail is Release for a query that went wrong. The ticket's record keeps err's text.
func (t *Ticket) Fail(err error) { t.endAndSettle(ending{state: failed, message: apierr.Summary(err)}) }

func (t *Ticket) locked(do func()) {
	t.mu.Lock()
	defer t.mu.Unlock()
	do()
}

func (t *Ticket) placement() agents.Placement {
	if t.hold != nil && !t.state.Ended() {
		return t.leader.agents.Placement(t.hold)
	}
	return t.nodes
}

func (t *Ticket) currentState() (state apiv1.TicketState) {
	t.locked(func() { state = t.state })
	return state
}

// beginWaiting and setState need t.mu. They keep the count of those that wait.
func (t *Ticket) beginWaiting() {
	if !t.waits && t.state == queued {
		t.leader.activity.queue(1)
	}
	t.waits = true
}

func (t *Ticket) setState(state apiv1.TicketState) {
	if t.waits && t.state == queued {
		t.leader.activity.queue(-1)
	}
	t.state = state
}

func (t *Ticket) retrying(why error) {
	t.locked(func() { t.beginWaiting(); t.refusal = why })
	t.changed.Notify()
	t.leader.metrics.retries.Inc()
	t.leader.proc.Log.Debug("retrying a reservation", "ticket", t.ID(), "reason", why)
}

func (t *Ticket) lastRefusal() (why error) {
	t.locked(func() { why = t.refusal })
	return why
}

// seatHolder keeps the uplink's callbacks out of Ticket's exported methods.
type seatHolder struct{ *Ticket }

func (h seatHolder) Queued() {
	h.locked(h.beginWaiting)
	h.changed.Notify()
}

func (h seatHolder) Revoked(toAnother bool) {
	if toAnother {
		h.end(moved())
	} else {
		h.end(ending{state: lost, cause: apierr.New(apiv1.CodeLost, "the arbiter no longer counts the ticket: while its leader was cut off, its lease passed or it was ended elsewhere")})
	}
}
