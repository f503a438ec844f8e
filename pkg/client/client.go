// Package client is a small Go client of a slotd leader, over HTTP or gRPC.
//
// [Client.Admit] returns a ticket that is renewed in the background and whose
// context ends if its slots are lost. [Client.API] gives the plain calls.
//
// The package imports neither etcd nor memberlist.
package client

import (
	"context"
	"fmt"
	"net/url"
	"strings"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/slotd/slotd/internal/apierr"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// DefaultServer is where `slotd dev` and `slotd leader` listen unless told otherwise.
const DefaultServer = "http://127.0.0.1:7070"

// maxReplyBytes is room for a full page of tickets with many nodes.
const maxReplyBytes = 64 << 20

// Query describes a query to Admit.
type Query = apiv1.Query

// Client talks to one leader, or to a load balancer in front of several. It is
// safe for concurrent use.
type Client struct {
	conn  grpc.ClientConnInterface
	close func()
}

// New returns a client of the leader at http://HOST:PORT, or at grpc://HOST:PORT
// for its gRPC address. A bare HOST:PORT is HTTP. It connects on first use.
func New(server string) (*Client, error) {
	withScheme := server
	if !strings.Contains(server, "://") {
		withScheme = "http://" + server
	}
	target, err := url.Parse(withScheme)
	switch {
	case err != nil || target.Host == "":
	case target.Scheme == "http" || target.Scheme == "https":
		conn := newHTTPConn(target)
		return &Client{conn, conn.client.CloseIdleConnections}, nil
	case target.Scheme == "grpc":
		return dialGRPC(target.Host)
	}
	return nil, fmt.Errorf("the server %q is not allowed: use http://HOST:PORT or grpc://HOST:PORT", server)
}

func dialGRPC(address string) (*Client, error) {
	reconnect := backoff.DefaultConfig
	reconnect.BaseDelay, reconnect.MaxDelay = 50*time.Millisecond, time.Second
	conn, err := grpc.NewClient(address,
		grpc.WithTransportCredentials(insecure.NewCredentials()),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: connectWait}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: connectWait}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReplyBytes)),
		grpc.WithUnaryInterceptor(func(ctx context.Context, method string, req, reply any, conn *grpc.ClientConn,
			invoke grpc.UnaryInvoker, options ...grpc.CallOption,
		) error {
			return callError(ctx, address, invoke(ctx, method, req, reply, conn, options...))
		}))
	if err != nil {
		return nil, fmt.Errorf("the server %q is not allowed: %w", address, err)
	}
	return &Client{conn, func() { _ = conn.Close() }}, nil
}

// callError gives both transports the same errors.
func callError(ctx context.Context, server string, err error) error {
	switch {
	case err == nil:
		return nil
	case ctx.Err() != nil && apiv1.AsError(err) == nil:
		return context.Cause(ctx)
	default:
		return apierr.FromCall("the leader at "+server, err)
	}
}

// API returns the calls of the Leader service. An error is an *apiv1.Error, or
// the cause of the call's context if that ended first.
func (c *Client) API() apiv1.LeaderClient { return apiv1.NewLeaderClient(c.conn) }

// Policies returns the calls that read and change the policy. Errors are as for API.
func (c *Client) Policies() apiv1.PoliciesClient { return apiv1.NewPoliciesClient(c.conn) }

// Close drops the connections. Release all tickets first.
func (c *Client) Close() { c.close() }
