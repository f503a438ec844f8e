package service

import (
	"cmp"
	"context"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/leader/internal/view"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// scoped confines a caller whose token is bound to an organization or a user to
// their tickets. Others' do not exist for it.
type scoped struct{ *Router }

// bind fills in the caller's organization and user, and refuses others.
func bind(ctx context.Context, org, user *string) error {
	who := auth.From(ctx)
	if *org, *user = cmp.Or(*org, who.Org), cmp.Or(*user, who.User); !who.Owns(*org, *user) {
		return apierr.New(apiv1.CodeForbidden, "the token %q is bound to org %q and user %q: name those, or none",
			who.Name, cmp.Or(who.Org, "*"), cmp.Or(who.User, "*"))
	}
	return nil
}

func (s scoped) Admit(ctx context.Context, req *apiv1.AdmitRequest) (*apiv1.Ticket, error) {
	if !auth.From(ctx).Bound() {
		return s.Router.Admit(ctx, req)
	}
	checked, err := s.checkBound(ctx, req)
	if err != nil {
		return nil, err
	}
	t, err := s.Router.Admit(ctx, req)
	if err != nil || t.GetWorkload() == checked {
		return t, err
	}
	// An idempotency key picks the leader that classifies, which may see other nodes or another policy.
	if err := checkAccess(ctx, s.view.Now(), req, t.GetWorkload()); err != nil {
		// If this fails, the ticket ends with its lease or its timeout.
		_, _ = s.Router.ReleaseTicket(context.WithoutCancel(ctx), &apiv1.ReleaseTicketRequest{
			Id: t.GetId(), Outcome: apiv1.Outcome_OUTCOME_CANCELLED, Holder: true, Message: "its token may not use its workload",
		})
		return nil, err
	}
	return t, nil
}

// checkQuery refuses what Admit would refuse of the caller.
func (s scoped) checkQuery(ctx context.Context, req *apiv1.AdmitRequest) error {
	if !auth.From(ctx).Bound() {
		return nil
	}
	_, err := s.checkBound(ctx, req)
	return err
}

// checkBound binds a query, and returns the workload that it gets on this leader, if any.
func (s scoped) checkBound(ctx context.Context, req *apiv1.AdmitRequest) (workload string, _ error) {
	if err := bind(ctx, &req.Org, &req.User); err != nil {
		return "", err
	}
	cluster := s.view.Now()
	chosen, _, _ := cluster.Classify(req)
	if chosen == nil {
		return "", nil // The leader that keeps it words the refusal.
	}
	return chosen.Name, checkAccess(ctx, cluster, req, chosen.Name)
}

func checkAccess(ctx context.Context, cluster *view.Snapshot, req *apiv1.AdmitRequest, workload string) error {
	const cure = "use another, or add a pin that names the token's own org or user"
	who := auth.From(ctx)
	switch cluster.Router.Access(scheduler.Binding{Org: who.Org, User: who.User}, req.GetOrg(), req.GetUser(), workload) {
	case scheduler.Allowed:
		return nil
	case scheduler.Bypasses:
		return apierr.New(apiv1.CodeForbidden, "the token %q is bound, and may not choose a workload that bypasses all limits: %s", who.Name, cure)
	default:
		return apierr.Unavailable("the policy changed while the query was admitted: try again")
	}
}

func (s scoped) ListTickets(ctx context.Context, req *apiv1.ListTicketsRequest) (*apiv1.ListTicketsResponse, error) {
	if len(req.GetState()) == 0 && req.GetUser() == "" { // The default must not change with the binding.
		req.State = []apiv1.TicketState{apiv1.TicketState_TICKET_STATE_QUEUED, apiv1.TicketState_TICKET_STATE_RUNNING}
	}
	if err := bind(ctx, &req.Org, &req.User); err != nil {
		return nil, err
	}
	return s.Router.ListTickets(ctx, req)
}

// onOwn looks at a ticket before the call touches it or waits for it.
func onOwn[Req ticketRequest](ctx context.Context, s scoped, call func(context.Context, Req) (*apiv1.Ticket, error), req Req) (*apiv1.Ticket, error) {
	if who := auth.From(ctx); who.Bound() {
		t, err := onKeeper(ctx, s.Router, get, renewWait, false, &apiv1.GetTicketRequest{Id: req.GetId()})
		if err != nil {
			return nil, err
		}
		if !who.Owns(t.GetOrg(), t.GetUser()) {
			return nil, apierr.NoTicket(req.GetId())
		}
	}
	return call(ctx, req)
}

func (s scoped) GetTicket(ctx context.Context, req *apiv1.GetTicketRequest) (*apiv1.Ticket, error) {
	return onOwn(ctx, s, s.Router.GetTicket, req)
}

func (s scoped) RenewTicket(ctx context.Context, req *apiv1.RenewTicketRequest) (*apiv1.Ticket, error) {
	return onOwn(ctx, s, s.Router.RenewTicket, req)
}

func (s scoped) ReleaseTicket(ctx context.Context, req *apiv1.ReleaseTicketRequest) (*apiv1.Ticket, error) {
	return onOwn(ctx, s, s.Router.ReleaseTicket, req)
}

// GetStatus leaves out the warnings, which may name other tenants' settings.
func (s scoped) GetStatus(ctx context.Context, req *apiv1.GetStatusRequest) (*apiv1.Status, error) {
	status, err := s.Router.GetStatus(ctx, req)
	if err == nil && auth.From(ctx).Bound() {
		status.Warnings = nil
	}
	return status, err
}
