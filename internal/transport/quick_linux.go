package transport

import (
	"errors"
	"io"
	"net"
	"os"
	"syscall"
	"unsafe"

	"golang.org/x/sys/unix"
)

// quickConn reads and writes without telling Go's scheduler of a system call,
// which is safe because the socket never blocks. Telling it wakes its monitor
// thread, which then polls for a while: on a process that handles one small message
// at a time, that costs about as much as the message.
type quickConn struct {
	*net.TCPConn
	raw syscall.RawConn
}

func quicken(conn net.Conn) net.Conn {
	if tcp, ok := conn.(*net.TCPConn); ok {
		if raw, err := tcp.SyscallConn(); err == nil {
			return struct{ net.Conn }{quickConn{tcp, raw}} // Without the methods that would go around it.
		}
	}
	return conn
}

// try returns false if the socket is not ready.
func try(trap, fd uintptr, p []byte) (n int, errno syscall.Errno, ready bool) {
	for {
		done, _, errno := syscall.RawSyscall(trap, fd, uintptr(unsafe.Pointer(unsafe.SliceData(p))), uintptr(len(p)))
		if errno == 0 {
			return int(done), 0, true
		} else if errno != syscall.EINTR {
			return 0, errno, errno != syscall.EAGAIN
		}
	}
}

func (c quickConn) Read(p []byte) (n int, err error) {
	var errno syscall.Errno
	err = c.raw.Read(func(fd uintptr) (ready bool) {
		n, errno, ready = try(syscall.SYS_READ, fd, p)
		return ready
	})
	if err == nil && errno == 0 && n == 0 && len(p) > 0 {
		return 0, io.EOF
	}
	return n, c.failure("read", err, errno)
}

func (c quickConn) Write(p []byte) (n int, err error) {
	var errno syscall.Errno
	err = c.raw.Write(func(fd uintptr) (ready bool) {
		for ready, errno = true, 0; ready && errno == 0 && n < len(p); {
			var wrote int
			wrote, errno, ready = try(syscall.SYS_WRITE, fd, p[n:])
			n += wrote
		}
		return ready
	})
	return n, c.failure("write", err, errno)
}

func (c quickConn) failure(op string, err error, errno syscall.Errno) error {
	if err != nil || errno == 0 {
		return err
	}
	return &net.OpError{Op: op, Net: "tcp", Source: c.LocalAddr(), Addr: c.RemoteAddr(), Err: os.NewSyscallError(op, errno)}
}

// boundRetransmits drops a connection whose packets go unacknowledged, in time for a
// renewal to get through on a new one. gRPC would, but not through a quickConn.
func boundRetransmits(_, _ string, conn syscall.RawConn) (err error) {
	control := conn.Control(func(fd uintptr) {
		err = unix.SetsockoptInt(int(fd), unix.IPPROTO_TCP, unix.TCP_USER_TIMEOUT, int(pingTimeout.Milliseconds()))
	})
	return errors.Join(control, err)
}
