package main

import (
	"context"
	"fmt"
	"strconv"
	"time"

	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/leader"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/pkg/policy"
)

const nodes, nodesPerQuery = 10, 3

// limits are those of every contender. node is in slots, of which a query takes one.
type limits struct{ group, org, user, node int }

// roomy are checked for every query, and never reached: a contender that has to
// poll would otherwise be measured by its pauses.
var roomy = limits{group: 100_000, org: 50_000, user: 20_000, node: 20_000}

// environ gives the default preset these limits, with a slot budget of 80%.
func (l limits) environ() []string {
	const prefix = "O2_WORK_GROUP_"
	return []string{
		prefix + "MAX_NODES_PER_QUERY=" + strconv.Itoa(nodesPerQuery), prefix + "NODE_SELECTION_STRATEGY=stream",
		prefix + "SHORT_MAX_CONCURRENCY=" + strconv.Itoa(l.group), prefix + "ORG_SHORT_MAX_CONCURRENCY=" + strconv.Itoa(l.org),
		prefix + "USER_SHORT_MAX_CONCURRENCY=" + strconv.Itoa(l.user),
	}
}

func nodeName(i int) string { return "n" + strconv.Itoa(i) }

// cluster is agents in other processes, and two leaders in this one.
type cluster struct {
	name   string
	etcd   *etcd
	limits limits
	// agents are processes. In a fleet each has many agents.
	agents  []*server
	nodes   int
	leaders []*leader.Leader
}

// cluster has an etcd of its own, and a process with gossip for each of ten agents.
func (r *rig) cluster(ctx context.Context, l limits) (_ *cluster, err error) {
	c := &cluster{name: "bench", limits: l, nodes: nodes}
	if c.etcd, err = r.etcd(ctx); err != nil {
		return nil, err
	}
	for i := range nodes {
		agent, err := r.slotd(ctx, "agent", "--etcd", c.etcd.Listen, "--cluster", c.name, "--name", nodeName(i), "--slots", strconv.Itoa(l.node))
		if err != nil {
			return nil, err
		}
		c.agents = append(c.agents, agent)
	}
	return c, r.lead(ctx, c)
}

// lead adds the leaders, of which the first becomes the arbiter if there is none.
func (r *rig) lead(ctx context.Context, c *cluster) error {
	rules, _, err := policy.Preset(policy.OpenObserve, c.limits.environ())
	if err != nil {
		return err
	}
	for i := range 2 {
		l, err := leader.Start(ctx, leader.Config{
			Etcd: []string{c.etcd.Listen}, Cluster: c.name, Name: "l" + strconv.Itoa(i), HTTP: transport.FreeLoopback, Policy: rules,
		})
		if err != nil {
			return err
		}
		r.onClose(l.Close)
		c.leaders = append(c.leaders, l)
	}
	return c.await(ctx, "all nodes to be ready", func(s *apiv1.Status) bool { return s.GetSlotsTotal() == int64(c.nodes*c.limits.node) })
}

func (c *cluster) await(ctx context.Context, what string, done func(*apiv1.Status) bool) error {
	api, err := client.New("grpc://" + c.leaders[1].Address())
	if err != nil {
		return err
	}
	defer api.Close()
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	for more := true; more; more = wake.Sleep(ctx, 20*time.Millisecond) {
		if status, err := api.API().GetStatus(ctx, &apiv1.GetStatusRequest{}); err == nil && done(status) {
			return nil
		}
	}
	return fmt.Errorf("waiting for %s: %w", what, context.Cause(ctx))
}

// embedded shares the callers out between the leaders.
func (c *cluster) embedded(ctx context.Context, caller int, q apiv1.Query) (release func() error, _ error) {
	ticket, err := c.leaders[caller%len(c.leaders)].Admit(ctx, q)
	if err != nil {
		return nil, err
	}
	return func() error { ticket.Release(); return nil }, nil
}

// remote calls the same leaders through pkg/client, over "grpc" or "http".
func (r *rig) remote(c *cluster, scheme string) (semaphore, error) {
	var clients []*client.Client
	for _, l := range c.leaders {
		api, err := client.New(scheme + "://" + map[string]string{"grpc": l.Address(), "http": l.HTTPAddress()}[scheme])
		if err != nil {
			return nil, err
		}
		r.onClose(api.Close)
		clients = append(clients, api)
	}
	return func(ctx context.Context, caller int, q apiv1.Query) (func() error, error) {
		ticket, err := clients[caller%len(clients)].Admit(ctx, q)
		if err != nil {
			return nil, err
		}
		return ticket.Release, nil
	}, nil
}

func (c *cluster) meters(ctx context.Context) []meter {
	return append(c.etcd.meters(ctx), cpuMeter("callers and leaders", self), cpuMeter("agents", c.agents...))
}
