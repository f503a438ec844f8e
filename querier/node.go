package querier

import (
	"context"
	"errors"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/reservation"
)

// maxHold bounds a TTL or a lease, and so how long a dead caller can keep slots.
const maxHold = 2 * time.Hour

// node is the ledger with a clock, and the work that its reservations stand for.
type node struct {
	resources resources
	ttl       time.Duration
	log       *slog.Logger
	metrics   metrics

	mu     sync.Mutex
	ledger *reservation.Ledger
	held   map[reservation.Attempt]*Reservation
	groups map[string]*group
	// version counts the changes of allowances.
	version uint64
	callers map[*caller]bool
	stopped bool
	// expiry fires at expiryAt, which is never after the ledger's next deadline.
	expiry   *time.Timer
	expiryAt time.Time
}

func newNode(ttl time.Duration, r resources, proc *process.Process) *node {
	n := &node{
		resources: r, ttl: ttl, log: proc.Log, ledger: reservation.NewLedger(r.Lanes),
		held: map[reservation.Attempt]*Reservation{}, groups: map[string]*group{}, callers: map[*caller]bool{},
	}
	n.expiry = time.AfterFunc(maxHold, func() { n.do(func(time.Time) { n.expiryAt = time.Time{} }) })
	n.metrics = newMetrics(n, proc)
	return n
}

// do runs change under the lock, on a ledger that is up to date. Work whose
// slots have ended is cancelled before anyone can learn of their new holder.
func (n *node) do(change func(now time.Time)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now, version := time.Now(), n.version
	n.settle(now)
	change(now)
	n.settle(now)
	if next, ok := n.ledger.NextDeadline(); ok && (n.expiryAt.IsZero() || next.Before(n.expiryAt)) {
		n.expiryAt = next
		n.expiry.Reset(next.Sub(now))
	}
	if n.version != version {
		for c := range n.callers {
			c.news.Raise()
		}
	}
}

func (n *node) settle(now time.Time) {
	for _, ended := range n.ledger.Settle(now) {
		r := n.held[ended.Attempt]
		delete(n.held, ended.Attempt)
		if ended.Expired {
			n.metrics.expired.WithLabelValues(string(ended.State)).Inc()
			n.log.Warn("reservation expired", "ticket", ended.Ticket, "state", ended.State, "slots", ended.Slots)
			n.drop(ended.Ticket, r, ErrExpired)
		}
		if r.cancel(ErrReleased); r.group != nil {
			n.leaveGroup(r)
		}
	}
}

// drop stops work that its leader has not released, and tells that leader.
func (n *node) drop(ticket string, r *Reservation, cause error) {
	if r.cancel(cause); n.callers[r.caller] {
		r.caller.dropped = append(r.caller.dropped, ticket)
		r.caller.news.Raise()
	}
	r.caller = nil
}

// apply makes one call. from is the stream that it came on, if any.
func (n *node) apply(now time.Time, call *apiv1.AgentCall, from *caller) error {
	if n.stopped {
		return ErrStopped
	}
	switch call := call.GetCall().(type) {
	case *apiv1.AgentCall_Reserve:
		err := n.reserve(now, call.Reserve)
		n.metrics.reserves[resultOf(err)].Inc()
		return err
	case *apiv1.AgentCall_Start:
		attempt := attemptOf(call.Start.GetAttempt())
		return n.run(attempt.Ticket, from, n.ledger.Start(now, attempt, millis(call.Start.GetLeaseMs())))
	case *apiv1.AgentCall_Renew:
		ticket := call.Renew.GetTicket()
		return n.run(ticket, from, n.ledger.Renew(now, ticket, millis(call.Renew.GetLeaseMs())))
	case *apiv1.AgentCall_Release:
		attempt := attemptOf(call.Release.GetAttempt())
		if !wellFormed(attempt) {
			return reservation.ErrInvalid
		}
		n.ledger.Release(now, attempt)
		return nil
	case *apiv1.AgentCall_Probe:
		_, err := n.find(call.Probe)
		return err
	case *apiv1.AgentCall_Revoke:
		r, err := n.find(call.Revoke)
		if err == nil {
			n.ledger.Revoke(call.Revoke)
			n.drop(call.Revoke, r, ErrReleased)
		}
		return err
	default:
		return reservation.ErrInvalid
	}
}

func (n *node) reserve(now time.Time, req *apiv1.ReserveRequest) error {
	attempt, share, ttl := attemptOf(req.GetAttempt()), shareOf(req.GetShare()), n.ttl
	if req.GetTtlMs() != 0 {
		ttl = millis(req.GetTtlMs())
	}
	if inRange := share.fraction >= 0 && share.fraction <= 1; !inRange || !wellFormed(attempt) || len(req.GetWorkload()) > text.MaxNameBytes {
		return reservation.ErrInvalid
	}
	demand := reservation.Demand{Slots: int(req.GetSlots()), Lane: int(req.GetLane()), Overdraft: req.GetOverdraft()}
	if req.Lane == nil && demand.Slots > 0 {
		lanes := reservation.LanesFor(n.resources.Lanes, []string{req.GetWorkload()}, 0)
		if len(lanes) == 0 {
			return reservation.ErrFull
		}
		demand.Lane = lanes[max(slices.IndexFunc(lanes, func(lane int) bool { return n.ledger.Free(lane) >= demand.Slots }), 0)]
	}
	if err := n.ledger.Reserve(now, attempt, demand, ttl); err != nil || n.held[attempt] != nil {
		return err
	}
	r := &Reservation{node: n, workload: req.GetWorkload(), slots: int(req.GetSlots()), share: share}
	r.ctx, r.cancel = context.WithCancelCause(context.Background())
	n.held[attempt] = r
	return nil
}

// run completes a start or a renewal that the ledger answered with err.
func (n *node) run(ticket string, from *caller, err error) error {
	if err != nil {
		return err
	}
	r, err := n.find(ticket)
	if err != nil {
		return err
	}
	if r.caller = from; r.group == nil {
		n.joinGroup(r)
	}
	return nil
}

func (n *node) find(ticket string) (*Reservation, error) {
	entry, ok := n.ledger.Lookup(ticket)
	if !ok {
		return nil, reservation.ErrNotHeld
	}
	return n.held[entry.Attempt], nil
}

func (n *node) lookup(ticket string) (found *Reservation, ok bool) {
	n.do(func(time.Time) {
		if r, err := n.find(ticket); err == nil && r.group != nil && r.ctx.Err() == nil {
			found, ok = r, true
		}
	})
	return found, ok
}

// stop ends all reservations and streams, and refuses all later calls.
func (n *node) stop() {
	n.do(func(now time.Time) {
		n.stopped = true
		for _, entry := range slices.Collect(n.ledger.All()) {
			n.drop(entry.Ticket, n.held[entry.Attempt], ErrStopped)
			n.ledger.Release(now, entry.Attempt)
		}
		for c := range n.callers {
			c.news.Raise()
		}
	})
	n.expiry.Stop()
}

func attemptOf(a *apiv1.Attempt) reservation.Attempt {
	return reservation.Attempt{Ticket: a.GetTicket(), Issuer: a.GetIssuer(), Seq: a.GetSeq()}
}

func wellFormed(a reservation.Attempt) bool {
	return a.Ticket != "" && a.Issuer != "" && max(len(a.Ticket), len(a.Issuer)) <= text.MaxNameBytes
}

// millis returns 0, which the ledger refuses, for what is out of range.
func millis(ms int64) time.Duration {
	if ms < 0 || ms > maxHold.Milliseconds() {
		return 0
	}
	return time.Duration(ms) * time.Millisecond
}

func resultOf(err error) apiv1.AgentResult {
	switch {
	case err == nil:
		return apiv1.AgentResult_AGENT_RESULT_OK
	case errors.Is(err, reservation.ErrFull):
		return apiv1.AgentResult_AGENT_RESULT_FULL
	case errors.Is(err, reservation.ErrStale):
		return apiv1.AgentResult_AGENT_RESULT_STALE
	case errors.Is(err, reservation.ErrNotHeld):
		return apiv1.AgentResult_AGENT_RESULT_NOT_HELD
	case errors.Is(err, ErrStopped):
		return apiv1.AgentResult_AGENT_RESULT_STOPPING
	default:
		return apiv1.AgentResult_AGENT_RESULT_INVALID
	}
}
