package main

import (
	"context"
	"crypto/tls"
	"errors"
	"log/slog"
	"net"
	"net/http"
	"strings"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/certs"
	"github.com/slotd/slotd/internal/intake"
	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/pkg/proxy"
	"github.com/slotd/slotd/pkg/security"
)

const (
	// filesPerRequest are a request's own connection, one to the engine, and one to a
	// leader on which its ticket is awaited or watched.
	filesPerRequest = 3
	// maxProbeConnections bounds those of --http.
	maxProbeConnections = 64
)

type proxyFlags struct {
	config       proxy.Config
	listen, http string
	upstreams    []string
	grace        time.Duration
	connections  int
	// own is for callers, and upstreamTLS for the engine.
	own, upstreamTLS security.TLS
}

func proxyCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "proxy", Short: "Admit the HTTP requests of an engine that is not changed", Args: cobra.NoArgs,
		Example: "  slotd proxy --engine clickhouse --listen 127.0.0.1:8124 --upstream http://127.0.0.1:8123",
	}
	f, flags := &proxyFlags{}, cmd.Flags()
	bind(flags, &f.listen, "listen", "HOST:PORT", "127.0.0.1:7090", parseAddress, "where the engine's clients connect")
	bind(flags, &f.upstreams, "upstream", "URL,…", "", setting.List, "the engine's servers, each as URL, NODE=URL, or a URL with {node} or {host} in it")
	bind(flags, &f.config.Engine, "engine", "NAME", "http", setting.OneOf(proxy.ClickHouse, proxy.Loki, proxy.OpenObserve, proxy.HTTP),
		"clickhouse, loki, openobserve or http")
	bind(flags, &f.config.Headers, "headers", "FIELD=HEADER,…", "", parseHeaders,
		"the header that alone sets workload, kind, org, user, actor, stream or scan_bytes; with FIELD= nothing does")
	bind(flags, &f.config.Unqueued, "unqueued", "PATH,…", "", setting.List, "further paths that pass without a ticket; with a final slash, all below it")
	bind(flags, &f.config.Timeout, "timeout", "DURATION", "", parseWait, "how long a request may wait (default its workload's limit, or 10m)")
	bind(flags, &f.config.Settings, "settings", "WHICH", "all", setting.OneOf(proxy.AllSettings, proxy.WorkloadSettings, proxy.NoSettings),
		"what ClickHouse is sent: the workload's settings and the allowance (all), only the former (workload), or none")
	bindSwitch(flags, &f.config.ForwardWorkload, "forward-workload", "send ClickHouse the ticket's workload as a setting")
	bind(flags, &f.http, "http", "HOST:PORT", transport.FreeLoopback, parseAddressOrOff, "the address of the proxy's own /healthz, /readyz and /metrics, or off")
	bind(flags, &f.grace, "grace", "DURATION", "30s", setting.Duration, "how long requests may go on after SIGTERM")
	bind(flags, &f.connections, "max-connections", "N", "10000", setting.Int(1, setting.MaxCount), "the most connections that --listen keeps")
	bind(flags, &f.own.CertFile, "listen-cert", "FILE", "", setting.String, "the certificate with which --listen serves TLS")
	bind(flags, &f.own.KeyFile, "listen-key", "FILE", "", setting.String, "its key")
	bindTLS(flags, &f.upstreamTLS, "upstream", "on the link to the engine")
	connect(cmd, func(ctx context.Context, c *client.Client, _ []string) error { return f.run(ctx, c) })
	return cmd
}

func parseHeaders(typed string) (map[string]string, error) {
	pairs, err := setting.List(typed)
	headers := map[string]string{}
	for _, pair := range pairs {
		field, header, found := strings.Cut(pair, "=")
		if headers[strings.TrimSpace(field)] = strings.TrimSpace(header); !found {
			return nil, errors.New("use FIELD=HEADER, such as org=X-Tenant,user=X-Forwarded-User")
		}
	}
	return headers, err
}

func (f *proxyFlags) run(ctx context.Context, c *client.Client) error {
	own, ownErr := certs.Open(f.own)
	upstream, upstreamErr := certs.Open(f.upstreamTLS)
	if err := errors.Join(ownErr, upstreamErr); err != nil {
		return usage(err)
	}
	if len(f.upstreams) == 0 {
		return usage(errors.New("proxy needs --upstream, such as http://127.0.0.1:8123"))
	}
	metrics := prometheus.NewRegistry()
	f.config.Client, f.config.Metrics, f.config.Transport = c, metrics, transport.ToUpstreams(upstream.Client)
	handler, err := proxy.New(f.config, f.upstreams...)
	if err != nil {
		return usage(err)
	}
	ctx, stop := untilSignal(ctx)
	defer stop()
	listener, err := transport.Listen(ctx, transport.TCP{}, "listen", f.listen)
	if err != nil {
		return err
	}
	defer listener.Close()
	probes, closeProbes, err := f.serveProbes(ctx, metrics)
	if err != nil {
		return err
	}
	defer closeProbes()
	slog.Info("proxy ready", "listen", listener.Addr().String(), "http", probes, "engine", f.config.Engine)
	listener = intake.New().Listen(transport.Quicken(listener), intake.FitConnections(f.connections, filesPerRequest, slog.Default()), func() {})
	if f.own.CertFile != "" {
		listener = tls.NewListener(listener, own.Server("http/1.1"))
	}
	return serveUntil(ctx, listener, handler, f.grace)
}

func (f *proxyFlags) serveProbes(ctx context.Context, metrics prometheus.Gatherer) (address string, stop func(), _ error) {
	if f.http == process.Off {
		return "", func() {}, nil
	}
	listener, err := transport.Listen(ctx, transport.TCP{}, "http", f.http)
	if err != nil {
		return "", nil, err
	}
	mux := http.NewServeMux()
	// It stays ready without leaders: ingestion and health checks still pass then.
	process.HandleProbes(mux, metrics, func() error { return context.Cause(ctx) })
	server := intake.NewHTTPServer(mux, slog.Default())
	go func() { _ = server.Serve(intake.New().Listen(listener, maxProbeConnections, func() {})) }()
	return listener.Addr().String(), func() { _ = server.Close() }, nil
}

// serveUntil gives requests the grace after ctx ends. It then cuts them off, and waits
// for their queries to be stopped and their tickets released.
func serveUntil(ctx context.Context, listener net.Listener, handler http.Handler, grace time.Duration) error {
	var handling sync.RWMutex
	life, cutOff := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cutOff(nil)
	server := intake.NewHTTPServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		handling.RLock()
		defer handling.RUnlock()
		handler.ServeHTTP(w, r)
	}), slog.Default())
	server.BaseContext = func(net.Listener) context.Context { return life }
	failed := make(chan error, 1)
	go func() { failed <- server.Serve(listener) }()
	select {
	case err := <-failed:
		return err
	case <-ctx.Done():
	}
	for _, wait := range []time.Duration{grace, time.Second} { // In the second, clients are told.
		waiting, cancel := context.WithTimeout(context.WithoutCancel(ctx), wait)
		_ = server.Shutdown(waiting)
		cancel()
		cutOff(errors.New("the proxy is shutting down"))
	}
	err := server.Close()
	handling.Lock()
	defer handling.Unlock()
	return err
}
