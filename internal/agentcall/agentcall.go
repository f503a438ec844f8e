// Package agentcall is the calls of the reservation protocol: their encoding, and
// their effect on a ledger, which is pure and is all of an agent that decides about slots.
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
func (s *Slots) Apply(now time.Time, call *Call) (ticket string, err error) {
	if s.Stopped {
		return "", ErrStopped
	}
	switch attempt := call.Attempt; call.Kind {
	case Reserve:
		return attempt.Ticket, s.reserve(now, call)
	case Start:
		return attempt.Ticket, s.Start(now, attempt, millis(call.Millis))
	case Renew:
		return call.Ticket, s.renew(now, call)
	case Release:
		if !wellFormed(attempt) {
			return "", reservation.ErrInvalid
		}
		s.Release(now, attempt)
		return attempt.Ticket, nil
	case Revoke:
		return attempt.Ticket, s.Revoke(attempt)
	case Probe:
		if held, ok := s.Lookup(call.Ticket); !ok || !held.Deadline.After(now) {
			err = reservation.ErrNotHeld
		}
		return call.Ticket, err
	default:
		return "", reservation.ErrInvalid
	}
}

func (s *Slots) reserve(now time.Time, call *Call) error {
	attempt, fraction, ttl := call.Attempt, call.Share.Fraction, s.TTL
	if call.Millis != 0 {
		ttl = millis(call.Millis)
	}
	if inRange := fraction >= 0 && fraction <= 1; !inRange || !wellFormed(attempt) || len(call.Workload) > text.MaxNameBytes {
		return reservation.ErrInvalid
	}
	if s.Draining {
		if held, _ := s.Lookup(attempt.Ticket); held.Attempt != attempt {
			return ErrDraining
		}
	}
	demand := reservation.Demand{Slots: int(call.Slots), Lane: int(call.Lane), Overdraft: call.Overdraft}
	if !call.HasLane && demand.Slots > 0 {
		lanes := reservation.LanesFor(s.Lanes, []string{call.Workload}, 0)
		if len(lanes) == 0 {
			return reservation.ErrFull
		}
		demand.Lane = lanes[max(slices.IndexFunc(lanes, func(lane int) bool { return s.Free(lane) >= demand.Slots }), 0)]
	}
	return s.Reserve(now, attempt, demand, ttl)
}

func (s *Slots) renew(now time.Time, call *Call) error {
	if call.HasAttempt {
		if !wellFormed(call.Attempt) || call.Attempt.Ticket != call.Ticket {
			return reservation.ErrInvalid
		}
		if err := s.Adopt(now, call.Attempt, call.Handovers); err != nil {
			return err
		}
	}
	return s.Renew(now, call.Ticket, millis(call.Millis))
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
