package main

import (
	"context"
	"os"
	"runtime"
	"time"

	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/querier"
)

func agentCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "agent", Short: "Offer this node's CPU and memory as slots", Args: cobra.NoArgs}
	var m member
	var cfg querier.Config
	m.bind(cmd.Flags(), transport.FreeLoopback, "the address of /healthz, /readyz, /metrics, /v1/reservations and /v1/scheduler")
	bindSizing(cmd.Flags(), &cfg.Sizing)
	bind(cmd.Flags(), &cfg.RoleGroup, "role-group", "ROLE", "both",
		setting.OneOf(policy.RoleInteractive, policy.RoleBackground, policy.RoleBoth), "the work to serve: interactive, background or both")
	bind(cmd.Flags(), &cfg.MemoryPoolFraction, "memory-pool-fraction", "FRACTION", "0.5", setting.Share,
		"the part of the node's memory that queries share")
	bind(cmd.Flags(), &cfg.Grace, "grace", "DURATION", querier.DefaultGrace.String(), setting.Duration, "how long running work may go on after SIGTERM or a drain")
	bind(cmd.Flags(), &cfg.WaitFor, "wait-for", "HOST:PORT", "", parseAddress, "take no work until the engine listens there")
	cmd.AddCommand(agentDrainCommand())
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		if err := checkSizing(cfg.Sizing); err != nil {
			return err
		}
		cfg.Etcd, cfg.Cluster, cfg.Name, cfg.Security = m.etcd, m.cluster, m.name, m.security
		cfg.Listen, cfg.HTTP, cfg.Gossip, cfg.Advertise = m.listen, m.http, m.gossip, m.advertise
		cfg.Grace = max(cfg.Grace, time.Nanosecond) // The library takes 0 for its default.
		// An agent works under one lock. More threads would only wake each other, on
		// cores that the queries need.
		if os.Getenv("GOMAXPROCS") == "" {
			runtime.GOMAXPROCS(1)
		}
		return serve(ctx, func(ctx context.Context) (drainingAgent, error) {
			agent, err := querier.Start(ctx, cfg)
			return drainingAgent{agent}, err
		})
	})
	return cmd
}

// drainingAgent lets running work finish before it stops.
type drainingAgent struct{ *querier.Agent }

func (a drainingAgent) Close() {
	a.Drain(context.Background())
	a.Agent.Close()
}
