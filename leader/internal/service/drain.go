package service

import (
	"context"
	"slices"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// DrainNode passes the request on to the node's agent, which keeps the state.
func (r *Router) DrainNode(ctx context.Context, req *apiv1.DrainNodeRequest) (*apiv1.DrainResponse, error) {
	nodes, drain := r.view.Now().Registered, &apiv1.DrainRequest{Undo: req.GetUndo()}
	i := slices.IndexFunc(nodes, func(n store.Node) bool { return n.Name == req.GetNode() })
	if i < 0 {
		return nil, apierr.New(apiv1.CodeNotFound, "there is no node %q: `slotd status` lists them", text.Clip(req.GetNode()))
	}
	if grace := req.GetGrace(); grace != nil {
		if err := setting.InRange("grace", grace.AsDuration(), 0, apiv1.MaxTimeout); err != nil {
			return nil, apierr.Invalid("%v", err)
		}
		drain.GraceMs = new(grace.AsDuration().Milliseconds())
	}
	conn, err := r.proc.Dial(nodes[i].Address)
	if err != nil {
		return nil, err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(ctx, peerWait)
	defer cancel()
	reply, err := apiv1.NewAgentClient(conn).Drain(ctx, drain)
	if err != nil {
		return nil, apierr.FromCall("node "+req.GetNode(), err)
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
