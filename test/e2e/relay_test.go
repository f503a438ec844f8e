package e2e

import (
	"bytes"
	"net"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
)

// relay passes TCP connections on to one of the test's servers, and can break them.
type relay struct {
	address string
	// down closes new connections at once.
	down atomic.Bool
	// mute, if set, is a text. The next request that has it gets through, and its
	// connection then carries nothing back.
	mute atomic.Pointer[string]

	mu   sync.Mutex
	open []net.Conn
}

func newRelay(t testing.TB, target string) *relay {
	t.Helper()
	l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", transport.FreeLoopback)
	testkit.OK(t, err)
	r := &relay{address: l.Addr().String()}
	t.Cleanup(func() { _ = l.Close(); r.cut() })
	go func() {
		for near, err := l.Accept(); err == nil; near, err = l.Accept() {
			if far, err := new(net.Dialer).DialContext(t.Context(), "tcp", target); err == nil {
				r.join(near, far)
			} else {
				_ = near.Close()
			}
		}
	}()
	return r
}

func (r *relay) join(near, far net.Conn) {
	r.mu.Lock()
	r.open = append(r.open, near, far)
	r.mu.Unlock()
	var muted atomic.Bool
	pipe := func(from, to net.Conn, pass func([]byte) bool) {
		defer to.Close()
		buffer := make([]byte, 64<<10)
		for n, err := from.Read(buffer); err == nil && !r.down.Load(); n, err = from.Read(buffer) {
			if pass(buffer[:n]) {
				_, _ = to.Write(buffer[:n]) // The other direction sees a failure too.
			}
		}
	}
	go pipe(far, near, func([]byte) bool { return !muted.Load() })
	go pipe(near, far, func(request []byte) bool {
		if text := r.mute.Load(); text != nil && bytes.Contains(request, []byte(*text)) && r.mute.CompareAndSwap(text, nil) {
			muted.Store(true)
		}
		return true
	})
}

// cut closes the connections that are open.
func (r *relay) cut() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, conn := range r.open {
		_ = conn.Close()
	}
	r.open = nil
}
