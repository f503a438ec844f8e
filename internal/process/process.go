package process

import (
	"cmp"
	"context"
	"crypto/rand"
	"crypto/tls"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
	"google.golang.org/grpc"
	"google.golang.org/grpc/reflection"

	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/intake"
	"github.com/slotd/slotd/internal/membership"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/silence"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/pkg/security"
)

// Defaults, and the word that turns a listener off.
const (
	DefaultEtcd    = "127.0.0.1:2379"
	DefaultCluster = "default"
	Off            = "off"
)

// InstanceLength is the length of a process's instance.
const InstanceLength = 10

// stopGrace is how long calls in progress get to finish at shutdown.
const stopGrace = time.Second

// Config has the settings that querier.Config and leader.Config share.
type Config struct {
	// Role is "agent" or "leader".
	Role                            string
	Etcd                            []string
	Cluster, Name                   string
	Listen, HTTP, Gossip, Advertise string
	Security                        security.Config
	Logger                          *slog.Logger
}

// Process is the running parts. Register services on GRPC and routes on Mux,
// then call Serve.
type Process struct {
	Self    store.Process
	Cluster string
	Log     *slog.Logger
	Store   *store.Store
	Network transport.Network
	Guard   *auth.Guard
	// Gossip is nil if it is off.
	Gossip *membership.Gossip
	GRPC   *grpc.Server
	// API registers on GRPC, so that a request that is too large or too slow is refused
	// with an API error.
	API     grpc.ServiceRegistrar
	Direct  *transport.DirectServer
	Mux     *http.ServeMux
	Metrics *prometheus.Registry
	// Caveat, if set before Serve, says what a ready process cannot do, or returns "".
	Caveat func() string

	intake                     *intake.Intake
	maxConnections             int
	grpcListener, httpListener net.Listener
	http                       *http.Server
	serving                    sync.WaitGroup
}

// Local is a cluster inside one process, without etcd or a network. The zero
// value is empty and ready for use.
type Local struct {
	Store   store.Memory
	Network transport.Memory
}

type localKey struct{}

// Context makes the agents and leaders that are started with it part of l. It
// is how package leader hands l to package querier without either exporting it.
func (l *Local) Context(ctx context.Context) context.Context {
	return context.WithValue(ctx, localKey{}, l)
}

// Open binds the listeners and connects to the store.
func Open(ctx context.Context, cfg Config) (*Process, error) {
	hostname, _ := os.Hostname()
	p := &Process{
		Self: store.Process{
			Name:      cmp.Or(cfg.Name, hostname),
			Instance:  strings.ToLower(rand.Text()[:InstanceLength]),
			StartedAt: time.Now().UTC().Truncate(time.Millisecond),

			Understands: feature.Own(),
		},
		Cluster: cmp.Or(cfg.Cluster, DefaultCluster), Network: transport.TCP{},
		Mux: http.NewServeMux(), Metrics: prometheus.NewRegistry(), intake: intake.New(),
	}
	if err := cmp.Or(text.CheckName("the name", p.Self.Name), text.CheckName("the cluster name", p.Cluster)); err != nil {
		return nil, err
	}
	p.Log = cmp.Or(cfg.Logger, slog.Default()).With(cfg.Role, p.Self.Name)
	setting.WarnOfMisspelt(p.Log)
	var err error
	if p.Guard, err = auth.NewGuard(cfg.Security, p.Cluster, p.Log); err != nil {
		return nil, err
	}
	p.Direct = transport.NewDirectServer(p.Guard.Serving())
	server := transport.NewServer(p.Direct, p.authenticate)
	p.GRPC = server.Server
	p.API = server
	const listeners = 2
	p.maxConnections = intake.FitConnections(cmp.Or(cfg.Security.MaxConnections, intake.DefaultMaxConnections), listeners, p.Log)
	if err := p.open(ctx, cfg); err != nil {
		p.Close()
		return nil, err
	}
	return p, nil
}

func (p *Process) open(ctx context.Context, cfg Config) (err error) {
	local, _ := ctx.Value(localKey{}).(*Local)
	if local != nil {
		p.Network, cfg.Gossip, cfg.Advertise, cfg.Listen = &local.Network, Off, "", ""
	}
	cfg.Listen = cmp.Or(cfg.Listen, transport.FreeLoopback)
	if err := p.listen(ctx, cfg); err != nil {
		return err
	}
	if local != nil {
		p.Store, err = local.Store.Open(p.Cluster, p.Log)
		return err
	}
	return p.join(ctx, cfg)
}

// bind opens a listener that is not open to strangers.
func (p *Process) bind(ctx context.Context, cfg Config, network transport.Network, purpose, address string) (net.Listener, error) {
	if transport.CheckAddress(address) == nil {
		if err := p.Guard.CheckListener(purpose, address, cfg.Role == "leader"); err != nil {
			return nil, err
		}
	}
	l, err := transport.Listen(ctx, network, purpose, address)
	if err != nil {
		return nil, err
	}
	refused := promauto.With(p.Metrics).NewCounter(prometheus.CounterOpts{
		Name: "slotd_connections_refused_total", Help: "Connections closed for being over the limit.", ConstLabels: prometheus.Labels{"listener": purpose},
	})
	return p.intake.Listen(transport.Quicken(l), p.maxConnections, refused.Inc), nil
}

func (p *Process) listen(ctx context.Context, cfg Config) (err error) {
	if p.grpcListener, err = p.bind(ctx, cfg, p.Network, "listen", cfg.Listen); err != nil {
		return err
	}
	if p.Self.Address, err = transport.Advertised(p.grpcListener.Addr().String(), cfg.Advertise); err != nil {
		return err
	}
	host, _, _ := net.SplitHostPort(p.Self.Address)
	if cfg.HTTP != "" && cfg.HTTP != Off {
		if p.httpListener, err = p.bind(ctx, cfg, transport.TCP{}, "http", cfg.HTTP); err != nil {
			return err
		}
		p.Self.HTTP = reachedAt(p.httpListener.Addr().String(), host)
		if p.Guard.TLS != nil {
			p.httpListener = tls.NewListener(p.httpListener, p.Guard.TLS.Server("http/1.1"))
		}
	}
	return nil
}

// reachedAt replaces "all interfaces" in a listener's address with host.
func reachedAt(listening, host string) string {
	if bound, port, _ := net.SplitHostPort(listening); bound == "" || net.ParseIP(bound).IsUnspecified() {
		return net.JoinHostPort(host, port)
	}
	return listening
}

// Serve starts to answer. ready says why the process cannot do its work now.
func (p *Process) Serve(ready func() error) {
	reflection.Register(p.GRPC)
	p.addProbes(ready)
	p.serve("gRPC", p.grpcListener, p.GRPC.Serve)
	if p.httpListener != nil {
		p.http = intake.NewHTTPServer(silence.Greet(p.Mux), p.Log)
		p.http.ReadTimeout = intake.TransferWait
		p.http.WriteTimeout = intake.TransferWait
		p.http.MaxHeaderBytes = intake.MaxRequestBytes
		p.serve("HTTP", p.httpListener, p.http.Serve)
	}
}

func (p *Process) serve(protocol string, l net.Listener, serve func(net.Listener) error) {
	p.serving.Go(func() {
		if err := serve(l); err != nil && !isShutdown(err) {
			p.Log.Error("stopped serving "+protocol, "error", err)
		}
	})
}

// Close stops the servers, gossip and the store.
func (p *Process) Close() {
	grace, cancel := context.WithTimeout(context.Background(), stopGrace)
	defer cancel()
	if p.http != nil && p.http.Shutdown(grace) != nil {
		_ = p.http.Close()
	}
	force := context.AfterFunc(grace, p.GRPC.Stop)
	p.GRPC.GracefulStop()
	force()
	p.Direct.Close(grace)
	for _, l := range []net.Listener{p.grpcListener, p.httpListener} {
		if l != nil {
			_ = l.Close()
		}
	}
	p.serving.Wait()
	if p.Gossip != nil {
		p.Gossip.Close()
	}
	if p.Store != nil {
		p.Store.Close()
	}
}
