package main

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strconv"
	"sync"

	"github.com/spf13/cobra"
	"go.opentelemetry.io/otel/trace"
	"golang.org/x/sync/errgroup"

	"github.com/slotd/slotd/internal/embedetcd"
	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/leader"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/pkg/security"
	"github.com/slotd/slotd/querier"
)

// devCluster is etcd, leaders and agents in one process.
type devCluster struct {
	etcdConfig             embedetcd.Config
	nodeCount, leaderCount int
	sizing                 querier.Sizing
	http, cluster          string
	security               security.Config
	record                 *string
	tracer                 trace.TracerProvider

	tempDir string
	etcd    *embedetcd.Member
	agents  []*querier.Agent
	leaders []*leader.Leader
}

func devCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "dev", Short: "Run etcd, leaders and agents in one process", Args: cobra.NoArgs,
		Long: `Run etcd, leaders and agents in one process, over real sockets.

With the default preset, and unless the environment says otherwise, slot admission
is on: 3 nodes a query, chosen by stream.`,
	}
	d, flags := &devCluster{}, cmd.Flags()
	bind(flags, &d.nodeCount, "nodes", "N", "3", setting.Int(0, 200), "the number of agents")
	bind(flags, &d.leaderCount, "leaders", "N", "1", setting.Int(1, 20), "the number of leaders")
	bindNodeSize(flags, &d.sizing)
	bind(flags, &d.http, "http", "HOST:PORT", defaultHTTP, parseAddress, "the first leader's HTTP address")
	bind(flags, &d.cluster, "cluster", "NAME", process.DefaultCluster, parseName, "the cluster's name")
	bind(flags, &d.etcdConfig.Listen, "etcd-listen", "HOST:PORT", process.DefaultEtcd, parseAddress, "etcd's address for clients")
	bind(flags, &d.etcdConfig.DataDir, "data-dir", "DIR", "", setting.String, "where etcd keeps its data (default a temporary directory)")
	bindAccess(flags, &d.security)
	d.record = defineRecord(flags)
	source, demo := definePolicy(flags), defineSwitch(flags, "demo", "send a few queries, and show where they went")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		if *demo && !flags.Changed("log-level") {
			slog.SetDefault(newLogger("warn", flags.Lookup("log-format").Value.String()))
		}
		rules, err := source.loadAndLog(devEnvironment())
		if err = cmp.Or(err, checkSizing(d.sizing)); err != nil {
			return err
		}
		// Debian starts an etcd of its own on the usual port when it is installed.
		if !flags.Changed("etcd-listen") && checkFree(ctx, "etcd", d.etcdConfig.Listen) != nil {
			slog.Warn("etcd's usual address is in use, so it gets a free port", "address", d.etcdConfig.Listen)
			d.etcdConfig.Listen = transport.FreeLoopback
		}
		var flush func()
		if d.tracer, flush, err = exportSpans(ctx); err != nil {
			return err
		}
		defer flush()
		return serve(ctx, func(ctx context.Context) (*devCluster, error) {
			if err := d.start(ctx, rules); err != nil {
				d.Close()
				return nil, err
			}
			d.welcome(ctx, *demo)
			return d, nil
		})
	})
	return cmd
}

func devEnvironment() []string {
	environ := os.Environ()
	if !setting.MaxNodes.SetIn(setting.NewEnv(environ)) {
		environ = append(environ, setting.MaxNodes.Name+"=3")
	}
	if env := setting.NewEnv(environ); setting.MaxNodes.In(env) > 0 && !setting.Strategy.SetIn(env) {
		environ = append(environ, setting.Strategy.Name+"=stream")
	}
	return environ
}

func checkFree(ctx context.Context, purpose, address string) error {
	l, err := transport.Listen(ctx, transport.TCP{}, purpose, address)
	if err != nil {
		return err
	}
	return l.Close()
}

// start brings up the leader that has the known address last, so that the
// cluster is whole by the time that it is ready.
func (d *devCluster) start(ctx context.Context, rules *policy.Policy) (err error) {
	d.etcdConfig.Insecure = d.security.Insecure
	if d.security.TokensFile != "" {
		d.security.ClusterSecret = rand.Text()
	}
	if err := checkFree(ctx, "http", d.http); err != nil {
		return err
	}
	if d.etcdConfig.DataDir == "" {
		if d.tempDir, err = os.MkdirTemp("", "slotd-dev-"); err != nil {
			return err
		}
		d.etcdConfig.DataDir = d.tempDir
	}
	if d.etcd, err = embedetcd.Start(ctx, d.etcdConfig); err != nil {
		return err
	}
	etcd := []string{d.etcd.Endpoint()}
	d.agents, d.leaders = make([]*querier.Agent, d.nodeCount), make([]*leader.Leader, d.leaderCount)
	var starting errgroup.Group
	for i := range d.agents {
		starting.Go(func() (err error) {
			d.agents[i], err = querier.Start(ctx, querier.Config{
				Etcd: etcd, Cluster: d.cluster, Name: "node-" + strconv.Itoa(i+1), HTTP: transport.FreeLoopback, Sizing: d.sizing, Security: d.security,
			})
			return err
		})
	}
	err = starting.Wait()
	for i := len(d.leaders) - 1; i >= 0 && err == nil; i-- {
		cfg := leader.Config{
			Etcd: etcd, Cluster: d.cluster, Name: "leader-" + strconv.Itoa(i+1), HTTP: transport.FreeLoopback, Policy: rules, Security: d.security, TracerProvider: d.tracer,
		}
		if i == 0 {
			cfg.HTTP, cfg.RecordFile = d.http, *d.record
		}
		d.leaders[i], err = leader.Start(ctx, cfg)
	}
	return err
}

func (d *devCluster) welcome(ctx context.Context, demo bool) {
	slog.Info("cluster ready", "http", d.leaders[0].HTTPAddress(), "etcd", d.etcd.Endpoint())
	fmt.Printf("slotd is running, with %s of %s cores and %s.\n\n", count(d.nodeCount, "node"), number(d.sizing.CPUCores), size(d.sizing.MemoryBytes))
	var t table
	for i, l := range d.leaders {
		t.row("  leader-"+strconv.Itoa(i+1), "http://"+l.HTTPAddress(), "grpc://"+l.Address())
	}
	t.row("  etcd", d.etcd.Endpoint())
	t.row("  console", "http://"+d.leaders[0].HTTPAddress()+"/console/")
	_ = t.print() // The cluster is of use even if nobody reads this.
	server := "http://" + d.leaders[0].HTTPAddress()
	if demo {
		if err := runDemo(ctx, server); err != nil && ctx.Err() == nil {
			slog.Error("the demo could not finish", "error", err)
		}
	}
	printNextSteps(server, d.etcd.Endpoint())
}

// Close stops what has been started, the clients of etcd before etcd.
func (d *devCluster) Close() {
	for _, l := range slices.DeleteFunc(d.leaders, func(l *leader.Leader) bool { return l == nil }) {
		l.Close()
	}
	var closing sync.WaitGroup
	for _, a := range d.agents {
		if a != nil {
			closing.Go(a.Close)
		}
	}
	closing.Wait()
	if d.etcd != nil {
		d.etcd.Close()
	}
	if d.tempDir != "" {
		_ = os.RemoveAll(d.tempDir)
	}
}
