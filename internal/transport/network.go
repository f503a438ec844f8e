package transport

import (
	"context"
	"fmt"
	"net"
	"strconv"
	"sync"
	"syscall"

	"google.golang.org/grpc/test/bufconn"
)

// Network makes connections.
type Network interface {
	Listen(ctx context.Context, address string) (net.Listener, error)
	// Dial fails with syscall.ECONNREFUSED if nothing listens at address.
	Dial(ctx context.Context, address string) (net.Conn, error)
}

// TCP is the real network.
type TCP struct{}

// Listen implements Network.
func (TCP) Listen(ctx context.Context, address string) (net.Listener, error) {
	return new(net.ListenConfig).Listen(ctx, "tcp", address)
}

// Dial implements Network.
func (TCP) Dial(ctx context.Context, address string) (net.Conn, error) {
	conn, err := (&net.Dialer{Control: boundRetransmits}).DialContext(ctx, "tcp", address)
	return quicken(conn), err
}

// Quicken makes a listener's connections as cheap to use as those that TCP dials.
func Quicken(l net.Listener) net.Listener { return quickListener{l} }

type quickListener struct{ net.Listener }

func (l quickListener) Accept() (net.Conn, error) {
	conn, err := l.Listener.Accept()
	return quicken(conn), err
}

// Memory is a network inside one process. The zero value is ready for use.
type Memory struct {
	mu        sync.Mutex
	listeners map[string]*memoryListener
}

type memoryListener struct {
	*bufconn.Listener
	address memoryAddress
}

func (l *memoryListener) Addr() net.Addr { return l.address }

type memoryAddress string

func (memoryAddress) Network() string  { return "memory" }
func (a memoryAddress) String() string { return string(a) }

// Listen implements Network. It ignores address and picks a new one.
func (m *Memory) Listen(context.Context, string) (net.Listener, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.listeners == nil {
		m.listeners = map[string]*memoryListener{}
	}
	address := "localhost:" + strconv.Itoa(len(m.listeners)+1)
	m.listeners[address] = &memoryListener{bufconn.Listen(64 << 10), memoryAddress(address)}
	return m.listeners[address], nil
}

// Dial implements Network.
func (m *Memory) Dial(ctx context.Context, address string) (net.Conn, error) {
	m.mu.Lock()
	l := m.listeners[address]
	m.mu.Unlock()
	if l != nil {
		if conn, err := l.DialContext(ctx); err == nil || ctx.Err() != nil {
			return conn, err
		}
	}
	return nil, fmt.Errorf("dial %s: %w", address, syscall.ECONNREFUSED)
}
