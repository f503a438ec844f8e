package intake

import (
	"bufio"
	"net"
	"sync"

	"golang.org/x/net/http2"
)

// meter sits between a gRPC server and one connection, and tells each call what
// arrives and leaves for it. gRPC's own hooks come too late and too early for that: it
// takes in a whole request before it shows any of it, and counts a reply as sent once it
// is queued.
type meter struct {
	net.Conn
	conn   *Conn
	reader *bufio.Reader
	// in belongs to the goroutine that reads, and out to the one that writes.
	in, out scanner

	mu    sync.Mutex
	calls map[uint32]*grpcCall // nil once closed
	// While a write is blocked, gRPC keeps what it has queued even for a call that the
	// caller has reset. Such calls end with the write.
	writing bool
	reset   []*grpcCall
}

// Meter returns what a server with the options of a [GRPC] must be given for a
// connection, once its handshake is over. reader reads from conn.
func Meter(conn net.Conn, reader *bufio.Reader) net.Conn {
	m := &meter{Conn: conn, conn: ConnAt(conn.LocalAddr()), reader: reader, calls: map[uint32]*grpcCall{}}
	m.in.preface = len(http2.ClientPreface)
	m.conn.claim()
	m.conn.meter = m
	return m
}

// add ties a call to the stream whose headers were read last. gRPC has no read buffer
// here, and announces a call before it reads on, so that stream is the call's.
func (m *meter) add(call *grpcCall) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.calls == nil {
		call.end()
		return
	}
	m.calls[m.in.frame.stream] = call
}

func (m *meter) Read(p []byte) (int, error) {
	n, err := m.reader.Read(p)
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.calls != nil {
		m.in.scan(p[:n], m.arrivedLocked)
	}
	return n, err
}

func (m *meter) arrivedLocked(p piece) {
	call := m.calls[p.stream]
	switch {
	case p.kind == http2.FrameHeaders, p.kind == http2.FrameContinuation:
		if p.last && p.flags.Has(http2.FlagHeadersEndHeaders) {
			m.conn.claim()
		} else {
			m.conn.holdUnclaimed(p.size)
		}
	case call == nil:
	case p.kind == http2.FrameData:
		call.arrived(p.content, p.last && p.endsStream())
	case p.kind == http2.FrameRSTStream && p.last:
		delete(m.calls, p.stream)
		if m.writing {
			m.reset = append(m.reset, call)
		} else {
			call.end()
		}
	}
}

func (m *meter) Write(p []byte) (int, error) {
	m.mu.Lock()
	m.writing = true
	m.mu.Unlock()
	n, err := m.Conn.Write(p)
	m.mu.Lock()
	defer m.mu.Unlock()
	m.writing = false
	m.endResetLocked()
	m.out.scan(p[:n], m.leftLocked)
	return n, err
}

func (m *meter) leftLocked(p piece) {
	call := m.calls[p.stream]
	switch {
	case call == nil:
	case p.last && (p.endsStream() || p.kind == http2.FrameRSTStream):
		delete(m.calls, p.stream)
		call.end()
	case p.kind == http2.FrameData:
		call.left(p.size)
	}
}

func (m *meter) endResetLocked() {
	for _, call := range m.reset {
		call.end()
	}
	m.reset = nil
}

func (m *meter) Close() error {
	m.mu.Lock()
	for _, call := range m.calls {
		call.end()
	}
	m.calls = nil
	m.endResetLocked()
	m.mu.Unlock()
	return m.Conn.Close()
}
