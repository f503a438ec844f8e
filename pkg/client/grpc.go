package client

import (
	"context"
	"errors"
	"fmt"
	"net/url"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/tracing"
)

type grpcConn struct {
	*grpc.ClientConn
	token string
}

func newGRPCConn(target *url.URL, creds *credentials) (conn, error) {
	reconnect, security := backoff.DefaultConfig, insecure.NewCredentials()
	reconnect.BaseDelay, reconnect.MaxDelay = 50*time.Millisecond, time.Second
	if target.Scheme == "grpcs" {
		security = creds.tls.Dialing()
	}
	c, err := grpc.NewClient(target.Host, grpc.WithTransportCredentials(security),
		grpc.WithConnectParams(grpc.ConnectParams{Backoff: reconnect, MinConnectTimeout: connectWait}),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: connectWait}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxReplyBytes)))
	if err != nil {
		return nil, fmt.Errorf("the server %s is not allowed: %w", target, err)
	}
	return grpcConn{c, creds.token}, nil
}

func (c grpcConn) invoke(ctx context.Context, method string, req, reply proto.Message) error {
	if c.token != "" {
		ctx = metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+c.token)
	}
	var reached peer.Peer
	err := c.Invoke(tracing.ToGRPC(ctx), method, req, reply, grpc.Peer(&reached))
	if err != nil && reached.Addr == nil {
		return notSentError{errors.New(status.Convert(err).Message())}
	}
	return err
}

func (c grpcConn) close() { _ = c.Close() }
