package client

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/silence"
	"github.com/slotd/slotd/internal/tracing"
)

// grpcConn carries all calls, and the probes, over one link.
type grpcConn struct {
	target  string
	options []grpc.DialOption
	token   string
	life    context.Context //nolint:containedctx // It is the connection's own life.
	end     context.CancelFunc

	mu   sync.Mutex
	link *link // nil until a call needs one
}

// link is a connection on which a leader has answered, or the attempt to get one.
type link struct {
	// conn or err is set once ready is closed.
	ready chan struct{}
	conn  *grpc.ClientConn
	err   error
	// dropped says that conn was closed for being silent.
	dropped atomic.Bool
}

func newGRPCConn(target *url.URL, creds *credentials) (conn, error) {
	reconnect, security := backoff.DefaultConfig, insecure.NewCredentials()
	reconnect.BaseDelay = 50 * time.Millisecond
	reconnect.MaxDelay = time.Second
	if target.Scheme == "grpcs" {
		security = creds.tls.Dialing()
	}
	c := &grpcConn{target: target.Host, token: creds.token, options: []grpc.DialOption{
		grpc.WithTransportCredentials(security),
		// The timeout is the longer, so that a frozen leader is reported as silent.
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: 2 * silence.Limit}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: silence.Limit}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReplyBytes)),
	}}
	unused, err := grpc.NewClient(c.target, c.options...)
	if err != nil {
		return nil, fmt.Errorf("the server %s is not allowed: %w", target, err)
	}
	c.life, c.end = context.WithCancel(context.Background())
	return c, unused.Close()
}

func (c *grpcConn) current() *link {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link == nil {
		c.link = &link{ready: make(chan struct{})}
		go c.connect(c.link)
	}
	return c.link
}

func (c *grpcConn) connect(l *link) {
	conn, err := silence.Connect(c.life, c.open, func(conn *grpc.ClientConn) { _ = conn.Close() })
	c.mu.Lock()
	defer c.mu.Unlock()
	defer close(l.ready)
	if err == nil && c.life.Err() != nil {
		_ = conn.Close()
		err = errors.New("the client is closed")
	}
	if err != nil {
		l.err = err
		c.link = nil
		return
	}
	l.conn = conn
}

func (c *grpcConn) open(ctx context.Context) (*grpc.ClientConn, error) {
	conn, err := grpc.NewClient(c.target, c.options...)
	if err != nil {
		return nil, err
	}
	if err := silence.Probe(ctx, conn); err != nil {
		_ = conn.Close()
		return nil, errors.New(status.Convert(err).Message())
	}
	return conn, nil
}

func (l *link) await(ctx context.Context) error {
	select {
	case <-l.ready:
		return l.err
	case <-ctx.Done():
		return context.Cause(ctx)
	}
}

func (c *grpcConn) invoke(ctx context.Context, _ *silence.Call, method string, req, reply proto.Message) error {
	l := c.current()
	if err := l.await(ctx); err != nil {
		return notSentError{err}
	}
	if c.token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+c.token)
	}
	var reached peer.Peer
	err := l.conn.Invoke(tracing.ToGRPC(ctx), method, req, reply, grpc.Peer(&reached))
	switch {
	case err == nil:
		return nil
	case l.dropped.Load():
		return silence.ErrSilent
	case reached.Addr == nil:
		return notSentError{errors.New(status.Convert(err).Message())}
	}
	return err
}

func (c *grpcConn) probe(ctx context.Context) error {
	l := c.current()
	if err := l.await(ctx); err != nil {
		return err
	}
	return silence.Probe(ctx, l.conn)
}

func (c *grpcConn) drop() {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != nil && c.link.conn != nil {
		c.link.dropped.Store(true)
		_ = c.link.conn.Close()
		c.link = nil
	}
}

func (c *grpcConn) close() {
	c.end()
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.link != nil && c.link.conn != nil {
		_ = c.link.conn.Close()
	}
}
