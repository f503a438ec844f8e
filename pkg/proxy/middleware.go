package proxy

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net/http"
	"path"
	"slices"
	"strings"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/intake"
	"github.com/slotd/slotd/internal/tracing"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// gatekeeper admits requests.
type gatekeeper struct {
	Config
	dialect
	headers  map[string]string
	buffers  buffers
	requests *prometheus.CounterVec
}

func newGatekeeper(cfg Config) (*gatekeeper, error) {
	d, err := cfg.dialect()
	if err := errors.Join(err, cfg.check()); err != nil {
		return nil, err
	}
	cfg.Logger = cmp.Or(cfg.Logger, slog.Default())
	g := &gatekeeper{Config: cfg, dialect: d, headers: cfg.headers(), requests: prometheus.NewCounterVec(prometheus.CounterOpts{
		Name: "slotd_proxy_requests_total", Help: "Requests, by what became of them at the queue: unqueued, admitted, left, or an error's code.",
	}, []string{"outcome"})}
	if cfg.Metrics != nil {
		err = cfg.Metrics.Register(g.requests)
	}
	return g, err
}

// Middleware returns a wrapper that admits each request before the handler sees it,
// and releases the ticket when the handler returns or panics. The request's context
// ends when its client leaves, or its ticket is lost or cancelled.
func Middleware(cfg Config) (func(http.Handler) http.Handler, error) {
	g, err := newGatekeeper(cfg)
	if err != nil {
		return nil, err
	}
	return g.wrap, nil
}

type (
	ticketKey struct{}
	// prefixKey has the body of a request that was read, and then passed.
	prefixKey struct{}
)

// TicketOf returns the ticket of a request's context, or nil if it was not queued.
// The middleware releases it.
func TicketOf(ctx context.Context) *client.Ticket {
	ticket, _ := ctx.Value(ticketKey{}).(*client.Ticket)
	return ticket
}

func (g *gatekeeper) wrap(next http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		r = r.Clone(r.Context())
		if dropUntrusted(r.Header); g.isUnqueued(r) {
			g.pass(next, w, r)
			return
		}
		body, free, refusal := g.buffers.read(w, r)
		defer free()
		if refusal != nil {
			g.refuse(w, refusal)
			return
		}
		q, refusal := g.read(r, body)
		if q != nil {
			q.Timeout, refusal = g.Timeout, readHeaders(q, g.headers, r)
		}
		switch {
		case refusal != nil:
			g.refuse(w, refusal)
		case q == nil:
			g.pass(next, w, r.WithContext(context.WithValue(r.Context(), prefixKey{}, body)))
		default:
			g.serve(next, w, r, body, *q)
		}
	})
}

// isUnqueued is false of a path that an engine might read as another, such as "/ping/../query".
func (g *gatekeeper) isUnqueued(r *http.Request) bool {
	at := r.URL.Path
	if clean := path.Clean(at); at != clean && at != clean+"/" {
		return false
	}
	return g.exempt(r) || slices.ContainsFunc(g.Unqueued, func(free string) bool {
		return at == free || strings.HasSuffix(free, "/") && strings.HasPrefix(at, free)
	})
}

func (g *gatekeeper) pass(next http.Handler, w http.ResponseWriter, r *http.Request) {
	g.requests.WithLabelValues("unqueued").Inc()
	defer intake.CallOf(r.Context()).Pass()()
	next.ServeHTTP(w, r)
}

func (g *gatekeeper) serve(next http.Handler, w http.ResponseWriter, r *http.Request, body *prefix, q client.Query) {
	// Once it runs, a client that leaves must not free the slots: the query is still to be stopped.
	holding, leave := context.WithCancel(context.WithoutCancel(r.Context()))
	defer leave()
	stay := context.AfterFunc(r.Context(), leave)
	defer intake.CallOf(r.Context()).Work()()
	ticket, err := g.admit(tracing.FromHTTP(holding, r.Header), q)
	if !stay() {
		g.requests.WithLabelValues("left").Inc()
		g.fail(w, apierr.Unavailable("the request was stopped while it waited: %v", context.Cause(r.Context())))
		return
	} else if err != nil {
		g.refuse(w, apierr.From(err))
		return
	}
	g.requests.WithLabelValues("admitted").Inc()
	ctx, end := context.WithCancelCause(context.WithValue(r.Context(), ticketKey{}, ticket))
	defer end(nil)
	defer context.AfterFunc(ticket.Context(), func() { end(context.Cause(ticket.Context())) })()

	reply := &recorder{ResponseWriter: w}
	outcome := errors.New("the reply was cut short")
	defer func() { g.release(ticket, outcome) }()
	w.Header().Set(ticketHeader, ticket.ID())
	addTicketHeaders(r.Header, ticket)
	g.apply(r, body, ticket)
	next.ServeHTTP(reply, r.WithContext(ctx))
	if outcome = nil; errors.Is(context.Cause(r.Context()), context.Canceled) && reply.status != http.StatusOK {
		outcome = errors.New("its client left")
	} else if r.Context().Err() != nil && reply.status != http.StatusOK {
		outcome = context.Cause(r.Context())
	} else if reply.status >= http.StatusBadRequest {
		outcome = fmt.Errorf("the answer was %d %s", reply.status, http.StatusText(reply.status))
	}
}

// admit needs a place to wait, unless the query can run at once.
func (g *gatekeeper) admit(ctx context.Context, q client.Query) (*client.Ticket, error) {
	call, owner := intake.CallOf(ctx), intake.Owner{Org: q.Org, User: q.User}
	leave, full := call.Wait(owner)
	if full == nil {
		defer leave()
		return g.Client.Admit(ctx, q)
	}
	leave, refusal := call.WaitBriefly(owner)
	if refusal != nil {
		return nil, refusal
	}
	defer leave()
	asking, cancel := context.WithTimeout(ctx, intake.BriefWait)
	defer cancel()
	foretold, err := g.Client.API().Explain(asking, q.Request())
	if err != nil || foretold.GetState() == apiv1.TicketState_TICKET_STATE_QUEUED {
		return nil, full
	}
	q.Timeout = min(cmp.Or(q.Timeout, intake.BriefWait), intake.BriefWait)
	return g.Client.Admit(ctx, q)
}

func (g *gatekeeper) release(ticket *client.Ticket, outcome error) {
	var err error
	if outcome == nil {
		err = ticket.Release()
	} else {
		err = ticket.Fail(outcome)
	}
	if err != nil {
		g.Logger.Warn("cannot release a ticket; its lease will", "ticket", ticket.ID(), "error", err)
	}
}

func (g *gatekeeper) refuse(w http.ResponseWriter, why *apiv1.Error) {
	g.requests.WithLabelValues(why.GetCode()).Inc()
	if why.GetCode() == apiv1.CodeUnauthenticated { // A 401 would have the caller doubt its own password.
		g.Logger.Error("the leaders refuse the proxy's credentials", "error", why)
		why = apierr.Unavailable("slotd refuses the proxy's own credentials; its log says why")
	}
	g.fail(w, why)
}

func (g *gatekeeper) fail(w http.ResponseWriter, why *apiv1.Error) {
	status := why.HTTPStatus()
	if status == http.StatusTooManyRequests || status == http.StatusServiceUnavailable {
		w.Header().Set("Retry-After", "1")
	}
	g.writeError(w, status, why)
}

// recorder notes a reply's status.
type recorder struct {
	http.ResponseWriter
	status int
}

func (r *recorder) WriteHeader(status int) {
	r.status = status
	r.ResponseWriter.WriteHeader(status)
}

// Flush is for handlers that stream, and look for an http.Flusher.
func (r *recorder) Flush() { _ = http.NewResponseController(r.ResponseWriter).Flush() }

func (r *recorder) Unwrap() http.ResponseWriter { return r.ResponseWriter }
