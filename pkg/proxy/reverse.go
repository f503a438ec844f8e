package proxy

import (
	"cmp"
	"context"
	"errors"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// stopWait bounds how long a ticket is kept for a query that does not stop.
const stopWait = 10 * time.Second

type reverse struct {
	*gatekeeper
	upstreams *upstreams
	unmatched sync.Once
}

// New returns a reverse proxy. Each upstream is a URL, NODE=URL, or a URL in which
// {node} stands for a node's name and {host} for its agent's host.
//
// A request goes to the least busy upstream of its ticket's nodes. A plain URL is that
// of the node whose name or agent's host it has. If the ticket has no nodes, or none of
// them has an upstream, the plain ones are balanced over.
func New(cfg Config, upstreams ...string) (http.Handler, error) {
	targets, err := newUpstreams(upstreams)
	if err != nil {
		return nil, err
	}
	if cfg.Transport == nil {
		cfg.Transport = transport.ToUpstreams(nil)
	}
	g, err := newGatekeeper(cfg)
	if err != nil {
		return nil, err
	}
	return g.wrap(&reverse{gatekeeper: g, upstreams: targets}), nil
}

func (p *reverse) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	var nodes []*apiv1.TicketNode
	if ticket := TicketOf(r.Context()); ticket != nil {
		nodes = ticket.Nodes()
		watched, done := watch(w, r)
		defer done()
		w = watched
	}
	session := ""
	if engine, ok := p.dialect.(clickHouse); ok {
		body, passed := r.Context().Value(prefixKey{}).(*prefix)
		if all := p.upstreams.listed(); passed && len(all) > 1 && engine.isKill(r, body) {
			p.killEverywhere(w, r, body, all)
			return
		}
		session = paramsOf(r).Get("session_id")
	}
	targets, matched := p.upstreams.choose(nodes, session)
	if !matched && len(targets) > 1 {
		p.unmatched.Do(func() {
			p.Logger.Warn("balancing over all upstreams, because none is the selected node's: write them as NODE=URL", "node", nodes[0].GetName())
		})
	}
	if r.Body != nil {
		r.Body = io.NopCloser(r.Body) // The next upstream may need it.
		// Or the server would close the body when the reply begins. A last read of it
		// would then fail, and take the upstream's connection and the reply with it.
		_ = http.NewResponseController(w).EnableFullDuplex()
	}
	var err error
	for _, target := range targets {
		if err = p.forward(w, r, target); !neverSent(err) || r.Context().Err() != nil {
			break
		}
		p.upstreams.markDown(target)
	}
	switch cause := context.Cause(r.Context()); {
	case len(targets) == 0 && len(nodes) > 0:
		p.writeError(w, http.StatusBadGateway, apierr.Unavailable("the proxy has no upstream for node %s: give it one, as %[1]s=URL", nodes[0].GetName()))
	case len(targets) == 0:
		p.writeError(w, http.StatusBadGateway, apierr.Unavailable("the request has no node, and the proxy no upstream without one: give it a plain URL too"))
	case err == nil:
	case cause != nil:
		p.fail(w, cmp.Or(apiv1.AsError(cause), apierr.Unavailable("the request was stopped: %v", cause)))
	default:
		p.Logger.Warn("an upstream has failed", "error", err)
		p.writeError(w, http.StatusBadGateway, apierr.Unavailable("the engine has not answered: %v", err))
	}
}

func neverSent(err error) bool {
	failure, ok := errors.AsType[*net.OpError](err)
	return ok && failure.Op == "dial"
}

// forward returns an error only if it has written nothing. If the reply breaks off
// later it panics with http.ErrAbortHandler, so that the client does not take a part
// for the whole.
func (p *reverse) forward(w http.ResponseWriter, r *http.Request, target *url.URL) (err error) {
	defer p.upstreams.use(target)()
	sent, finished := time.Now(), false
	defer func() {
		if !finished && !neverSent(err) {
			p.stopQuery(r, target, sent)
		}
	}()
	(&httputil.ReverseProxy{
		Rewrite: func(out *httputil.ProxyRequest) {
			out.SetURL(target)
			out.Out.URL.RawQuery = out.In.URL.RawQuery // It would drop a parameter with a semicolon.
			out.SetXForwarded()
		},
		Transport: p.Transport, ErrorLog: slog.NewLogLogger(p.Logger.Handler(), slog.LevelDebug),
		ErrorHandler: func(_ http.ResponseWriter, _ *http.Request, failure error) { err = failure },
	}).ServeHTTP(w, r)
	finished = err == nil
	return err
}

func (p *reverse) stopQuery(r *http.Request, target *url.URL, sent time.Time) {
	engine, needed := p.dialect.(clickHouse) // The others stop a query whose connection closes.
	if ticket := TicketOf(r.Context()); needed && ticket != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(r.Context()), stopWait)
		defer cancel()
		if err := engine.stop(ctx, p.Transport, target, r, sent); err != nil {
			p.Logger.Warn("a query may still be running, though its ticket is released", "ticket", ticket.ID(), "upstream", target.Host, "error", err)
		}
	}
}
