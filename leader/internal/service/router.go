package service

import (
	"context"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/view"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// peerWait bounds a forwarded call, on top of any wait that it asks for.
	peerWait = 5 * time.Second
	// arbiterWait bounds a call to the arbiter, and the wait for there to be one.
	arbiterWait     = 3 * time.Second
	maxOtherLeaders = 8
	// renewWait is short, so that a holder has time left to get past a silent leader.
	renewWait = time.Second
	// explainWait is short because a ticket is worth returning without its position.
	explainWait = time.Second
)

// Local is what one leader can do by itself.
type Local interface {
	wire.PeerServer
	Classify(*apiv1.AdmitRequest) (*wire.Ask, *apiv1.Explanation, error)
	Keeps(ticket string) bool
	Adopt(ctx context.Context, ticket string) error
}

// Router is the Leader service.
type Router struct {
	apiv1.UnimplementedLeaderServer
	proc  *process.Process
	view  *view.View
	local Local
	peers *peers
	// noArbiter says why there is no arbiter to ask.
	noArbiter func() string
}

// Register adds the API to the process. local answers for this leader alone.
func Register(proc *process.Process, v *view.View, local Local, noArbiter func() string) *Router {
	r := &Router{proc: proc, view: v, local: local, peers: newPeers(proc.Dial, v), noArbiter: noArbiter}
	wire.RegisterPeerServer(proc.GRPC, local)
	apiv1.RegisterLeaderServer(proc.API, scoped{r})
	rules := &policies{router: r, turn: make(chan struct{}, 1)}
	apiv1.RegisterPoliciesServer(proc.API, rules)
	proc.Mux.Handle("/", newHandler(proc.Guard, scoped{r}, rules))
	return r
}

// Close drops the connections to other leaders.
func (r *Router) Close() { r.peers.close() }

// method is one call of the Peer service, in its local and its remote form.
type method[Req, Reply any] struct {
	local  func(wire.PeerServer, context.Context, Req) (Reply, error)
	remote func(wire.PeerClient, context.Context, Req, ...grpc.CallOption) (Reply, error)
}

var (
	admit    = method[*apiv1.AdmitRequest, *apiv1.Ticket]{wire.PeerServer.Admit, wire.PeerClient.Admit}
	get      = method[*apiv1.GetTicketRequest, *apiv1.Ticket]{wire.PeerServer.GetTicket, wire.PeerClient.GetTicket}
	renew    = method[*apiv1.RenewTicketRequest, *apiv1.Ticket]{wire.PeerServer.RenewTicket, wire.PeerClient.RenewTicket}
	release  = method[*apiv1.ReleaseTicketRequest, *apiv1.Ticket]{wire.PeerServer.ReleaseTicket, wire.PeerClient.ReleaseTicket}
	list     = method[*apiv1.ListTicketsRequest, *apiv1.ListTicketsResponse]{wire.PeerServer.ListTickets, wire.PeerClient.ListTickets}
	status   = method[*apiv1.GetStatusRequest, *apiv1.Status]{wire.PeerServer.GetStatus, wire.PeerClient.GetStatus}
	activity = method[*apiv1.GetActivityRequest, *apiv1.Activity]{wire.PeerServer.GetActivity, wire.PeerClient.GetActivity}
	schedule = method[*apiv1.ListEntitiesRequest, *apiv1.SystemTables]{wire.PeerServer.GetScheduler, wire.PeerClient.GetScheduler}
)

// on makes the call on a leader. If that is another, it gets wait, or no limit with 0.
func (m method[Req, Reply]) on(ctx context.Context, r *Router, leader store.Process, wait time.Duration, req Req) (Reply, error) {
	if leader.Instance == r.proc.Self.Instance {
		return m.local(r.local, ctx, req)
	}
	return callPeer(ctx, r.peers, leader, wait, func(ctx context.Context, conn *grpc.ClientConn) (Reply, error) {
		return m.remote(wire.NewPeerClient(conn), ctx, req)
	})
}

// RenewTicket implements apiv1.LeaderServer.
func (r *Router) RenewTicket(ctx context.Context, req *apiv1.RenewTicketRequest) (*apiv1.Ticket, error) {
	t, err := onKeeper(ctx, r, renew, renewWait, true, req)
	if instance := instanceOf(req.GetId()); instance != "" && apiv1.AsError(err).GetCode() == apiv1.CodeNotFound {
		if _, listed := leaderWith(r.view.Now().Leaders, instance); !listed {
			return nil, apierr.New(apiv1.CodeLost, "the leader that kept ticket %s is gone, and its lease has passed", req.GetId())
		}
	}
	return t, err
}

// ReleaseTicket implements apiv1.LeaderServer.
func (r *Router) ReleaseTicket(ctx context.Context, req *apiv1.ReleaseTicketRequest) (*apiv1.Ticket, error) {
	t, err := onKeeper(ctx, r, release, peerWait, true, req)
	if !req.GetHolder() && t.GetState() == apiv1.TicketState_TICKET_STATE_CANCELLED {
		r.proc.Log.Info("ticket cancelled", "ticket", t.GetId(), "org", t.GetOrg(), "user", t.GetUser(),
			"author", auth.From(ctx).Author(""), "reason", req.GetMessage())
	}
	return t, err
}

// GetStatus implements apiv1.LeaderServer.
func (r *Router) GetStatus(ctx context.Context, req *apiv1.GetStatusRequest) (*apiv1.Status, error) {
	return onArbiter(ctx, r, status, req)
}

func onArbiter[Req, Reply any](ctx context.Context, r *Router, m method[Req, Reply], req Req) (Reply, error) {
	reply, err := followArbiter(ctx, r, func(ctx context.Context, arbiter store.Process) (Reply, error) {
		return m.on(ctx, r, arbiter, 0, req)
	})
	if err != nil {
		return reply, apierr.Unavailable("%s", r.noArbiter())
	}
	return reply, nil
}

// followArbiter makes a call that changes nothing on the arbiter, and again on its
// successor if it is deposed before it answers, as a frozen one is.
func followArbiter[Reply any](ctx context.Context, r *Router, call func(context.Context, store.Process) (Reply, error)) (Reply, error) {
	ctx, cancel := context.WithTimeout(ctx, arbiterWait)
	defer cancel()
	for {
		var arbiter store.Arbiter
		elected := r.view.Changed.Await(ctx, func() bool {
			arbiter = r.view.Now().Arbiter
			return arbiter.Instance != ""
		})
		if !elected {
			var none Reply
			return none, apierr.Unavailable("%s", r.noArbiter())
		}
		deposed := func() bool { return r.view.Now().Arbiter.Term != arbiter.Term }
		term, endTerm := context.WithCancel(ctx)
		go func() {
			r.view.Changed.Await(term, deposed)
			endTerm()
		}()
		reply, err := call(term, arbiter.Process)
		endTerm()
		if err == nil || !deposed() {
			return reply, err
		}
	}
}

// leaders returns this leader, and then the others that etcd lists.
func (r *Router) leaders() []store.Process {
	leaders := []store.Process{r.proc.Self}
	for _, l := range r.view.Now().Leaders {
		if l.Instance != r.proc.Self.Instance {
			leaders = append(leaders, l.Process)
		}
	}
	return leaders
}

func (r *Router) orphans(ctx context.Context, req *apiv1.ListTicketsRequest) (*apiv1.ListTicketsResponse, error) {
	return followArbiter(ctx, r, func(ctx context.Context, arbiter store.Process) (*apiv1.ListTicketsResponse, error) {
		return callPeer(ctx, r.peers, arbiter, 0, func(ctx context.Context, conn *grpc.ClientConn) (*apiv1.ListTicketsResponse, error) {
			return wire.NewArbiterClient(conn).Orphans(ctx, req)
		})
	})
}

// explain adds what the arbiter knows to those of the tickets that are queued.
func (r *Router) explain(ctx context.Context, tickets ...*apiv1.Ticket) {
	req := &wire.ExplainRequest{}
	for _, t := range tickets {
		if t.GetState() == apiv1.TicketState_TICKET_STATE_QUEUED {
			req.Ids = append(req.Ids, t.GetId())
		}
	}
	arbiter := r.view.Now().Arbiter
	if len(req.GetIds()) == 0 || arbiter.Term == 0 {
		return
	}
	// Without an answer, the reason that the ticket's own leader gave stands.
	known, _ := callPeer(ctx, r.peers, arbiter.Process, explainWait, func(ctx context.Context, conn *grpc.ClientConn) (*wire.ExplainResponse, error) {
		return wire.NewArbiterClient(conn).Explain(ctx, req)
	})
	for _, t := range tickets {
		if wait := known.GetWaits()[t.GetId()]; wait != nil {
			t.Position, t.Reason = &wait.Position, &wait.Reason
			t.EstimatedWait = durationpb.New(time.Duration(wait.GetEstimateMs()) * time.Millisecond)
		}
	}
}
