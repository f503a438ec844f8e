package leader

import (
	"cmp"
	"context"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/leader/internal/agents"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// begin makes the ticket a running one.
func (t *Ticket) begin(hold *agents.Hold, validUntil time.Time) (err error) {
	now := time.Now()
	t.locked(func() {
		if loss := hold.Loss(); loss != nil {
			err = loss
			return
		}
		if t.state != queued || t.ctx.Err() != nil {
			err = context.Canceled
			return
		}
		t.run(hold, validUntil, now)
	})
	if err == nil {
		t.enter(runSpan, nil)
		t.changed.Notify()
		t.leader.activity.start(now, now.Sub(t.created))
		t.leader.metrics.waited.WithLabelValues(t.Workload()).Observe(now.Sub(t.created).Seconds())
	}
	return err
}

// run sets the state and the timer of a running ticket. It needs t.mu.
func (t *Ticket) run(hold *agents.Hold, validUntil, started time.Time) {
	t.setState(running)
	t.hold, t.started, t.validUntil, t.refusal = hold, started, validUntil, nil
	if !t.embedded {
		t.setTimer(time.Until(validUntil))
		return
	}
	t.setTimer(min(t.untilRenewal(), time.Until(validUntil)))
	if caller := t.caller; caller.Done() != nil {
		t.unhook = context.AfterFunc(caller, func() {
			t.cancel(context.Cause(caller))
			t.end(callerLeft())
		})
	}
}

// setTimer needs t.mu. A ticket has one timer: for its timeout while it waits, and
// then for its next renewal if it is embedded, or else for its lease.
func (t *Ticket) setTimer(d time.Duration) {
	if t.timer != nil {
		t.timer.Reset(d)
	} else if !t.state.Ended() {
		t.timer = time.AfterFunc(d, t.onTimer)
	}
}

func (t *Ticket) onTimer() {
	var state apiv1.TicketState
	t.locked(func() {
		if state = t.state; state == queued {
			t.cancel(errTimedOut)
		}
	})
	if t.expire(); state == running && t.embedded {
		t.keepAlive()
	}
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
	validUntil, err := hold.Renew(ctx)
	t.locked(func() {
		if t.refusal = err; err == nil && t.state == running && time.Now().Before(t.validUntil) {
			t.validUntil = later(t.validUntil, validUntil)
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

// untilRenewal is a third of the lease or a little less, so that the renewals of
// many tickets fall together and share one message to each agent.
func (t *Ticket) untilRenewal() time.Duration {
	third := t.seat.Lease / 3
	return third - (time.Since(t.leader.tickets.began)+third)%(third/8)
}

// keepAlive renews an embedded ticket.
func (t *Ticket) keepAlive() {
	var validUntil time.Time
	t.locked(func() { validUntil = t.validUntil })
	ctx, cancel := context.WithDeadline(t.ctx, validUntil) // A renewal that fails then ends it.
	defer cancel()
	next := t.untilRenewal()
	if t.renew(ctx) != nil {
		next = min(t.seat.Lease/10, maxBackoff)
	}
	t.locked(func() {
		if t.state == running {
			t.setTimer(min(next, time.Until(t.validUntil)))
		}
	})
}

// expire ends the ticket if its lease has passed.
func (t *Ticket) expire() {
	var why *apiv1.Error
	t.locked(func() {
		switch left := time.Until(t.validUntil); {
		case t.state != running, left > 0 && t.embedded:
		case left > 0:
			t.setTimer(left)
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
	if t.locked(func() { current = t.hold == hold }); current && hold.Loss().Moved() {
		t.end(moved())
		go t.leader.uplink.Leave(&t.seat) // The arbiter ignores it, as the ticket is another's.
	} else if current {
		t.end(ending{state: lost, cause: apierr.New(apiv1.CodeLost, "%v", hold.Loss())})
	}
}

// endedError returns nil while the ticket is queued or running.
func (t *Ticket) endedError() (err error) {
	t.locked(func() {
		if t.ending.moved {
			err = t.ending.cause
		} else if t.state.Ended() {
			err = apierr.New(apiv1.CodeLost, "ticket %s is %s: %s", t.ID(), apijson.Word(t.state),
				cmp.Or(t.ending.cause.GetMessage(), "it was released"))
		}
	})
	return err
}
