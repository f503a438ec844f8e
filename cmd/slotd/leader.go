package main

import (
	"context"
	"log/slog"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/leader"
	"github.com/slotd/slotd/pkg/policy"
)

const defaultHTTP = "127.0.0.1:7070"

func definePreset(flags *pflag.FlagSet) *string {
	return define(flags, "preset", "NAME", policy.OpenObserve, setting.OneOf(policy.OpenObserve), "the built-in policy")
}

func loadPolicy(preset string, environ []string) (*policy.Policy, error) {
	if err := setting.CheckWorkGroup(environ); err != nil {
		return nil, usage(err)
	}
	p, warnings, err := policy.Preset(preset, environ)
	for _, warning := range warnings {
		slog.Warn(warning)
	}
	return p, usage(err)
}

func leaderCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "leader", Short: "Admit queries over HTTP and gRPC", Args: cobra.NoArgs}
	var m member
	m.bind(cmd.Flags(), defaultHTTP, "the address of the HTTP API, probes and metrics")
	preset := definePreset(cmd.Flags())
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		rules, err := loadPolicy(*preset, os.Environ())
		if err != nil {
			return err
		}
		return serve(ctx, func(ctx context.Context) (*leader.Leader, error) {
			return leader.Start(ctx, leader.Config{
				Etcd: m.etcd, Cluster: m.cluster, Name: m.name, Policy: rules,
				Listen: m.listen, HTTP: m.http, Gossip: m.gossip, Advertise: m.advertise,
			})
		})
	})
	return cmd
}
