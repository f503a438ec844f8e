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

var presets = []string{policy.OpenObserve, policy.Nano, policy.Loki, policy.Empty}

// policyFlags say where a start-up policy comes from.
type policyFlags struct{ preset, file string }

func (f *policyFlags) bindPreset(flags *pflag.FlagSet) {
	bind(flags, &f.preset, "preset", "NAME", policy.OpenObserve, setting.OneOf(presets...),
		"the built-in policy: openobserve, nano, loki or empty")
}

func definePolicy(flags *pflag.FlagSet) *policyFlags {
	f := &policyFlags{}
	f.bindPreset(flags)
	bind(flags, &f.file, "policy", "FILE", "", setting.String, "a policy in YAML, JSON, SQL, XML or .env form; one without a root adds to the preset")
	return f
}

func (f *policyFlags) load(environ []string) (*policy.Policy, []string, error) {
	if err := setting.CheckPresets(environ); err != nil {
		return nil, nil, usage(err)
	}
	if f.file != "" {
		return policy.ReadFile(f.file, f.preset, environ)
	}
	return policy.Preset(f.preset, environ)
}

func (f *policyFlags) loadAndLog(environ []string) (*policy.Policy, error) {
	p, warnings, err := f.load(environ)
	for _, warning := range warnings {
		slog.Warn(warning)
	}
	return p, err
}

func leaderCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "leader", Short: "Admit queries over HTTP and gRPC", Args: cobra.NoArgs}
	var m member
	m.bind(cmd.Flags(), defaultHTTP, "the address of the HTTP API, probes and metrics")
	source := definePolicy(cmd.Flags())
	quota := define(cmd.Flags(), "etcd-quota", "SIZE", "", parseMemory, "the space quota of an etcd before 3.6, for status to warn of (default 2GiB)")
	record := defineRecord(cmd.Flags())
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		rules, err := source.loadAndLog(os.Environ())
		if err != nil {
			return err
		}
		tracer, flush, err := exportSpans(ctx)
		if err != nil {
			return err
		}
		defer flush()
		return serve(ctx, func(ctx context.Context) (*leader.Leader, error) {
			return leader.Start(ctx, leader.Config{
				Etcd: m.etcd, Cluster: m.cluster, Name: m.name, Policy: rules, EtcdQuotaBytes: *quota, RecordFile: *record, TracerProvider: tracer,
				Listen: m.listen, HTTP: m.http, Gossip: m.gossip, Advertise: m.advertise, Security: m.security,
			})
		})
	})
	return cmd
}

func defineRecord(flags *pflag.FlagSet) *string {
	return define(flags, "record", "FILE", "", setting.String, "append each query to a trace, for simulate and replay")
}
