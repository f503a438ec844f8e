// Package agentcall makes the calls of the reservation protocol on a ledger. It
// is pure, and is all of an agent that decides about slots.
package agentcall

import (
	"errors"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/reservation"
)

// MaxHold bounds a TTL or a lease, and so how long a dead caller can keep slots.
const MaxHold = 2 * time.Hour

// The refusals that are not the ledger's.
var (
	ErrDraining = errors.New("the node is being drained")
	ErrStopped  = errors.New("the agent stopped")
)

// Slots is one node's slots.
type Slots struct {
	*reservation.Ledger
	Lanes []reservation.Lane
	// TTL is for a Reserve that names none.
	TTL time.Duration
	// Draining refuses new reservations, and Stopped every call.
	Draining, Stopped bool
}

// Apply makes one call. It returns the ticket that the call is about.
func (s *Slots) Apply(now time.Time, call *apiv1.AgentCall) (ticket string, err error) {
	if s.Stopped {
		return "", ErrStopped
	}
	switch call := call.GetCall().(type) {
	case *apiv1.AgentCall_Reserve:
		return call.Reserve.GetAttempt().GetTicket(), s.reserve(now, call.Reserve)
	case *apiv1.AgentCall_Start:
		attempt := attemptOf(call.Start.GetAttempt())
		return attempt.Ticket, s.Start(now, attempt, millis(call.Start.GetLeaseMs()))
	case *apiv1.AgentCall_Renew:
		return call.Renew.GetTicket(), s.renew(now, call.Renew)
	case *apiv1.AgentCall_Release:
		attempt := attemptOf(call.Release.GetAttempt())
		if !wellFormed(attempt) {
			return "", reservation.ErrInvalid
		}
		s.Release(now, attempt)
		return attempt.Ticket, nil
	case *apiv1.AgentCall_Revoke:
		return call.Revoke.GetTicket(), s.Revoke(attemptOf(call.Revoke))
	case *apiv1.AgentCall_Probe:
		if held, ok := s.Lookup(call.Probe); !ok || !held.Deadline.After(now) {
			err = reservation.ErrNotHeld
		}
		return call.Probe, err
	default:
		return "", reservation.ErrInvalid
	}
}

func (s *Slots) reserve(now time.Time, req *apiv1.ReserveRequest) error {
	attempt, fraction, ttl := attemptOf(req.GetAttempt()), req.GetShare().GetFraction(), s.TTL
	if req.GetTtlMs() != 0 {
		ttl = millis(req.GetTtlMs())
	}
	if inRange := fraction >= 0 && fraction <= 1; !inRange || !wellFormed(attempt) || len(req.GetWorkload()) > text.MaxNameBytes {
		return reservation.ErrInvalid
	}
	if held, _ := s.Lookup(attempt.Ticket); s.Draining && held.Attempt != attempt {
		return ErrDraining
	}
	demand := reservation.Demand{Slots: int(req.GetSlots()), Lane: int(req.GetLane()), Overdraft: req.GetOverdraft()}
	if req.Lane == nil && demand.Slots > 0 {
		lanes := reservation.LanesFor(s.Lanes, []string{req.GetWorkload()}, 0)
		if len(lanes) == 0 {
			return reservation.ErrFull
		}
		demand.Lane = lanes[max(slices.IndexFunc(lanes, func(lane int) bool { return s.Free(lane) >= demand.Slots }), 0)]
	}
	return s.Reserve(now, attempt, demand, ttl)
}

func (s *Slots) renew(now time.Time, req *apiv1.RenewRequest) error {
	if req.GetAttempt() != nil {
		attempt := attemptOf(req.GetAttempt())
		if !wellFormed(attempt) || attempt.Ticket != req.GetTicket() {
			return reservation.ErrInvalid
		}
		if err := s.Adopt(now, attempt, req.GetHandovers()); err != nil {
			return err
		}
	}
	return s.Renew(now, req.GetTicket(), millis(req.GetLeaseMs()))
}

func attemptOf(a *apiv1.Attempt) reservation.Attempt {
	return reservation.Attempt{Ticket: a.GetTicket(), Issuer: a.GetIssuer(), Seq: a.GetSeq()}
}

func wellFormed(a reservation.Attempt) bool {
	return a.Ticket != "" && a.Issuer != "" && max(len(a.Ticket), len(a.Issuer)) <= text.MaxNameBytes
}

// millis returns 0, which the ledger refuses, for what is out of range.
func millis(ms int64) time.Duration {
	if ms < 0 || ms > MaxHold.Milliseconds() {
		return 0
	}
	return time.Duration(ms) * time.Millisecond
}

// Result returns an error of Apply as the protocol has it.
func Result(err error) apiv1.AgentResult {
	switch {
	case err == nil:
		return apiv1.AgentResult_AGENT_RESULT_OK
	case errors.Is(err, reservation.ErrFull):
		return apiv1.AgentResult_AGENT_RESULT_FULL
	case errors.Is(err, reservation.ErrStale):
		return apiv1.AgentResult_AGENT_RESULT_STALE
	case errors.Is(err, reservation.ErrNotHeld):
		return apiv1.AgentResult_AGENT_RESULT_NOT_HELD
	case errors.Is(err, reservation.ErrMoved):
		return apiv1.AgentResult_AGENT_RESULT_MOVED
	case errors.Is(err, ErrDraining):
		return apiv1.AgentResult_AGENT_RESULT_DRAINING
	case errors.Is(err, ErrStopped):
		return apiv1.AgentResult_AGENT_RESULT_STOPPING
	default:
		return apiv1.AgentResult_AGENT_RESULT_INVALID
	}
}
