package client

import (
	"bufio"
	"context"
	"crypto/tls"
	"errors"
	"io"
	"net"
	"net/http"
	"net/url"
	"time"

	"github.com/slotd/slotd/internal/certs"
	"github.com/slotd/slotd/internal/silence"
)

// maxGreetingBytes bounds the answer to a greeting.
const maxGreetingBytes = 64 << 10

// httpDialer makes connections on which a server has just answered. A call to a frozen
// leader is then known not to have been sent.
type httpDialer struct {
	greeting *url.URL
	// tls is nil without it.
	tls *certs.Source
}

// beatingConn is a connection whose server has promised heartbeats.
type beatingConn struct{ net.Conn }

func (d httpDialer) dial(ctx context.Context, _, address string) (net.Conn, error) {
	return silence.Connect(ctx,
		func(ctx context.Context) (net.Conn, error) { return d.dialAndGreet(ctx, address) },
		func(conn net.Conn) { _ = conn.Close() })
}

func (d httpDialer) dialAndGreet(ctx context.Context, address string) (net.Conn, error) {
	conn, err := d.open(ctx, address)
	if err != nil {
		return nil, err
	}
	keep := context.AfterFunc(ctx, func() { _ = conn.Close() })
	beats, reusable, err := d.greet(conn)
	if !keep() {
		return nil, context.Cause(ctx)
	}
	switch {
	case err != nil:
		_ = conn.Close()
		return nil, err
	case !reusable:
		_ = conn.Close()
		return d.open(ctx, address)
	case beats:
		return beatingConn{conn}, nil
	}
	return conn, nil
}

func (d httpDialer) open(ctx context.Context, address string) (net.Conn, error) {
	dialer := &net.Dialer{KeepAliveConfig: net.KeepAliveConfig{Enable: true, Idle: 5 * time.Second, Interval: time.Second, Count: 5}}
	if d.tls == nil {
		return dialer.DialContext(ctx, "tcp", address)
	}
	return (&tls.Dialer{NetDialer: dialer, Config: d.tls.Client(address)}).DialContext(ctx, "tcp", address)
}

// greet is content with any answer, since it asks only whether the server is alive.
func (d httpDialer) greet(conn net.Conn) (beats, reusable bool, _ error) {
	req := &http.Request{Method: http.MethodGet, URL: d.greeting, Header: http.Header{silence.Header: {"1"}}}
	// A server that refuses the connection may say why before it closes, so a failed
	// write is no reason not to read.
	sendErr := req.Write(conn)
	reader := bufio.NewReader(io.LimitReader(conn, maxGreetingBytes))
	for {
		reply, err := http.ReadResponse(reader, req)
		if errors.Is(err, io.ErrUnexpectedEOF) {
			return false, false, errors.New("it has closed the connection without an answer")
		} else if err != nil {
			return false, false, err
		}
		_, err = io.Copy(io.Discard, reply.Body)
		_ = reply.Body.Close()
		if reply.StatusCode >= http.StatusOK {
			return beats, sendErr == nil && err == nil && !reply.Close, nil
		}
		beats = beats || reply.StatusCode == http.StatusProcessing
	}
}
