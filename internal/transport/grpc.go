package transport

import (
	"context"
	"net"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"

	"github.com/slotd/slotd/internal/intake"
)

const (
	// maxMessageBytes bounds a message between slotd's processes.
	maxMessageBytes       = intake.MaxMemberMessageBytes
	maxCallsPerConnection = 100_000
	connectWait           = 3 * time.Second
	// windowBytes is fixed, which also turns off gRPC's bandwidth probes: on a
	// stream of small batches they would double the number of packets. Package intake
	// needs it to hold the API's largest request.
	windowBytes = 4 << 20
	// A peer that stops answering pings is dropped after their sum. The first is
	// the least that gRPC allows a client.
	pingAfter, pingTimeout = 10 * time.Second, 5 * time.Second
	// MaxSilence is that sum.
	MaxSilence = pingAfter + pingTimeout
)

// Reconnect retries a lost connection at least once a second. gRPC's own limit
// of two minutes would outlast every lease.
var Reconnect = grpc.WithConnectParams(grpc.ConnectParams{
	Backoff:           backoff.Config{BaseDelay: 50 * time.Millisecond, Multiplier: 1.6, Jitter: 0.2, MaxDelay: time.Second},
	MinConnectTimeout: connectWait,
})

// NewServer returns a gRPC server with slotd's settings and limits.
func NewServer(direct *DirectServer, authenticate intake.Authenticate) *intake.GRPC {
	return intake.NewGRPC(authenticate, grpc.Creds(direct),
		grpc.MaxConcurrentStreams(maxCallsPerConnection), grpc.MaxHeaderListSize(64<<10),
		grpc.StaticStreamWindowSize(windowBytes), grpc.StaticConnWindowSize(windowBytes),
		grpc.KeepaliveParams(keepalive.ServerParameters{Time: pingAfter, Timeout: pingTimeout}),
		grpc.KeepaliveEnforcementPolicy(keepalive.EnforcementPolicy{MinTime: pingAfter / 2, PermitWithoutStream: true}),
		grpc.ConnectionTimeout(pingTimeout),
		grpc.WaitForHandlers(true),
	)
}

// Dial is the method of a Network.
type Dial func(ctx context.Context, address string) (net.Conn, error)

// NewClient returns a gRPC client that connects through dial when first used.
func NewClient(dial Dial, address string, options ...grpc.DialOption) (*grpc.ClientConn, error) {
	return grpc.NewClient("passthrough:///"+address, append([]grpc.DialOption{
		grpc.WithContextDialer(dial), grpc.WithTransportCredentials(insecure.NewCredentials()), Reconnect,
		grpc.WithStaticStreamWindowSize(windowBytes), grpc.WithStaticConnWindowSize(windowBytes),
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: pingAfter, Timeout: pingTimeout}),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(maxMessageBytes)),
	}, options...)...)
}

// InstanceHeader is the gRPC header in which a leader names the agent process
// that it means, so that it does not mistake a newcomer at the same address.
const InstanceHeader = "slotd-instance"
