package leader

import (
	"cmp"
	"context"
	"crypto/rand"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"go.opentelemetry.io/otel"
	oteltrace "go.opentelemetry.io/otel/trace"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/trace"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/arbiter"
	"github.com/slotd/slotd/leader/internal/service"
	"github.com/slotd/slotd/leader/internal/uplink"
	"github.com/slotd/slotd/leader/internal/view"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/pkg/security"
	"github.com/slotd/slotd/querier"
)

// arbiterWait bounds how long Start waits for an arbiter. It is longer than a
// dead one keeps its seat.
const arbiterWait = 8 * time.Second

// Config sets up a leader. The zero value joins the cluster "default" on the
// etcd of this machine.
type Config struct {
	// Etcd lists HOST:PORT endpoints.
	Etcd    []string
	Cluster string
	// Name is the host's name if empty.
	Name string
	// Listen is the gRPC address, for clients and other leaders: a free loopback
	// port if empty.
	Listen string
	// HTTP serves the HTTP API, the console, /healthz, /readyz and /metrics, if set.
	HTTP string
	// Gossip is memberlist's address: a free port on Listen's host if empty, or "off".
	Gossip string
	// Advertise is the HOST or HOST:PORT at which other leaders reach Listen.
	Advertise string
	// Security is needed for listeners beyond loopback.
	Security security.Config

	// Policy becomes the whole cluster's, until another leader starts or one is
	// set through the API. If nil, it is the preset policy.OpenObserve, read from
	// the environment.
	Policy *policy.Policy
	// EtcdQuotaBytes is the quota that status warns of, for an etcd before version
	// 3.6, which does not tell its own: 2 GiB if 0.
	EtcdQuotaBytes int64
	// RecordFile, if set, gets a row for each of this leader's tickets as it ends: a
	// trace for `slotd simulate` and `slotd replay`.
	RecordFile string
	// TracerProvider gets the spans of queries whose callers' traces are sampled. It is
	// OpenTelemetry's global one if nil.
	TracerProvider oteltrace.TracerProvider
	// Logger is slog.Default() if nil.
	Logger *slog.Logger
}

// Leader admits queries. It is safe for concurrent use.
type Leader struct {
	proc         *process.Process
	registration *store.Registration
	view         *view.View
	agents       *agents.Pool
	arbiter      *arbiter.Arbiter
	uplink       *uplink.Uplink
	tickets      *table
	metrics      metrics
	activity     activity
	tracer       oteltrace.Tracer
	// recorder is nil unless a trace is recorded.
	recorder *trace.Recorder

	// stops undo the steps of the start, and run in reverse.
	stops   []func()
	closing sync.Once
}

// Start joins the cluster and serves until Close. ctx bounds only the start.
func Start(ctx context.Context, cfg Config) (*Leader, error) {
	rules, warnings, err := startupPolicy(cfg.Policy)
	if err != nil {
		return nil, err
	}
	proc, err := process.Open(ctx, process.Config{
		Role: "leader", Etcd: cfg.Etcd, Cluster: cfg.Cluster, Name: cfg.Name, Logger: cfg.Logger,
		Listen: cfg.Listen, HTTP: cfg.HTTP, Gossip: cfg.Gossip, Advertise: cfg.Advertise, Security: cfg.Security,
	})
	if err != nil {
		return nil, err
	}
	for _, warning := range warnings {
		proc.Log.Warn(warning)
	}
	l := &Leader{proc: proc, stops: []func(){proc.Close}, tracer: cmp.Or(cfg.TracerProvider, otel.GetTracerProvider()).Tracer(tracerName)}
	l.tickets = newTable(l)
	if err = l.startRecording(cfg.RecordFile); err == nil {
		err = l.join(ctx, rules)
	}
	if err != nil {
		l.stop()
		return nil, err
	}
	l.serve(cfg.EtcdQuotaBytes)
	waiting, cancel := context.WithTimeout(ctx, arbiterWait)
	defer cancel()
	if !l.uplink.Changed.Await(waiting, l.uplink.Ready) && ctx.Err() == nil {
		proc.Log.Warn("queries will wait: " + l.noArbiter())
	}
	proc.Log.Info("leader ready", "listen", proc.Self.Address, "http", proc.Self.HTTP, "gossip", proc.Self.Gossip)
	return l, nil
}

// StartLocal runs a leader and the agent of this machine over a store in memory.
// It opens no socket, unless one of them is given an HTTP address. Closing the
// leader closes the agent.
func StartLocal(ctx context.Context, cfg Config, node querier.Config) (*Leader, *querier.Agent, error) {
	ctx, node.Cluster = new(process.Local).Context(ctx), cfg.Cluster
	cfg.Security.ClusterSecret, cfg.Security.ClusterSecretFile = rand.Text(), "" // No other process needs to know it.
	node.Security = cfg.Security
	if node.Logger == nil {
		node.Logger = cfg.Logger
	}
	agent, err := querier.Start(ctx, node)
	if err != nil {
		return nil, nil, err
	}
	l, err := Start(ctx, cfg)
	if err != nil {
		agent.Close()
		return nil, nil, err
	}
	l.stops = append([]func(){agent.Close}, l.stops...)
	return l, agent, nil
}

// startupPolicy returns a copy that the caller cannot change.
func startupPolicy(given *policy.Policy) (_ *policy.Policy, warnings []string, err error) {
	if given == nil {
		if given, warnings, err = policy.Preset(policy.OpenObserve, os.Environ()); err != nil {
			return nil, nil, err
		}
	}
	if err := given.Validate(); err != nil {
		return nil, nil, fmt.Errorf("the policy is not valid: %w", err)
	}
	return given.Clone(), warnings, nil
}

// join registers the leader, publishes its policy and reads the cluster.
func (l *Leader) join(ctx context.Context, rules *policy.Policy) (err error) {
	self := l.proc.Self
	if l.registration, err = l.proc.Store.RegisterLeader(ctx, store.Leader{Process: self, PolicyDigest: view.Digest(rules), ReadsJournal: true}); err != nil {
		return err
	}
	l.stops = append(l.stops, l.registration.Close)
	if l.view, err = view.Start(ctx, l.proc, rules); err != nil {
		return err
	}
	l.stops = append(l.stops, l.view.Close)
	return nil
}

func (l *Leader) serve(etcdQuota int64) {
	l.agents = agents.NewPool(l.proc)
	l.uplink = uplink.New(l.proc, l.view)
	l.arbiter = arbiter.New(l.proc, l.view, l.agents, l.uplink, etcdQuota)
	l.metrics = newMetrics(l)
	router := service.Register(l.proc, l.view, remote{Leader: l}, l.noArbiter)
	l.proc.Caveat = l.noNodes
	l.proc.Serve(l.ready)
	resign := background(l.arbiter.Run)
	l.stops = append(l.stops, router.Close, l.agents.Close, resign, background(l.uplink.Run), l.endAll, func() { l.handOver(resign) }, background(l.logStandstills))
}

// handOver lets another leader be the arbiter before anything else stops, and
// waits for it, so that it hears of the tickets that end here. The last leader
// keeps the seat to clear their keys itself.
func (l *Leader) handOver(resign func()) {
	cluster := l.view.Now()
	if cluster.Arbiter.Instance != l.proc.Self.Instance || len(cluster.Leaders) < 2 {
		return
	}
	resign()
	ctx, cancel := context.WithTimeout(context.Background(), time.Second)
	defer cancel()
	l.uplink.Changed.Await(ctx, func() bool { return l.uplink.ReadyAfter(cluster.Arbiter.Term) })
}

// background runs a loop until the returned function is called.
func background(loop func(context.Context)) (stop func()) {
	ctx, cancel := context.WithCancel(context.Background())
	var running sync.WaitGroup
	running.Go(func() { loop(ctx) })
	return func() { cancel(); running.Wait() }
}

// Address returns the HOST:PORT of the leader's gRPC service.
func (l *Leader) Address() string { return l.proc.Self.Address }

// HTTPAddress returns the HOST:PORT of its HTTP API, or "" if that is off.
func (l *Leader) HTTPAddress() string { return l.proc.Self.HTTP }

// Metrics returns the leader's metrics, for a program that serves its own.
func (l *Leader) Metrics() prometheus.Gatherer { return l.proc.Metrics }

// Close ends the leader's own tickets and its waiters, and leaves the cluster.
// Remote holders keep their running tickets by renewing through another leader.
// If it is the arbiter, another takes over at once.
func (l *Leader) Close() {
	l.closing.Do(func() {
		l.stop()
		l.proc.Log.Info("leader stopped")
	})
}

func (l *Leader) stop() {
	for i := len(l.stops) - 1; i >= 0; i-- {
		l.stops[i]()
	}
}
