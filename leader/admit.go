package leader

import (
	"context"
	"errors"
	"math/rand/v2"
	"time"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/uplink"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

// The pauses between attempts that a node has refused.
const firstBackoff, maxBackoff = 20 * time.Millisecond, 500 * time.Millisecond

// Query describes a query to Admit.
type Query = apiv1.Query

// Admit waits until the query may run, and returns its ticket. The ticket lasts
// until Release or the end of ctx, so bound the wait with q.Timeout, not ctx.
//
// If ctx ends first, Admit returns its cause. Any other error is an
// *apiv1.Error, whose code tells a timeout from a refusal or an outage.
func (l *Leader) Admit(ctx context.Context, q Query) (*Ticket, error) {
	t, err := l.newTicket(ctx, q.Request(), true)
	if err != nil {
		return nil, err
	}
	if _, err := l.tickets.add(t); err != nil {
		return nil, l.refuse(t, err)
	}
	if !l.admit(t) {
		return nil, t.whyUnstarted()
	}
	return t, nil
}

// admit is the way of a classified query. If it reports false, the ticket has
// ended and holds nothing.
func (l *Leader) admit(t *Ticket) bool {
	t.enter(queueSpan, nil)
	t.locked(func() { t.setTimer(t.timeout) })
	for backoff := firstBackoff; ; backoff = min(2*backoff, maxBackoff) {
		if !t.bypass {
			l.uplink.Ask(&t.seat)
		}
		tried, err := l.startEarly(t)
		if !tried {
			grant, refusal := l.grant(t)
			if refusal != nil {
				l.giveUp(t, refusal)
				return false
			}
			hold := agents.NewHold(l.agents, l.holdRequest(t, grant))
			hold.Doubtful = backoff > firstBackoff
			err = t.start(hold, grant, nil) // All nodes, or none.
		}
		if err == nil {
			return true
		}
		if t.ctx.Err() == nil {
			t.retrying(err)
		}
		// The grant is kept during the pause, so that no later query overtakes.
		if !wake.Sleep(t.ctx, max(firstBackoff, backoff/2+rand.N(backoff/2))) {
			l.giveUp(t, context.Cause(t.ctx))
			return false
		}
	}
}

// startEarly takes the nodes while the arbiter writes the grant, if it names them
// that soon. The query still starts only once the grant is in etcd. A slow commit
// does not count as a try, nor does a full node, whose release may be on its way.
func (l *Leader) startEarly(t *Ticket) (tried bool, _ error) {
	grant, early := l.uplink.Placed(t.ctx, &t.seat)
	if !early {
		return false, nil
	}
	err := t.start(agents.NewHold(l.agents, l.holdRequest(t, grant)), grant, func(wait time.Duration) bool {
		return l.uplink.Committed(t.ctx, &t.seat, grant, wait)
	})
	refusal, byNode := errors.AsType[*agents.RefusalError](err)
	return err == nil || byNode && refusal.Unreachable(), err
}

// start takes the nodes and makes the ticket a running one, or else holds nothing.
func (t *Ticket) start(hold *agents.Hold, grant uplink.Grant, committed func(time.Duration) bool) error {
	t.enter(reserveSpan, nil)
	validUntil, err := hold.Take(t.ctx, grant.StartBy, committed)
	if err == nil {
		if err = t.begin(hold, validUntil); err != nil {
			hold.Release()
		}
	}
	if err != nil {
		t.enter(queueSpan, err)
	}
	return err
}

func (l *Leader) holdRequest(t *Ticket, grant uplink.Grant) agents.Request {
	cluster := l.view.Now()
	rules, workload := cluster.Rules.Policy, cluster.Router.Settings(t.Workload())
	t.locked(func() { t.settings = workload.EngineSettings })
	return agents.Request{
		Ticket: t.seat.ID, Workload: t.seat.Workload, Nodes: grant.GetNodes(), SlotsPerNode: grant.GetSlotsPerNode(),
		TTLMillis: int64(rules.ReservedTTLMillis), Lease: t.seat.Lease, Changed: &t.changed, Lost: t.holdLost, Overdraft: t.bypass,
		Handovers: grant.GetHandovers(),
		Share: agentcall.Share{
			Fraction: workload.ResourceShare, LimitCPU: rules.LimitCPU, Fixed: rules.FixedAllowance,
			Background: workload.RoleGroup == policy.RoleBackground,
		},
	}
}

// giveUp ends a ticket that never ran. err is what stopped its wait.
func (l *Leader) giveUp(t *Ticket, err error) {
	reason := l.uplink.Leave(&t.seat)
	if t.ctx.Err() != nil && !errors.Is(context.Cause(t.ctx), errTimedOut) {
		t.end(callerLeft())
	} else {
		why := apiv1.AsError(err)
		if why == nil {
			why = l.timeoutError(t, reason)
		}
		why.Ticket, why.Workload = new(t.ID()), new(t.Workload())
		t.end(ending{state: rejected, cause: why})
	}
	l.settle(t)
}

// errTimedOut stops the waits of a queued ticket. Nobody else has its context yet.
var errTimedOut = errors.New("the query's timeout has passed")

// whyUnstarted returns the error of a ticket that has ended without running.
func (t *Ticket) whyUnstarted() (err error) {
	if err = context.Cause(t.ctx); errors.Is(err, errTimedOut) {
		t.locked(func() { err = t.ending.cause })
	}
	return err
}

// timeoutError tells a cluster that is busy from one that is broken. reason is
// what held the ticket in the arbiter's queue, if it was there.
func (l *Leader) timeoutError(t *Ticket, reason string) *apiv1.Error {
	code := apiv1.CodeQueueTimeout
	if reason == "" {
		code, reason = l.unqueuedReason(t)
	}
	return apierr.New(code, "the query waited for its timeout of %v: %s", t.timeout, reason)
}

// unqueuedReason explains a ticket that waits though the arbiter's queue does
// not hold it.
func (l *Leader) unqueuedReason(t *Ticket) (code, reason string) {
	last, noGrants := t.lastRefusal(), l.noGrants()
	refusal, byNode := errors.AsType[*agents.RefusalError](last)
	switch {
	case noGrants != "":
		return apiv1.CodeUnavailable, noGrants
	case !byNode:
		return apiv1.CodeUnavailable, "no limit holds it, but the arbiter, etcd or its nodes have not answered yet"
	case refusal.Unreachable():
		return apiv1.CodeUnavailable, refusal.Error()
	default:
		return apiv1.CodeQueueTimeout, refusal.Error()
	}
}
