package leader

import (
	"context"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/leader/internal/agents"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// confirmWaitAtClose is how long a stopping leader waits for remote holders to
// confirm. The slots of those that do not are left to their leases.
const confirmWaitAtClose = time.Second

// ending is how a ticket ended.
type ending struct {
	state apiv1.TicketState
	// cause is nil if the holder ended it.
	cause       *apiv1.Error
	message     string
	resultCount *int64
	resultURL   string
	// moved is true if it runs on, kept by another leader or waiting for one.
	moved bool
}

func moved() ending {
	return ending{state: lost, moved: true, cause: apierr.Unavailable("this leader no longer keeps the ticket: ask another")}
}

func callerLeft() ending {
	return ending{state: cancelled, cause: apierr.New(apiv1.CodeCancelled, "its caller left")}
}

// end ends the ticket, unless it has ended already. The holder's context ends
// before any slot is given back. It does not block.
func (t *Ticket) end(e ending) {
	if hold := t.stop(e); hold != nil {
		go t.giveBack(hold)
	}
}

// endAndSettle is end for an embedded holder, and returns once nothing is held.
func (t *Ticket) endAndSettle(e ending) {
	if hold := t.stop(e); hold != nil {
		t.giveBack(hold)
	}
	t.awaitSettled(context.Background())
}

func (t *Ticket) awaitSettled(ctx context.Context) {
	settled := func() (yes bool) {
		t.locked(func() { yes = t.settled })
		return yes
	}
	if !settled() {
		t.changed.Await(ctx, settled)
	}
}

// stop returns the hold, if it is now the caller's to give back.
func (t *Ticket) stop(e ending) *agents.Hold {
	var was apiv1.TicketState
	var hold *agents.Hold
	t.locked(func() {
		if was = t.state; was.Ended() {
			return
		}
		if was == queued && e.state != cancelled && e.state != rejected {
			e = neverRan(e)
		}
		t.nodes, hold = t.placement(), t.hold
		t.setState(e.state)
		t.ending, t.ended = e, time.Now()
		if t.timer != nil {
			t.timer.Stop()
		}
		if t.unhook != nil {
			t.unhook()
		}
		t.timer, t.unhook = nil, nil
		if e.cause != nil {
			t.cancel(e.cause)
		} else {
			t.cancel(nil)
		}
	})
	if was.Ended() {
		return nil
	}
	t.spans.finish(e)
	t.changed.Notify()
	if e.moved && was == running {
		hold.Abandon()
		t.leader.settle(t)
		return nil
	}
	t.leader.metrics.ended.WithLabelValues(t.seat.Workload, apijson.Word(e.state), e.cause.GetCode()).Inc()
	switch e.state {
	case rejected:
		t.leader.activity.reject()
	case lost:
		t.leader.proc.Log.Warn("ticket lost", "ticket", t.ID(), "workload", t.seat.Workload, "reason", e.cause.GetMessage())
	}
	return hold // A queued ticket has none, and is cleared up by admit, which has just been woken.
}

// neverRan corrects an ending that supposes a running ticket.
func neverRan(e ending) ending {
	if e.state == lost {
		return ending{state: rejected, cause: apierr.Unavailable("%s", e.cause.GetMessage())}
	}
	return ending{state: cancelled, cause: apierr.New(apiv1.CodeCancelled, "it was released while it waited"), message: e.message}
}

// giveBack frees the agents before the arbiter, which hands the slots on at once.
// If the holder has said that its work is over, it does not wait for their answers
// in between. The next grant has two more hops to make, and an agent that has still
// not heard refuses it.
func (t *Ticket) giveBack(hold *agents.Hold) {
	defer t.leader.settle(t)
	stopped := func() (yes bool) {
		t.locked(func() { yes = t.confirmed || !t.seat.Attended && t.state != lost })
		return yes
	}
	if !t.awaitConfirmation(hold) || !hold.Outlast(t.leader.tickets.patience, t.leader.view.Lists, stopped) {
		return
	}
	leave := func() { t.leader.uplink.Leave(&t.seat) }
	if state := t.currentState(); state == completed || state == failed {
		hold.ReleaseWhile(leave)
	} else {
		hold.Release()
		leave()
	}
}

// awaitConfirmation waits until a holder that asked for it has stopped, or must
// have by its lease. It returns false if the leader cannot wait so long.
func (t *Ticket) awaitConfirmation(hold *agents.Hold) bool {
	var validUntil time.Time
	confirmed := func() (yes bool) {
		t.locked(func() { yes, validUntil = t.confirmed, t.validUntil })
		return yes
	}
	if t.embedded || !t.seat.Attended || confirmed() {
		return true
	}
	hold.Revoke()
	ctx, cancel := context.WithDeadline(t.leader.tickets.patience, validUntil)
	defer cancel()
	return t.changed.Await(ctx, confirmed) || !time.Now().Before(validUntil)
}

// settle moves an ended ticket that holds nothing to the history.
func (l *Leader) settle(t *Ticket) {
	l.record(t)
	l.tickets.retire(t)
	t.locked(func() { t.hold, t.settled = nil, true })
	t.changed.Notify()
}

// endAll refuses new tickets, ends the live ones and waits for them to settle.
// Those that run for remote holders are left for other leaders to adopt.
func (l *Leader) endAll() {
	live := l.tickets.close()
	for _, t := range live {
		if !t.embedded && t.currentState() == running {
			t.end(moved())
		} else {
			t.end(ending{state: lost, cause: apierr.New(apiv1.CodeLost, "leader %s stopped", l.proc.Self.Name)})
		}
	}
	defer time.AfterFunc(confirmWaitAtClose, l.tickets.losePatience).Stop()
	for _, t := range live {
		t.awaitSettled(context.Background())
	}
	l.tickets.endAdoptions()
}
