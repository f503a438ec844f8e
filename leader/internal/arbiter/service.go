package arbiter

import (
	"context"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/listing"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// loadWait is how long a call waits for the term to begin: others see the
// election key before its holder has read the tickets.
const loadWait = time.Second

func (a *Arbiter) active(ctx context.Context) (*term, error) {
	t := a.current.Load()
	if t != nil {
		return t, nil
	}
	ctx, cancel := context.WithTimeout(ctx, loadWait)
	defer cancel()
	if !a.began.Await(ctx, func() bool { t = a.current.Load(); return t != nil }) {
		return nil, apierr.Unavailable("leader %s is not the arbiter now: an election is under way, or etcd is out of reach", a.proc.Self.Name)
	}
	return t, nil
}

// Session serves one leader until either side ends it.
func (a *Arbiter) Session(grpcStream wire.Arbiter_SessionServer) error {
	t, err := a.active(grpcStream.Context())
	if err != nil {
		return err
	}
	batch, err := grpcStream.Recv()
	if err != nil {
		a.logOversized(grpcStream.Context(), err)
		return err
	}
	if len(batch.GetRequests()) == 0 || batch.GetRequests()[0].GetHello() == nil {
		return apierr.Invalid("a session must open with a hello")
	}
	inTerm, stop := wake.Until(grpcStream.Context(), t.over)
	defer stop()
	ctx, cancel := context.WithCancelCause(inTerm)
	defer cancel(nil)

	out := &stream{transport.NewOutbox[*wire.Reply](), cancel}
	var session *Session
	t.step(func(now time.Time) {
		if session, err = t.core.Connect(now, batch.GetRequests()[0].GetHello()); err == nil {
			t.streams[session] = out
		}
	})
	if err != nil {
		return apierr.Unavailable("%v", err)
	}
	defer t.step(func(now time.Time) {
		delete(t.streams, session)
		t.core.Disconnect(now, session)
	})

	// Both goroutines end when this handler returns, which closes the stream.
	go func() {
		var err error
		for ; err == nil; batch, err = grpcStream.Recv() {
			t.step(func(now time.Time) { t.core.Receive(now, session, batch) })
		}
		a.logOversized(ctx, err)
		cancel(err)
	}()
	go func() {
		cancel(out.outbox.Drain(ctx, func(replies []*wire.Reply) error {
			for _, batch := range session.Batches(replies) {
				if err := grpcStream.Send(batch); err != nil {
					return err
				}
			}
			return nil
		}))
	}()
	<-ctx.Done()
	return apierr.Unavailable("the arbiter ended the session: %v", context.Cause(ctx))
}

// logOversized names a leader whose batch was too large. Only release 1 sends one, and
// it sends it again with every new session, so the line comes at most once a minute.
func (a *Arbiter) logOversized(ctx context.Context, err error) {
	from, known := peer.FromContext(ctx)
	if !known || status.Code(err) != codes.ResourceExhausted {
		return
	}
	now, last := time.Now().Unix(), a.oversizedAt.Load()
	if now-last >= 60 && a.oversizedAt.CompareAndSwap(last, now) {
		a.proc.Log.Error("a leader sends batches that are too large, so none of its queries is admitted: upgrade it", "from", from.Addr.String(), "error", err)
	}
}

// Explain describes those of the tickets that are waiting.
func (a *Arbiter) Explain(ctx context.Context, req *wire.ExplainRequest) (*wire.ExplainResponse, error) {
	t, err := a.active(ctx)
	if err != nil {
		return nil, err
	}
	reply := &wire.ExplainResponse{Waits: map[string]*wire.Wait{}}
	t.step(func(now time.Time) {
		for _, id := range req.GetIds() {
			if wait, ok := t.core.explain(now, id); ok {
				reply.Waits[id] = &wire.Wait{Position: int32(wait.Position), Reason: wait.Reason, EstimateMs: wait.Estimate.Milliseconds()}
			}
		}
	})
	return reply, nil
}

// Orphans answers for the tickets of leaders that cannot.
func (a *Arbiter) Orphans(ctx context.Context, req *apiv1.ListTicketsRequest) (*apiv1.ListTicketsResponse, error) {
	filter, err := listing.NewFilter(req)
	if err != nil {
		return nil, err
	}
	t, err := a.active(ctx)
	if err != nil {
		return nil, err
	}
	var records []*store.Ticket
	t.step(func(time.Time) { records = t.core.Orphans() })
	var wanted []listing.Entry
	for _, record := range records {
		if o := describe(record); filter.Wants(filter.KeyOf(o), o.GetState(), record.Workload, record.Org, record.User) {
			wanted = append(wanted, filter.EntryOf(o))
		}
	}
	return filter.Part(wanted, a.view.Now().Leaders), nil
}

// Locate says which leader keeps a ticket, or that it runs without one.
func (a *Arbiter) Locate(ctx context.Context, req *wire.LocateRequest) (*wire.Location, error) {
	t, err := a.active(ctx)
	if err != nil {
		return nil, err
	}
	where := &wire.Location{}
	var orphan *store.Ticket
	settled := make(chan struct{})
	t.step(func(now time.Time) {
		where.Keeper = t.core.Keeper(req.GetId())
		orphan = t.core.Orphan(req.GetId())
		if where.Keeper == "" && orphan == nil {
			t.core.AfterCommit(now, func() { close(settled) }) // The next arbiter must not find it again.
		} else {
			close(settled)
		}
	})
	select {
	case <-settled:
	case <-t.over:
		return nil, apierr.Unavailable("leader %s is no longer the arbiter", a.proc.Self.Name)
	case <-ctx.Done():
		return nil, apierr.From(ctx.Err())
	}
	if orphan == nil {
		return where, nil
	}
	// Its leader may have died between the grant and the start.
	if where.Orphan = describe(orphan); orphan.Slots > 0 && !orphan.Bypass && !orphan.Sealed && agents.Missing(ctx, a.agents, orphan.ID, nodesOf(orphan)) {
		where.Orphan.State, where.Orphan.Message = apiv1.TicketState_TICKET_STATE_LOST, nil
		where.Orphan.Error = apierr.New(apiv1.CodeLost, "its leader is out of reach, and not all its nodes hold it")
	}
	return where, nil
}

func describe(record *store.Ticket) *apiv1.Ticket {
	t := &apiv1.Ticket{
		Id: record.ID, State: apiv1.TicketState_TICKET_STATE_RUNNING, Workload: record.Workload,
		Org: record.Org, User: record.User, Label: record.Label, Leader: record.Leader,
		CreatedAt: timestamppb.New(record.StartedAt), StartedAt: timestamppb.New(record.StartedAt), Lease: durationpb.New(record.Lease()),
		Message: new("its leader is out of reach; a renewal through another keeps it, or else its slots come back with its lease"),
	}
	if record.Sealed {
		t.State = apiv1.TicketState_TICKET_STATE_CANCELLED
		t.Error = SealedError()
		t.Message = nil
	}
	for _, n := range record.Nodes {
		t.Nodes = append(t.Nodes, &apiv1.TicketNode{Name: n.Name, Address: n.Address, Slots: int32(record.SlotsPerNode())})
	}
	return t
}

// SealedError is the cause of a sealed ticket's end, for all but the leader that ended it.
func SealedError() *apiv1.Error {
	return apierr.New(apiv1.CodeCancelled, "the ticket was ended through a leader that is now out of reach")
}
