package service

import (
	"context"
	"slices"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func (r *Router) examine(ctx context.Context, ask *wire.Ask) (*apiv1.Explanation, error) {
	return followArbiter(ctx, r, func(ctx context.Context, arbiter store.Process) (*apiv1.Explanation, error) {
		return callPeer(ctx, r.peers, arbiter, 0, func(ctx context.Context, conn *grpc.ClientConn) (*apiv1.Explanation, error) {
			e, err := wire.NewArbiterClient(conn).Examine(ctx, ask)
			if grpcstatus.Code(err) == codes.Unimplemented {
				return nil, apierr.Unavailable("the arbiter %s is of a release that cannot explain: upgrade it", arbiter.Name)
			}
			return e, err
		})
	})
}

// Explain implements apiv1.LeaderServer.
func (s scoped) Explain(ctx context.Context, req *apiv1.AdmitRequest) (*apiv1.Explanation, error) {
	if err := s.checkQuery(ctx, req); err != nil {
		return nil, err
	}
	ask, e, err := s.local.Classify(req)
	if ask == nil {
		return e, err
	}
	found, err := s.examine(ctx, ask)
	if err != nil {
		return nil, err
	}
	found.Workload, found.Classification = e.GetWorkload(), e.GetClassification()
	return confine(ctx, found), nil
}

// ExplainTicket implements apiv1.LeaderServer.
func (s scoped) ExplainTicket(ctx context.Context, req *apiv1.ExplainTicketRequest) (*apiv1.Explanation, error) {
	t, err := s.GetTicket(ctx, &apiv1.GetTicketRequest{Id: req.GetId()})
	if err != nil {
		return nil, err
	}
	e := &apiv1.Explanation{State: t.GetState(), Error: t.GetError(), Position: t.Position, Reason: t.Reason, EstimatedWait: t.GetEstimatedWait()}
	for _, node := range t.GetNodes() {
		e.Nodes = append(e.Nodes, node.GetName())
	}
	if t.GetState() == apiv1.TicketState_TICKET_STATE_QUEUED {
		// If the arbiter's queue does not hold it, the reason that its own leader gave stands.
		if found, _ := s.examine(ctx, &wire.Ask{Id: t.GetId(), Org: t.GetOrg()}); found.GetLimit() != nil {
			e = found
		}
	}
	e.Ticket, e.Workload, e.Classification = t, t.GetWorkload(), t.GetClassification()
	return confine(ctx, e), nil
}

// confine keeps the policy from a client, and other tenants' names from a bound one.
func confine(ctx context.Context, e *apiv1.Explanation) *apiv1.Explanation {
	who, listed := auth.From(ctx), len(e.GetHolders())
	e.Holders = slices.DeleteFunc(e.Holders, func(h *apiv1.Holder) bool { return !who.Owns(h.GetOrg(), h.GetUser()) })
	if e.OtherHolders += int32(listed - len(e.Holders)); e.Remedy != nil && who.Role == auth.Client {
		e.Remedy.Sql = ""
	}
	return e
}
