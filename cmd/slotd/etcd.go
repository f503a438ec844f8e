package main

import (
	"context"
	"errors"
	"log/slog"

	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/embedetcd"
	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/setting"
)

func etcdCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "etcd", Short: "Run an etcd member that compacts its history", Args: cobra.NoArgs}
	var cfg embedetcd.Config
	flags := cmd.Flags()
	bind(flags, &cfg.DataDir, "data-dir", "DIR", "slotd.etcd", setting.String, "where to keep the data")
	bind(flags, &cfg.Listen, "listen", "HOST:PORT", process.DefaultEtcd, parseAddress, "the address for clients")
	bind(flags, &cfg.PeerListen, "peer-listen", "HOST:PORT", "", parseAddress,
		"the address for other members (default this member's in --initial-cluster, or a free loopback port)")
	bind(flags, &cfg.Name, "name", "NAME", "default", parseName, "this member's name")
	bind(flags, &cfg.InitialCluster, "initial-cluster", "NAME=HOST:PORT,…", "", setting.String, "the peer addresses of all members (default this one alone)")
	bind(flags, &cfg.Probes, "probes", "HOST:PORT", "", parseAddress, "serve /livez, /readyz and /metrics there, without TLS")
	bindSwitch(flags, &cfg.Join, "join", "without data, join the running cluster, to which etcdctl member add has added this member")
	bindTLS(flags, &cfg.TLS, "tls", "on all links; clients and members then need a certificate")
	bindSwitch(flags, &cfg.Insecure, "insecure", "allow listeners beyond loopback without TLS")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		ctx, stop := untilSignal(ctx)
		defer stop()
		slog.Info("starting etcd; it is ready once it has a quorum", "data_dir", cfg.DataDir)
		member, err := embedetcd.Start(ctx, cfg)
		if err != nil {
			return unlessStopped(ctx, err)
		}
		defer member.Close()
		slog.Info("etcd ready", "listen", member.Endpoint())
		select {
		case <-ctx.Done():
			return nil
		case <-member.Stopped():
			return errors.New("etcd has stopped")
		}
	})
	return cmd
}
