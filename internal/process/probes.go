package process

import (
	"context"
	"errors"
	"fmt"
	"net/http"
	"sync/atomic"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/wake"
)

func isShutdown(err error) bool {
	return errors.Is(err, http.ErrServerClosed) || errors.Is(err, grpc.ErrServerStopped)
}

// Gauge adds a metric whose value is read at each scrape.
func (p *Process) Gauge(name, help string, value func() float64) {
	p.Metrics.MustRegister(prometheus.NewGaugeFunc(prometheus.GaugeOpts{Name: name, Help: help}, value))
}

// Truth is the value of a gauge that is a yes or a no.
func Truth(yes bool) float64 {
	if yes {
		return 1
	}
	return 0
}

func (p *Process) addProbes(ready func() error) {
	healthpb.RegisterHealthServer(p.GRPC, &health{server: p.GRPC, ready: ready})
	p.Gauge("slotd_ready", "1 while the process can do its work.", func() float64 { return Truth(ready() == nil) })
	if p.Gossip != nil {
		p.Gauge("slotd_gossip_members", "Processes that gossip finds alive, this one included.",
			func() float64 { return float64(p.Gossip.Alive()) })
	}
	handleProbes(p.Mux, p.Metrics, ready, p.Caveat)
}

// HandleProbes adds /metrics, /healthz and /readyz.
func HandleProbes(mux *http.ServeMux, metrics prometheus.Gatherer, ready func() error) {
	handleProbes(mux, metrics, ready, nil)
}

func handleProbes(mux *http.ServeMux, metrics prometheus.Gatherer, ready func() error, caveat func() string) {
	// These stay out of metrics, which a host program may merge with its own.
	runtime := prometheus.NewRegistry()
	runtime.MustRegister(collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	mux.Handle("GET /metrics", promhttp.HandlerFor(prometheus.Gatherers{metrics, runtime}, promhttp.HandlerOpts{}))
	mux.HandleFunc("GET /healthz", func(w http.ResponseWriter, _ *http.Request) { _, _ = fmt.Fprintln(w, "ok") })
	mux.HandleFunc("GET /readyz", func(w http.ResponseWriter, _ *http.Request) {
		if err := ready(); err != nil {
			http.Error(w, "not ready: "+err.Error(), http.StatusServiceUnavailable)
			return
		}
		answer := "ok"
		if caveat != nil {
			if but := caveat(); but != "" {
				answer += ", but " + but
			}
		}
		w.Header().Set("Content-Type", "text/plain; charset=utf-8")
		_, _ = fmt.Fprintln(w, answer)
	})
}

// health gives gRPC's health service the same answer as /readyz. grpc/health
// would need telling of every change; this asks.
type health struct {
	healthpb.UnimplementedHealthServer
	server   *grpc.Server
	ready    func() error
	watchers atomic.Int64
}

// maxWatchers is low because they need no credentials.
const maxWatchers = 256

func (h *health) status(service string) healthpb.HealthCheckResponse_ServingStatus {
	if _, known := h.server.GetServiceInfo()[service]; !known && service != "" {
		return healthpb.HealthCheckResponse_SERVICE_UNKNOWN
	}
	if h.ready() != nil {
		return healthpb.HealthCheckResponse_NOT_SERVING
	}
	return healthpb.HealthCheckResponse_SERVING
}

func (h *health) Check(_ context.Context, req *healthpb.HealthCheckRequest) (*healthpb.HealthCheckResponse, error) {
	now := h.status(req.GetService())
	if now == healthpb.HealthCheckResponse_SERVICE_UNKNOWN {
		return nil, status.Error(codes.NotFound, "unknown service")
	}
	return &healthpb.HealthCheckResponse{Status: now}, nil
}

func (h *health) Watch(req *healthpb.HealthCheckRequest, stream healthpb.Health_WatchServer) error {
	defer h.watchers.Add(-1)
	if h.watchers.Add(1) > maxWatchers {
		return status.Errorf(codes.ResourceExhausted, "%d callers watch this process's health already: use Check", maxWatchers)
	}
	for told := healthpb.HealthCheckResponse_UNKNOWN; ; {
		if now := h.status(req.GetService()); now != told {
			if err := stream.Send(&healthpb.HealthCheckResponse{Status: now}); err != nil {
				return err
			}
			told = now
		}
		if !wake.Sleep(stream.Context(), 250*time.Millisecond) {
			return status.FromContextError(stream.Context().Err()).Err()
		}
	}
}
