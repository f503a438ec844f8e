package agentcall

import (
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/reservation"
)

// Of returns a generated message as a Call.
func Of(call *apiv1.AgentCall) Call {
	switch call := call.GetCall().(type) {
	case *apiv1.AgentCall_Reserve:
		r, s := call.Reserve, call.Reserve.GetShare()
		return Call{
			Kind: Reserve, Attempt: attemptOf(r.GetAttempt()), Millis: r.GetTtlMs(), Workload: r.GetWorkload(), Slots: r.GetSlots(),
			Lane: r.GetLane(), HasLane: r.Lane != nil, Overdraft: r.GetOverdraft(), Share: Share{s.GetFraction(), s.GetLimitCpu(), s.GetFixed(), s.GetBackground()},
		}
	case *apiv1.AgentCall_Start:
		return Call{Kind: Start, Attempt: attemptOf(call.Start.GetAttempt()), Millis: call.Start.GetLeaseMs()}
	case *apiv1.AgentCall_Renew:
		r := call.Renew
		return Call{
			Kind: Renew, Ticket: r.GetTicket(), Millis: r.GetLeaseMs(), Handovers: r.GetHandovers(),
			Attempt: attemptOf(r.GetAttempt()), HasAttempt: r.GetAttempt() != nil,
		}
	case *apiv1.AgentCall_Release:
		return Call{Kind: Release, Attempt: attemptOf(call.Release.GetAttempt())}
	case *apiv1.AgentCall_Probe:
		return Call{Kind: Probe, Ticket: call.Probe}
	case *apiv1.AgentCall_Revoke:
		return Call{Kind: Revoke, Attempt: attemptOf(call.Revoke)}
	default:
		return Call{}
	}
}

func attemptOf(a *apiv1.Attempt) reservation.Attempt {
	return reservation.Attempt{Ticket: a.GetTicket(), Issuer: a.GetIssuer(), Seq: a.GetSeq()}
}
