package silence

import (
	"net/http"
	"slices"
	"sync"
	"time"
)

const (
	// Header asks an HTTP server for heartbeats, which are interim replies with the
	// status 102. They are not sent unasked, since many clients take one for the answer.
	Header = "Slotd-Heartbeat"
	// GreetingPath is what a client asks for first on a new connection. A heartbeat
	// before the answer promises them for all calls there.
	GreetingPath = "/healthz"

	beatEvery = time.Second
)

func wantsBeats(r *http.Request) bool { return r.Header.Get(Header) != "" && r.ProtoAtLeast(1, 1) }

func proxied(r *http.Request) bool {
	return slices.ContainsFunc([]string{"Via", "Forwarded", "X-Forwarded-For", "X-Forwarded-Proto"}, func(name string) bool { return r.Header.Get(name) != "" })
}

// Greet makes that promise, except through a proxy: it may send the next call on the
// same connection to a leader of a release without heartbeats.
func Greet(next http.Handler) http.HandlerFunc {
	return func(w http.ResponseWriter, r *http.Request) {
		if r.URL.Path == GreetingPath && wantsBeats(r) && !proxied(r) {
			w.WriteHeader(http.StatusProcessing)
		}
		next.ServeHTTP(w, r)
	}
}

// Beat sends heartbeats, if the request asks for them. Nothing else may use w until stop.
func Beat(w http.ResponseWriter, r *http.Request) (stop func()) {
	if !wantsBeats(r) {
		return func() {}
	}
	h := &heart{to: w}
	h.mu.Lock()
	defer h.mu.Unlock()
	h.timer = time.AfterFunc(beatEvery, h.beat)
	return h.stop
}

type heart struct {
	mu    sync.Mutex
	to    http.ResponseWriter // nil once stopped
	timer *time.Timer
}

func (h *heart) beat() {
	h.mu.Lock()
	defer h.mu.Unlock()
	if h.to == nil {
		return
	}
	// Without a deadline, a caller that reads nothing could keep stop waiting.
	_ = http.NewResponseController(h.to).SetWriteDeadline(time.Now().Add(Limit))
	h.to.WriteHeader(http.StatusProcessing)
	h.timer.Reset(beatEvery)
}

func (h *heart) stop() {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.to = nil
	h.timer.Stop()
}
