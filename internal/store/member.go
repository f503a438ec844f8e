package store

import (
	"context"
	"errors"
	"math"
	"strings"
	"time"

	pb "go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/keepalive"
	"google.golang.org/grpc/metadata"

	"github.com/slotd/slotd/internal/certs"
	"github.com/slotd/slotd/internal/transport"
)

const (
	// silentAfter is how long a member gets for a question that needs no disk and
	// no other member.
	silentAfter = 500 * time.Millisecond
	windowBytes = 4 << 20
)

var errSilent = errors.New("it takes connections but does not answer")

// member is a connection to one of etcd's endpoints. It is dialled when first used.
type member struct {
	address string
	conn    *grpc.ClientConn
	kv      pb.KVClient
	leases  pb.LeaseClient

	// loginTurn is held during a login, and guards the fields below. It is the
	// member's, so that a login at a silent one holds up none at another.
	loginTurn chan struct{}
	refusal   error
	refusedAt time.Time
}

func newMember(address string, secure *certs.Source) (*member, error) {
	credentials := insecure.NewCredentials()
	if secure != nil {
		credentials = secure.Dialing()
	}
	conn, err := grpc.NewClient("passthrough:///"+address,
		grpc.WithTransportCredentials(credentials), grpc.WithNoProxy(), transport.Reconnect,
		grpc.WithKeepaliveParams(keepalive.ClientParameters{Time: 10 * time.Second, Timeout: 3 * time.Second}),
		grpc.WithStaticStreamWindowSize(windowBytes), grpc.WithStaticConnWindowSize(windowBytes),
		grpc.WithDefaultCallOptions(grpc.MaxCallRecvMsgSize(math.MaxInt32)), // Pages bound a reply.
	)
	if err != nil {
		return nil, err
	}
	return &member{address: address, conn: conn, kv: pb.NewKVClient(conn), leases: pb.NewLeaseClient(conn), loginTurn: make(chan struct{}, 1)}, nil
}

// withHeaders adds the token, if any. It also has a member without a leader refuse
// the call before doing anything, where it would otherwise sit on it.
func withHeaders(ctx context.Context, token string) context.Context {
	headers := metadata.MD{rpctypes.MetadataRequireLeaderKey: {rpctypes.MetadataHasLeader}}
	if token != "" {
		headers[rpctypes.TokenFieldNameGRPC] = []string{token}
	}
	return metadata.NewOutgoingContext(ctx, headers)
}

// ping returns nil if the member runs and has a leader. The answer comes from its
// memory, so a slow disk does not delay it. A refusal for want of a login will do.
func (m *member) ping(ctx context.Context) error {
	ctx, cancel := context.WithTimeout(withHeaders(ctx, ""), silentAfter)
	defer cancel()
	_, err := pb.NewClusterClient(m.conn).MemberList(ctx, &pb.MemberListRequest{})
	err = translate(err)
	switch {
	case err == nil || isFinal(err):
		return nil
	case expired(ctx):
		return errSilent
	}
	return err
}

// expired reports whether ctx has ended or is about to. etcd knows a call's
// deadline, and its error can arrive before the timer here has fired.
func expired(ctx context.Context) bool {
	deadline, set := ctx.Deadline()
	return ctx.Err() != nil || (set && time.Until(deadline) <= 0)
}

// translate turns gRPC's errors into those of rpctypes, where there is one.
func translate(err error) error {
	if err != nil && strings.HasSuffix(err.Error(), "auth: revision in header is old") { // So says an early 3.4.
		return rpctypes.ErrAuthOldRevision
	}
	return rpctypes.Error(err)
}

// isFinal reports whether err is etcd's verdict on a request, which neither
// another member nor a moment's wait would change.
func isFinal(err error) bool {
	verdict, ok := errors.AsType[rpctypes.EtcdError](err)
	if !ok || isTurnedAway(err) {
		return false
	}
	return verdict.Code() != codes.Unavailable && verdict.Code() != codes.Canceled && verdict.Code() != codes.DeadlineExceeded
}

// isTurnedAway reports whether a member declined a request before it did anything.
func isTurnedAway(err error) bool {
	return errors.Is(err, rpctypes.ErrNoLeader) || errors.Is(err, rpctypes.ErrTooManyRequests) ||
		errors.Is(err, rpctypes.Error(rpctypes.ErrGRPCNotSupportedForLearner))
}
