package service

import (
	"cmp"
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"time"

	"google.golang.org/grpc"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// locateWait is long enough for a new arbiter to take over from a dead one.
	locateWait = 1500 * time.Millisecond
	// doubtAfter is how long a leader may be silent before the arbiter is asked
	// whether it still keeps the ticket.
	doubtAfter = 100 * time.Millisecond
	// secondOpinionWait is short because "lost" is a safe answer without it.
	secondOpinionWait = 300 * time.Millisecond
)

type ticketRequest interface{ GetId() string }

// instanceOf returns the instance that a well-formed ticket ID names.
func instanceOf(id string) string {
	instance, number, _ := strings.Cut(id, "-")
	const digits, letters = "0123456789", "abcdefghijklmnopqrstuvwxyz"
	if len(instance) != process.InstanceLength || strings.Trim(instance, letters+digits) != "" ||
		number == "" || len(number) > 20 || strings.Trim(number, digits) != "" {
		return ""
	}
	return instance
}

func leaderWith(leaders []store.Leader, instance string) (store.Process, bool) {
	if i := slices.IndexFunc(leaders, func(l store.Leader) bool { return l.Instance == instance }); i >= 0 {
		return leaders[i].Process, true
	}
	return store.Process{}, false
}

// leader returns a leader's process, even one that etcd has lately stopped
// listing or that has only just started.
func (r *Router) leader(ctx context.Context, instance string) (store.Process, bool) {
	if instance == r.proc.Self.Instance {
		return r.proc.Self, true
	}
	cluster := r.view.Now()
	if found, ok := leaderWith(cluster.KnownLeaders(), instance); ok {
		return found, true
	}
	ctx, cancel := context.WithTimeout(ctx, explainWait)
	defer cancel()
	listed, _ := r.proc.Store.Leaders(ctx) // Without etcd, the arbiter is asked.
	return leaderWith(listed, instance)
}

// final reports whether an answer is one that no other leader could better. A
// leader that was cut off thinks a ticket lost which another has adopted.
func final(t *apiv1.Ticket, err error) bool {
	code := apiv1.AsError(err).GetCode()
	return t.GetState() != apiv1.TicketState_TICKET_STATE_LOST && code != apiv1.CodeLost && code != apiv1.CodeNotFound && code != apiv1.CodeUnavailable
}

// onKeeper makes a call about a ticket on the leader that keeps it: this one, the
// one that its ID names, or the one that the arbiter knows of. If it runs without
// a leader, it is adopted here, or with adopt false only described.
func onKeeper[Req ticketRequest](ctx context.Context, r *Router, m method[Req, *apiv1.Ticket], wait time.Duration, adopt bool, req Req) (*apiv1.Ticket, error) {
	id, instance := req.GetId(), instanceOf(req.GetId())
	if instance == "" {
		return nil, apierr.NoTicket(id)
	}
	if r.local.Keeps(id) {
		instance = r.proc.Self.Instance
	}
	var t *apiv1.Ticket
	var err error = apierr.NoTicket(id)
	first, known := r.leader(ctx, instance)
	if known {
		asking, stop := ctx, func() {}
		if instance != r.proc.Self.Instance && wait <= peerWait {
			asking, stop = r.whileKeeper(ctx, id, instance)
		}
		t, err = m.on(asking, r, first, wait, req)
		if stop(); final(t, err) {
			r.explain(ctx, t)
			return t, err
		}
	}
	answered := t != nil || apiv1.AsError(err).GetCode() == apiv1.CodeLost
	where, locateErr := r.locate(ctx, id, !answered)
	if _, unreached := errors.AsType[unreachedError](err); unreached && wait > renewWait && where.GetKeeper() == instance {
		where, locateErr = r.locateOnceDropped(ctx, id, instance)
	}
	switch {
	case locateErr != nil && answered, where.GetKeeper() == instance:
		return t, err
	case locateErr != nil:
		return nil, locateErr
	case where.GetOrphan() != nil && !adopt:
		return where.GetOrphan(), nil
	case where.GetOrphan() != nil:
		if answered && t == nil { // Adoption must not undo a cancel that the arbiter has yet to hear of.
			if ended, _ := get.on(ctx, r, first, explainWait, &apiv1.GetTicketRequest{Id: id}); ended != nil && final(ended, nil) {
				return nil, err
			}
		}
		if err := r.local.Adopt(ctx, id); err != nil {
			return nil, err
		}
		return m.local(r.local, ctx, req)
	case where.GetKeeper() != "":
		if keeper, known := r.leader(ctx, where.GetKeeper()); known {
			return m.on(ctx, r, keeper, wait, req)
		}
		return nil, apierr.Unavailable("the leader that keeps ticket %s is out of reach", id)
	case t != nil:
		return cmp.Or(r.endElsewhere(ctx, id, instance), t), err
	case answered:
		return t, err
	}
	// It does not run. A leader that adopted it may remember how it ended.
	for _, other := range r.leaders() {
		if other.Instance != instance {
			if t, err := m.on(ctx, r, other, explainWait, req); t != nil || apiv1.AsError(err).GetCode() == apiv1.CodeLost {
				return t, err
			}
		}
	}
	if _, listed := leaderWith(r.view.Now().Leaders, instance); listed && apiv1.AsError(err).GetCode() == apiv1.CodeUnavailable {
		return nil, err // It may be waiting there.
	}
	return nil, apierr.NoTicket(id)
}

// endElsewhere returns the ticket as it ended on a leader that adopted it, or nil. Its
// former leader, which is not asked, knows only that it has lost it.
func (r *Router) endElsewhere(ctx context.Context, id, former string) *apiv1.Ticket {
	leaders := r.leaders()
	found := make([]*apiv1.Ticket, len(leaders))
	var asking sync.WaitGroup
	for i, l := range leaders {
		if l.Instance != former {
			asking.Go(func() { found[i], _ = get.on(ctx, r, l, secondOpinionWait, &apiv1.GetTicketRequest{Id: id}) })
		}
	}
	asking.Wait()
	for _, t := range found {
		if t.GetState().Ended() && final(t, nil) {
			return t
		}
	}
	return nil
}

// whileKeeper returns a context that ends when the arbiter says that the instance
// does not keep the running ticket. Waiting out a frozen leader would cost the lease.
func (r *Router) whileKeeper(parent context.Context, id, instance string) (_ context.Context, stop func()) {
	ctx, cancel := context.WithCancel(parent)
	timer := time.AfterFunc(doubtAfter, func() {
		for more := true; more; more = wake.Sleep(ctx, 2*doubtAfter) {
			if where, _ := r.locate(ctx, id, false); where.GetOrphan() != nil || where.GetKeeper() != "" && where.GetKeeper() != instance {
				cancel()
			}
		}
	})
	return ctx, func() { timer.Stop(); cancel() }
}

// locateOnceDropped gives the arbiter a moment to lose a leader that this one has just
// found silent. The two wait about as long, so either may be the first. A renewal has no
// time for this, and is repeated anyway.
func (r *Router) locateOnceDropped(ctx context.Context, id, instance string) (*wire.Location, error) {
	giveUp := time.Now().Add(time.Second)
	for {
		wake.Sleep(ctx, doubtAfter)
		where, err := r.locate(ctx, id, true)
		if where.GetKeeper() != instance || time.Now().After(giveUp) {
			return where, err
		}
	}
}

// locate asks the arbiter who keeps a ticket. If patient, it waits for a takeover.
func (r *Router) locate(ctx context.Context, id string, patient bool) (*wire.Location, error) {
	ctx, cancel := context.WithTimeout(ctx, locateWait)
	defer cancel()
	for {
		if arbiter := r.view.Now().Arbiter; arbiter.Term != 0 {
			where, err := callPeer(ctx, r.peers, arbiter.Process, 0, func(ctx context.Context, conn *grpc.ClientConn) (*wire.Location, error) {
				return wire.NewArbiterClient(conn).Locate(ctx, &wire.LocateRequest{Id: id})
			})
			if err == nil {
				return where, nil
			}
		}
		if !patient || !wake.Sleep(ctx, 50*time.Millisecond) {
			return nil, apierr.Unavailable("cannot find the leader of ticket %s: %s", id, r.noArbiter())
		}
	}
}
