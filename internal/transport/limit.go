package transport

import (
	"net"
	"sync"
	"sync/atomic"
)

// Limit returns a listener that keeps at most so many connections, and closes
// further ones at once. netutil's would leave them waiting without an answer.
func Limit(l net.Listener, most int, refused func()) net.Listener {
	return &limitedListener{Listener: l, most: int64(most), refused: refused}
}

type limitedListener struct {
	net.Listener
	most    int64
	open    atomic.Int64
	refused func()
}

func (l *limitedListener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.open.Add(1) <= l.most {
			return &countedConn{quicken(conn), sync.OnceFunc(func() { l.open.Add(-1) })}, nil
		}
		l.open.Add(-1)
		l.refused()
		_ = conn.Close()
	}
}

type countedConn struct {
	net.Conn
	closed func()
}

func (c *countedConn) Close() error {
	c.closed()
	return c.Conn.Close()
}
