package querier

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/prometheus/client_golang/prometheus"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/pkg/security"
	"github.com/slotd/slotd/querier/internal/governor"
)

// Config sets up an agent. The zero value joins the cluster "default" on the
// etcd of this machine.
type Config struct {
	// Etcd lists HOST:PORT endpoints.
	Etcd    []string
	Cluster string
	// Name is the host's name if empty. It decides which keys hash to the node,
	// so keep it across restarts.
	Name string
	// Listen is the gRPC address: a free loopback port if empty.
	Listen string
	// HTTP serves /healthz, /readyz, /metrics, /v1/reservations and /v1/scheduler, if set.
	HTTP string
	// Gossip is memberlist's address: a free port on Listen's host if empty, or "off".
	Gossip string
	// Advertise is the HOST or HOST:PORT at which leaders reach Listen.
	Advertise string
	// Security is needed for listeners beyond loopback.
	Security security.Config

	Sizing Sizing
	// RoleGroup is policy.RoleBoth if empty.
	RoleGroup policy.RoleGroup
	// MemoryPoolFraction is the part of the node's memory that queries share:
	// 0.5 if 0.
	MemoryPoolFraction float64
	// Grace is how long running work may go on in a drain: DefaultGrace if 0.
	Grace time.Duration
	// WaitFor, if set, is the engine's HOST:PORT. The node starts out drained, and takes
	// work once that accepts a connection.
	WaitFor string
	// Logger is slog.Default() if nil.
	Logger *slog.Logger
}

// Agent owns the slots of one node. It is safe for concurrent use.
type Agent struct {
	proc          *process.Process
	capacity      Capacity
	node          *node
	registration  *store.Registration
	reach         *reach
	stopFollowing func()
	grace         time.Duration
	closing       sync.Once
	// leaving is true once Drain has been called, which Close follows.
	leaving atomic.Bool

	draining   sync.Mutex
	record     store.Node
	graceTimer *time.Timer
	// stopWaiting gives up on Config.WaitFor.
	stopWaiting context.CancelFunc
}

// Start measures the node, registers it and serves reservations until Close.
// ctx bounds only the start.
func Start(ctx context.Context, cfg Config) (*Agent, error) {
	env := setting.NewEnv(os.Environ())
	ttl := time.Duration(setting.ReservedTTLMillis.In(env)) * time.Millisecond
	role, roleErr := setting.OneOf(policy.RoleBoth, policy.RoleInteractive, policy.RoleBackground)(string(cmp.Or(cfg.RoleGroup, policy.RoleBoth)))
	if roleErr != nil {
		roleErr = setting.Wrong("RoleGroup", string(cfg.RoleGroup), roleErr)
	}
	capacity, err := cfg.Sizing.Measure()
	if err := errors.Join(err, env.Err(), roleErr,
		setting.InRange("MemoryPoolFraction", cfg.MemoryPoolFraction, 0, 1), setting.InRange("Grace", cfg.Grace, 0, apiv1.MaxTimeout)); err != nil {
		return nil, err
	}
	if err := transport.CheckAddress(cfg.WaitFor); err != nil && cfg.WaitFor != "" {
		return nil, setting.Wrong("WaitFor", cfg.WaitFor, err)
	}
	proc, err := process.Open(ctx, process.Config{
		Role: "agent", Etcd: cfg.Etcd, Cluster: cfg.Cluster, Name: cfg.Name, Logger: cfg.Logger,
		Listen: cfg.Listen, HTTP: cfg.HTTP, Gossip: cfg.Gossip, Advertise: cfg.Advertise, Security: cfg.Security,
	})
	if err != nil {
		return nil, err
	}
	a := &Agent{proc: proc, capacity: capacity, grace: cmp.Or(cfg.Grace, DefaultGrace)}
	a.record = store.Node{
		Process: proc.Self, Slots: capacity.Slots, CPUCores: capacity.CPUCores, MemoryBytes: capacity.MemoryBytes, RoleGroup: role, Draining: cfg.WaitFor != "",
	}
	if capacity.SlotsSource == lanesSource {
		a.record.Lanes = capacity.Lanes
		logLanes(proc.Log, capacity)
	}
	shares := governor.New(capacity.CPUCores)
	if a.stopFollowing, err = followPolicy(ctx, proc, shares); err != nil {
		proc.Close()
		return nil, err
	}
	if a.registration, err = proc.Store.RegisterNode(ctx, a.record); err != nil {
		a.stopFollowing()
		proc.Close()
		return nil, err
	}
	a.node = newNode(ttl, resources{capacity, cmp.Or(cfg.MemoryPoolFraction, 0.5), role}, shares, proc)
	a.waitFor(context.WithoutCancel(ctx), cfg.WaitFor)
	a.reach = watchReach(ctx, proc)
	a.serve()

	if err := a.reach.await(ctx); err != nil {
		proc.Log.Warn("the agent is not in use yet", "reason", err)
	}
	for _, warning := range capacity.Warnings {
		proc.Log.Warn(warning)
	}
	proc.Log.Info("agent ready", "listen", proc.Self.Address, "http", proc.Self.HTTP, "gossip", proc.Self.Gossip,
		"role_group", role, "slots", capacity.Slots, "slots_source", capacity.SlotsSource,
		"cpu_cores", capacity.CPUCores, "cpu_source", capacity.CPUSource,
		"memory_bytes", capacity.MemoryBytes, "memory_source", capacity.MemorySource)
	return a, nil
}

func (a *Agent) serve() {
	proc := a.proc
	api, shares := &service{agent: a, node: a.node}, &scheduling{node: a.node, name: proc.Self.Name}
	apiv1.RegisterAgentServer(proc.API, api)
	apiv1.RegisterNodeSchedulerServer(proc.API, shares)
	wire.RegisterNodeViewServer(proc.API, shares)
	proc.Direct.Admit, proc.Direct.Serve = api.admitDirect, a.node.exchange
	proc.Mux.HandleFunc("GET /v1/reservations", proc.Guard.Handler(apiv1.Agent_GetReservation_FullMethodName, a.node.serveList))
	proc.Mux.HandleFunc("GET /v1/reservations/{ticket}", proc.Guard.Handler(apiv1.Agent_GetReservation_FullMethodName, a.node.serveOne))
	proc.Mux.HandleFunc("GET /v1/scheduler", proc.Guard.Handler(apiv1.NodeScheduler_GetResourceUse_FullMethodName, shares.serveUse))
	proc.Serve(a.ready)
}

func logLanes(log *slog.Logger, c Capacity) {
	needed, has := humanize.IBytes(uint64(c.SlotsMemoryBytes)), humanize.IBytes(uint64(c.MemoryBytes))
	log.Info("the lanes add up to "+needed+" of memory", "lanes", fmt.Sprint(c.Lanes), "slots", c.Slots, "lanes_memory_bytes", c.SlotsMemoryBytes)
	if c.SlotsMemoryBytes > c.MemoryBytes {
		log.Warn(fmt.Sprintf("the lanes add up to %s of memory, but the node has %s: give them fewer slots, or lower %s", needed, has, setting.SlotMemMiB.Name))
	}
}

func (a *Agent) ready() error {
	if a.node.isDraining() {
		return agentcall.ErrDraining
	}
	if !a.registration.Live() {
		if trouble := a.proc.Store.Trouble(); trouble != nil {
			return fmt.Errorf("the agent is not registered in etcd: %w", trouble)
		}
		return errors.New("the agent is not registered in etcd")
	}
	return a.reach.fault()
}

// Lookup returns the ticket's running reservation on this node. A query without
// one was not admitted here, or is over, and must not run.
func (a *Agent) Lookup(ticket string) (*Reservation, bool) { return a.node.lookup(ticket) }

// Name returns the node's name.
func (a *Agent) Name() string { return a.proc.Self.Name }

// Address returns the HOST:PORT of the agent's gRPC service.
func (a *Agent) Address() string { return a.proc.Self.Address }

// Capacity returns what the node offers.
func (a *Agent) Capacity() Capacity { return a.capacity }

// Metrics returns the agent's metrics, for a program that serves its own.
func (a *Agent) Metrics() prometheus.Gatherer { return a.proc.Metrics }

// Close takes the node out of the cluster. It ends all reservations at once, and
// tells their leaders; Drain lets them finish first.
func (a *Agent) Close() {
	a.closing.Do(func() {
		a.draining.Lock()
		a.stopWaiting()
		a.draining.Unlock()
		a.registration.Close()
		a.node.stop()
		a.reach.stop()
		a.stopFollowing()
		a.proc.Close()
		a.draining.Lock()
		defer a.draining.Unlock()
		if a.graceTimer != nil {
			a.graceTimer.Stop()
		}
		a.proc.Log.Info("agent stopped")
	})
}
