package service

import (
	"context"
	"errors"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/hashring"
	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/intake"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/tracing"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Admit implements apiv1.LeaderServer. It needs a place to wait, unless the query can
// run at once.
func (r *Router) Admit(ctx context.Context, req *apiv1.AdmitRequest) (*apiv1.Ticket, error) {
	call, owner := intake.CallOf(ctx), auth.From(ctx).Waiter(req.GetOrg(), req.GetUser())
	leave, full := call.Wait(owner)
	if full == nil {
		defer leave()
		return r.admit(ctx, req)
	}
	leave, refusal := call.WaitBriefly(owner)
	if refusal != nil {
		return nil, refusal
	}
	defer leave()
	if req.GetAsync() {
		return r.admit(ctx, req)
	}
	brief, cancel := context.WithTimeout(ctx, intake.BriefWait)
	defer cancel()
	if r.wouldWait(brief, req) {
		return nil, full
	}
	t, err := r.admit(brief, req)
	if err != nil && brief.Err() != nil {
		return nil, full
	}
	return t, err
}

// wouldWait is false of a request with an idempotency key, whose ticket may be running already.
func (r *Router) wouldWait(ctx context.Context, req *apiv1.AdmitRequest) bool {
	ask, _, _ := r.local.Classify(req) // Admit words a refusal.
	if ask == nil || req.GetIdempotencyKey() != "" {
		return false
	}
	foretold, err := r.examine(ctx, ask)
	return err != nil || foretold.GetState() == apiv1.TicketState_TICKET_STATE_QUEUED
}

func (r *Router) admit(ctx context.Context, req *apiv1.AdmitRequest) (*apiv1.Ticket, error) {
	t, err := r.admitOnKeeper(ctx, req)
	if err != nil {
		return nil, err
	}
	r.explain(ctx, t)
	others := r.leaders()[1:]
	for _, other := range others[:min(len(others), maxOtherLeaders)] {
		t.OtherLeaders = append(t.OtherLeaders, &apiv1.LeaderAddress{Address: other.Address, HttpAddress: other.HTTP})
	}
	return t, nil
}

// admitOnKeeper sends requests with one idempotency key to one leader, wherever they
// arrive. If that is out of reach they go to the next, as they will once etcd has dropped it.
func (r *Router) admitOnKeeper(ctx context.Context, req *apiv1.AdmitRequest) (*apiv1.Ticket, error) {
	if req.GetIdempotencyKey() == "" {
		return r.local.Admit(ctx, req)
	}
	ctx = tracing.ToGRPC(tracing.FromGRPC(ctx))
	for _, keeper := range r.keepersOf(req) {
		began := time.Now()
		t, err := admit.on(ctx, r, keeper, 0, req)
		if _, unreached := errors.AsType[unreachedError](err); !unreached || ctx.Err() != nil {
			return t, err
		}
		if timeout := req.GetTimeout().AsDuration(); timeout > 0 {
			left := timeout - time.Since(began)
			if left <= 0 {
				return nil, err
			}
			req = proto.CloneOf(req)
			req.Timeout = durationpb.New(left)
		}
	}
	return r.local.Admit(ctx, req)
}

// keepersOf returns the leaders that etcd lists, in the order of the request's key.
func (r *Router) keepersOf(req *apiv1.AdmitRequest) []store.Process {
	leaders := r.view.Now().Leaders
	members := make([]hashring.Node, len(leaders))
	for i, l := range leaders {
		members[i] = hashring.Node{Name: l.Instance, Weight: 1}
	}
	var keepers []store.Process
	for _, instance := range hashring.New(members).Pick(hashring.Key(req.GetOrg(), req.GetUser(), req.GetIdempotencyKey()), len(members)) {
		keeper, _ := leaderWith(leaders, instance)
		keepers = append(keepers, keeper)
	}
	return keepers
}

// GetTicket implements apiv1.LeaderServer. It looks before it waits: an answer that is
// there needs no place, and the place is charged to the ticket's user.
func (r *Router) GetTicket(ctx context.Context, req *apiv1.GetTicketRequest) (*apiv1.Ticket, error) {
	t, err := onKeeper(ctx, r, get, peerWait, false, &apiv1.GetTicketRequest{Id: req.GetId()})
	wait := min(req.GetWait().AsDuration(), time.Hour)
	if err != nil || wait <= 0 || !awaited(t, req.GetEtag()) {
		return t, err
	}
	leave, full := intake.CallOf(ctx).Wait(auth.From(ctx).Waiter(t.GetOrg(), t.GetUser()))
	if full != nil {
		return nil, full
	}
	defer leave()
	return onKeeper(ctx, r, get, wait+peerWait, false, req)
}

// awaited reports whether a poll with that etag has yet to wait for the ticket.
func awaited(t *apiv1.Ticket, etag string) bool {
	if etag == "" {
		return t.GetState() == apiv1.TicketState_TICKET_STATE_QUEUED
	}
	return t.GetEtag() == etag && !t.GetState().Ended()
}
