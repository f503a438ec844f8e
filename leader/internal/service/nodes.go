package service

import (
	"context"
	"fmt"
	"slices"
	"sync"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	grpcstatus "google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

// maxNodesShown bounds the agents that one view of the scheduler asks.
const maxNodesShown = 16

func (r *Router) node(name string) (store.Node, error) {
	nodes := r.view.Now().Registered
	if i := slices.IndexFunc(nodes, func(n store.Node) bool { return n.Name == name }); i >= 0 {
		return nodes[i], nil
	}
	return store.Node{}, apierr.New(apiv1.CodeNotFound, "there is no node %q: `slotd status` lists them", text.Clip(name))
}

func callAgent[Reply any](ctx context.Context, r *Router, node store.Node, wait time.Duration, call func(context.Context, *grpc.ClientConn) (Reply, error)) (reply Reply, _ error) {
	conn, err := r.proc.Dial(node.Process)
	if err != nil {
		return reply, err
	}
	defer conn.Close()
	ctx, cancel := context.WithTimeout(ctx, wait)
	defer cancel()
	if reply, err = call(ctx, conn); grpcstatus.Code(err) == codes.Unimplemented {
		return reply, apierr.Unavailable("the agent of node %s is of a release that cannot do this: upgrade it", node.Name)
	} else if err != nil {
		return reply, apierr.FromCall("node "+node.Name, err)
	}
	return reply, nil
}

// addResourceUse adds how the CPU and disks of the named node, or of the first few,
// are being shared.
func (r *Router) addResourceUse(ctx context.Context, tables *apiv1.SystemTables, name string) error {
	cluster := r.view.Now()
	nodes, rules := cluster.Registered, cluster.Rules.Policy
	if name != "" {
		node, err := r.node(name)
		if nodes = []store.Node{node}; err != nil {
			return err
		}
	}
	if !slices.ContainsFunc(rules.Resources, func(r policy.Resource) bool { return r.Name != rules.QueryResource() }) {
		return nil
	}
	if len(nodes) > maxNodesShown {
		tables.Warnings = append(tables.Warnings, fmt.Sprintf("the CPU and disks of only %d of %d nodes are shown: name the node", maxNodesShown, len(nodes)))
		nodes = nodes[:maxNodesShown]
	}
	uses, failures := make([]*apiv1.ResourceUses, len(nodes)), make([]error, len(nodes))
	var asking sync.WaitGroup
	for i, node := range nodes {
		asking.Go(func() {
			uses[i], failures[i] = callAgent(ctx, r, node, explainWait, func(ctx context.Context, conn *grpc.ClientConn) (*apiv1.ResourceUses, error) {
				return wire.NewNodeViewClient(conn).GetResourceUse(ctx, &apiv1.GetResourceUseRequest{})
			})
		})
	}
	asking.Wait()
	for i, use := range uses {
		if tables.NodeResources = append(tables.NodeResources, use.GetResources()...); failures[i] != nil {
			tables.Warnings = append(tables.Warnings, apiv1.AsError(failures[i]).GetMessage())
		}
		if use.GetOmitted() > 0 {
			tables.Warnings = append(tables.Warnings, fmt.Sprintf("%d rows of node %s are left out for their size: its metrics have them all", use.GetOmitted(), nodes[i].Name))
		}
	}
	return nil
}
