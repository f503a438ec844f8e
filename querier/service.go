package querier

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/reservation"
)

// service is the agent's gRPC service.
type service struct {
	apiv1.UnimplementedAgentServer
	agent *Agent
	node  *node
}

func (s *service) Reserve(_ context.Context, req *apiv1.ReserveRequest) (*apiv1.Reservation, error) {
	return s.call(req.GetAttempt().GetTicket(), &apiv1.AgentCall{Call: &apiv1.AgentCall_Reserve{Reserve: req}})
}

func (s *service) Start(_ context.Context, req *apiv1.StartRequest) (*apiv1.Reservation, error) {
	return s.call(req.GetAttempt().GetTicket(), &apiv1.AgentCall{Call: &apiv1.AgentCall_Start{Start: req}})
}

func (s *service) Renew(_ context.Context, req *apiv1.RenewRequest) (*apiv1.Reservation, error) {
	return s.call(req.GetTicket(), &apiv1.AgentCall{Call: &apiv1.AgentCall_Renew{Renew: req}})
}

func (s *service) Release(_ context.Context, req *apiv1.ReleaseRequest) (*apiv1.ReleaseResponse, error) {
	_, err := s.call("", &apiv1.AgentCall{Call: &apiv1.AgentCall_Release{Release: req}})
	return &apiv1.ReleaseResponse{}, err
}

func (s *service) GetReservation(_ context.Context, req *apiv1.GetReservationRequest) (*apiv1.Reservation, error) {
	return s.call(req.GetTicket(), &apiv1.AgentCall{Call: &apiv1.AgentCall_Probe{Probe: req.GetTicket()}})
}

// call makes one call and returns the ticket's reservation after it.
func (s *service) call(ticket string, call *apiv1.AgentCall) (reply *apiv1.Reservation, err error) {
	n := s.node
	n.do(func(now time.Time) {
		err = n.apply(now, new(agentcall.Of(call)), nil)
		switch agentcall.Result(err) {
		case apiv1.AgentResult_AGENT_RESULT_OK:
			if entry, ok := n.slots.Lookup(ticket); ok {
				reply = n.describe(now, entry)
			}
		case apiv1.AgentResult_AGENT_RESULT_FULL:
			err = status.Errorf(codes.ResourceExhausted, "%v: %d of %d are held", err, n.slots.Used(), n.slots.Total())
		case apiv1.AgentResult_AGENT_RESULT_STALE, apiv1.AgentResult_AGENT_RESULT_MOVED:
			err = status.Error(codes.Aborted, err.Error())
		case apiv1.AgentResult_AGENT_RESULT_NOT_HELD:
			err = status.Error(codes.NotFound, err.Error())
		case apiv1.AgentResult_AGENT_RESULT_STOPPING, apiv1.AgentResult_AGENT_RESULT_DRAINING:
			err = status.Error(codes.Unavailable, err.Error())
		default:
			err = status.Errorf(codes.InvalidArgument, "%v; names may have %d bytes, durations may be %v, and a share is from 0 to 1",
				err, text.MaxNameBytes, agentcall.MaxHold)
		}
	})
	return reply, err
}

func (n *node) describe(now time.Time, entry reservation.Reservation) *apiv1.Reservation {
	r := n.held[entry.Ticket]
	described := &apiv1.Reservation{
		Ticket: entry.Ticket, Workload: r.workload, State: string(entry.State),
		Slots: int32(entry.Slots), ExpiresInMs: entry.Deadline.Sub(now).Milliseconds(),
	}
	if entry.State == reservation.Running {
		allowance := r.group.allowance()
		described.MemoryBytes, described.CpuCores = allowance.MemoryBytes, allowance.CPUCores
	}
	return described
}
