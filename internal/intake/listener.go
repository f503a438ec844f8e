package intake

import (
	"container/list"
	"net"
	"sync"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/wake"
)

const (
	// grace is how long a full listener leaves a connection to send its request, or
	// to take its reply.
	grace = 100 * time.Millisecond
	// A connection that has been refused a place so often in a row gets no grace. Its
	// caller may be trying again without a pause, and so never let the grace pass.
	maxRefusals = 3
)

// Listen returns a listener that keeps at most so many connections. It calls closed
// for each that it closes because of a limit.
func (in *Intake) Listen(l net.Listener, most int, closed func()) net.Listener {
	return &listener{
		Listener: l, intake: in, most: most, closed: closed, changed: wake.NewSignal(),
		long: newRoom(most*3/4, 128<<20), brief: newRoom(max(most/8, 1), 16<<20),
	}
}

type listener struct {
	net.Listener
	intake *Intake
	most   int
	closed func()
	// Waiters fill at most these two rooms, which leaves an eighth of the connections.
	long, brief *room
	// changed is raised when a connection closes.
	changed wake.Signal

	mu   sync.Mutex
	open int
	// spare has the connections on which no call is being worked on, oldest first.
	spare list.List
	// jammed is true from a refusal until there is room again. It keeps a flood from
	// costing a grace for each connection.
	jammed bool
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		socket, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		conn := &Conn{Conn: socket, listener: l}
		conn.local = &localAddress{socket.LocalAddr(), conn}
		conn.counting.Store(true)
		if l.add(conn) {
			return conn, nil
		}
		conn.shed()
	}
}

// add reports false if calls are being worked on over all connections.
func (l *listener) add(conn *Conn) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	for began := time.Now(); l.open >= l.most; {
		victim := l.victimLocked()
		switch {
		case victim != nil:
			l.removeLocked(victim)
			victim.shed()
		case (l.jammed && l.spare.Len() == 0) || time.Since(began) > 2*grace:
			l.jammed = true
			return false
		default:
			l.awaitChangeLocked()
		}
	}
	l.jammed = false
	l.open++
	conn.spareLocked()
	return true
}

// victimLocked returns the oldest spare connection that has no grace left, or nil.
func (l *listener) victimLocked() *Conn {
	now := time.Now()
	for e := l.spare.Front(); e != nil; e = e.Next() {
		conn, _ := e.Value.(*Conn)
		if now.Sub(conn.spareSince) >= grace || conn.refusals.Load() >= maxRefusals {
			return conn
		}
	}
	return nil
}

func (l *listener) awaitChangeLocked() {
	l.mu.Unlock()
	defer l.mu.Lock()
	select {
	case <-l.changed:
	case <-time.After(grace / 10):
	}
}

func (l *listener) removeLocked(conn *Conn) {
	if conn.removed {
		return
	}
	conn.removed = true
	conn.unspareLocked()
	l.open--
	l.changed.Raise()
}

// crowded reports whether the connections that waiters leave are running out.
func (l *listener) crowded() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.open > l.most*7/8
}

// Conn is a connection that a listener of this package has accepted.
type Conn struct {
	net.Conn
	listener *listener
	local    *localAddress
	shedding sync.Once
	// While counting is true, what is read belongs to no call yet: it is a handshake,
	// or headers. unclaimed is what has been charged for that.
	counting  atomic.Bool
	unclaimed atomic.Int64
	// refusals counts the calls in a row that got no place to wait.
	refusals atomic.Int64
	// used says that an HTTP connection has carried a request.
	used bool
	// meter is set by the handshake of a gRPC connection.
	meter *meter

	// These are guarded by listener.mu.
	working    int
	removed    bool
	spare      *list.Element
	spareSince time.Time
}

// localAddress lets a connection be found through TLS, net/http and gRPC, which all
// pass its address on.
type localAddress struct {
	net.Addr
	conn *Conn
}

// ConnAt returns the connection whose LocalAddr that is, or nil if it is not of this package.
func ConnAt(local net.Addr) *Conn {
	if address, ok := local.(*localAddress); ok {
		return address.conn
	}
	return nil
}

// LocalAddr returns an address for ConnAt.
func (c *Conn) LocalAddr() net.Addr { return c.local }

func (c *Conn) budget(class Class) *budget { return &c.listener.intake.budgets[class] }

// Read charges what belongs to no call yet.
func (c *Conn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	if c.counting.Load() {
		c.holdUnclaimed(n)
	}
	return n, err
}

func (c *Conn) holdUnclaimed(bytes int) {
	c.budget(Stranger).force(c, bytes)
	c.unclaimed.Add(int64(bytes))
}

// claim ends the charge for the bytes that belonged to no call.
func (c *Conn) claim() {
	c.counting.Store(false)
	c.budget(Stranger).give(c, int(c.unclaimed.Swap(0)))
}

// Close gives the connection's place back.
func (c *Conn) Close() error {
	// The socket is closed first, so that no read can add to the charge afterwards.
	err := c.Conn.Close()
	c.claim()
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	c.listener.removeLocked(c)
	return err
}

// shed closes only the socket, so it can be called under any lock. The server that
// reads the connection then fails, and calls Close.
func (c *Conn) shed() {
	c.shedding.Do(func() {
		c.listener.closed()
		_ = c.Conn.Close()
	})
}

// keep stops the listener from closing the connection to make room, until release.
func (c *Conn) keep() {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	c.working++
	c.unspareLocked()
}

func (c *Conn) release() {
	c.listener.mu.Lock()
	defer c.listener.mu.Unlock()
	c.working--
	if c.working == 0 && !c.removed {
		c.spareLocked()
	}
}

// renewGrace is for a connection that has begun a request.
func (c *Conn) renewGrace() {
	c.keep()
	c.release()
}

func (c *Conn) spareLocked() {
	c.spare = c.listener.spare.PushBack(c)
	c.spareSince = time.Now()
}

func (c *Conn) unspareLocked() {
	if c.spare != nil {
		c.listener.spare.Remove(c.spare)
		c.spare = nil
	}
}
