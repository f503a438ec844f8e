package intake

import (
	"context"
	"io"
	"log/slog"
	"net"
	"net/http"
	"time"

	"github.com/slotd/slotd/internal/silence"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// NewHTTPServer returns a server that gives each request a Call, as a stranger's. Its
// listener must come from Listen.
func NewHTTPServer(handler http.Handler, log *slog.Logger) *http.Server {
	return &http.Server{
		Handler: withCalls(handler), ReadHeaderTimeout: smallRequestWait, IdleTimeout: 2 * time.Minute,
		ErrorLog: slog.NewLogLogger(log.Handler(), slog.LevelDebug), // Strangers can cause these lines at will.
		ConnState: func(conn net.Conn, state http.ConnState) {
			if state == http.StateIdle {
				ConnAt(conn.LocalAddr()).counting.Store(true)
			}
		},
	}
}

func withCalls(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		local, _ := r.Context().Value(http.LocalAddrContextKey).(net.Addr)
		call := &Call{conn: ConnAt(local)}
		defer call.end()
		call.conn.claim()
		call.conn.renewGrace()
		call.force(callBytes + len(r.RequestURI) + len(r.Host) + headerBytes(r.Header))
		// After a greeting, the call that the connection was made for is still to come.
		greeting := !call.conn.used && r.URL.Path == silence.GreetingPath
		call.conn.used = true
		if !greeting && call.conn.listener.crowded() {
			// A caller that knows of the end does not send a request just as the listener
			// closes the connection.
			w.Header().Set("Connection", "close")
		}
		next.ServeHTTP(w, r.WithContext(context.WithValue(r.Context(), callKey{}, call)))
	}
}

// headerBytes counts as HTTP/2 does, which adds 32 for each field.
func headerBytes(header map[string][]string) int {
	bytes := 0
	for name, values := range header {
		for _, value := range values {
			bytes += len(name) + len(value) + 32
		}
	}
	return bytes
}

// Accept moves an HTTP call to the budget of callers, and charges its body and its
// reply there. Reading the body fails with an *apiv1.Error if there is no room for it.
func (c *Call) Accept(w http.ResponseWriter, r *http.Request) (http.ResponseWriter, *apiv1.Error) {
	c.mu.Lock()
	held := c.held
	c.giveLocked(held)
	c.class = Caller
	c.mu.Unlock()
	r.Body = chargedBody{r.Body, c}
	return chargedReply{w, c}, c.take(held)
}

// Pass is Work for an HTTP call that is passed on to an engine, whose limits hold for
// it from then on.
func (c *Call) Pass() (done func()) {
	if c != nil {
		c.giveAll()
	}
	return c.Work()
}

type chargedBody struct {
	io.ReadCloser
	call *Call
}

func (b chargedBody) Read(p []byte) (int, error) {
	n, err := b.ReadCloser.Read(p)
	if n == 0 {
		return 0, err
	}
	if refusal := b.call.take(n); refusal != nil {
		return 0, refusal
	}
	return n, err
}

type chargedReply struct {
	http.ResponseWriter
	call *Call
}

func (r chargedReply) Write(p []byte) (int, error) {
	r.call.force(len(p))
	defer r.call.give(len(p))
	return r.ResponseWriter.Write(p)
}

func (r chargedReply) Unwrap() http.ResponseWriter { return r.ResponseWriter }
