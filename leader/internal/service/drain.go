package service

import (
	"context"
	"slices"

	"google.golang.org/grpc"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/store"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// DrainNode passes the request on to the node's agent, which keeps the state.
func (r *Router) DrainNode(ctx context.Context, req *apiv1.DrainNodeRequest) (*apiv1.DrainResponse, error) {
	node, err := r.node(req.GetNode())
	if err != nil {
		return nil, err
	}
	drain := &apiv1.DrainRequest{Undo: req.GetUndo()}
	if grace := req.GetGrace(); grace != nil {
		if err := setting.InRange("grace", grace.AsDuration(), 0, apiv1.MaxTimeout); err != nil {
			return nil, apierr.Invalid("%v", err)
		}
		drain.GraceMs = new(grace.AsDuration().Milliseconds())
	}
	reply, err := callAgent(ctx, r, node, peerWait, func(ctx context.Context, conn *grpc.ClientConn) (*apiv1.DrainResponse, error) {
		return apiv1.NewAgentClient(conn).Drain(ctx, drain)
	})
	if err != nil {
		return nil, err
	}
	r.proc.Log.Info("node drained", "node", req.GetNode(), "undo", req.GetUndo(), "author", auth.From(ctx).Author(""))
	// So that a status asked for next shows it. The agent refuses work either way.
	seen, cancel := context.WithTimeout(ctx, explainWait)
	defer cancel()
	r.view.Changed.Await(seen, func() bool {
		return slices.ContainsFunc(r.view.Now().Registered, func(n store.Node) bool { return n.Name == req.GetNode() && n.Draining == reply.GetDraining() })
	})
	return reply, nil
}
