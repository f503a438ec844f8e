package leader

import (
	"cmp"
	"context"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/uplink"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// A lease is counted from before the agents were asked, and they count theirs
// from when they heard, so it always passes here first.

// begin makes the ticket a running one, whose start was sent at the given time.
func (t *Ticket) begin(hold *agents.Hold, grant uplink.Grant, sent time.Time) (err error) {
	now := time.Now()
	if !hold.Binding() {
		sent = now // No agent's lease has to outlast this one.
	}
	t.locked(func() {
		validUntil := sent.Add(t.seat.Lease)
		switch {
		case t.state != queued || t.ctx.Err() != nil:
			err = context.Canceled
		case !now.Before(grant.StartBy) || !now.Before(validUntil):
			err = errStaleGrant
		default:
			err = hold.Loss()
		}
		if err != nil {
			return
		}
		t.state, t.hold, t.started, t.validUntil, t.refusal = running, hold, now, validUntil, nil
		t.expiry = time.AfterFunc(validUntil.Sub(now), t.expire)
		if t.embedded {
			t.renewal = time.AfterFunc(t.seat.Lease/3, t.keepAlive)
			context.AfterFunc(t.ctx, func() { t.end(callerLeft()) })
		}
	})
	if err == nil {
		t.changed.Notify()
		t.leader.metrics.waited.WithLabelValues(t.seat.Workload).Observe(now.Sub(t.created).Seconds())
	}
	return err
}

// renew extends the lease on all nodes, and then here.
func (t *Ticket) renew(ctx context.Context) error {
	var hold *agents.Hold
	t.locked(func() {
		if t.state == running {
			hold = t.hold
		}
	})
	if hold == nil {
		return t.endedError()
	}
	sent := time.Now()
	err := hold.Renew(ctx)
	t.locked(func() {
		if t.refusal = err; err == nil && t.state == running && time.Now().Before(t.validUntil) {
			t.validUntil = later(t.validUntil, sent.Add(t.seat.Lease))
		}
	})
	t.expire()
	if ended := t.endedError(); ended != nil || err == nil {
		return ended
	}
	return apierr.Unavailable("the lease was not renewed; try again before it passes: %v", err)
}

func later(a, b time.Time) time.Time {
	if a.After(b) {
		return a
	}
	return b
}

// keepAlive renews an embedded ticket.
func (t *Ticket) keepAlive() {
	next := t.seat.Lease / 3
	if t.renew(t.ctx) != nil {
		next = min(t.seat.Lease/10, maxBackoff)
	}
	t.locked(func() {
		if t.state == running {
			t.renewal.Reset(next)
		}
	})
}

// expire ends the ticket if its lease has passed.
func (t *Ticket) expire() {
	var why *apiv1.Error
	t.locked(func() {
		switch left := time.Until(t.validUntil); {
		case t.state != running:
		case left > 0:
			t.expiry.Reset(left)
		case t.refusal != nil:
			why = apierr.New(apiv1.CodeLost, "its lease of %v passed: %v", t.seat.Lease, t.refusal)
		default:
			why = apierr.New(apiv1.CodeLost, "its lease of %v passed without a renewal", t.seat.Lease)
		}
	})
	if why != nil {
		t.end(ending{state: lost, cause: why})
	}
}

// holdLost ignores an attempt that has not begun: begin sees the loss itself.
func (t *Ticket) holdLost(hold *agents.Hold) {
	var current bool
	if t.locked(func() { current = t.hold == hold }); current {
		t.end(ending{state: lost, cause: apierr.New(apiv1.CodeLost, "%v", hold.Loss())})
	}
}

// endedError returns nil while the ticket is queued or running.
func (t *Ticket) endedError() (err error) {
	t.locked(func() {
		if t.state.Ended() {
			err = apierr.New(apiv1.CodeLost, "ticket %s is %s: %s", t.ID(), apijson.Word(t.state),
				cmp.Or(t.ending.cause.GetMessage(), "it was released"))
		}
	})
	return err
}
