package process

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/intake"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/transport"
)

// Dial returns a client of another process of the cluster. Each call names that process,
// because etcd lists a dead one for some seconds, and its address may by then belong to
// a process of another cluster with the same secret, or with none.
func (p *Process) Dial(member store.Process) (*grpc.ClientConn, error) {
	return transport.NewClient(p.Network.Dial, member.Address, append(p.Guard.DialOptions(), grpc.WithPerRPCCredentials(addressee(member.Instance)))...)
}

// addressee is the instance that a connection's calls are for.
type addressee string

func (a addressee) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return map[string]string{transport.InstanceHeader: string(a)}, nil
}

func (addressee) RequireTransportSecurity() bool { return false }

// CheckInstance refuses a call that names another process than this one.
func (p *Process) CheckInstance(ctx context.Context) error {
	for _, meant := range metadata.ValueFromIncomingContext(ctx, transport.InstanceHeader) {
		if meant != p.Self.Instance {
			return status.Error(codes.FailedPrecondition, "another process has this address now")
		}
	}
	return nil
}

// authenticate checks the instance last, so that a stranger cannot test guesses at it.
func (p *Process) authenticate(ctx context.Context, method string) (context.Context, intake.Identity, error) {
	admitted, caller, err := p.Guard.Authenticate(ctx, method)
	if err == nil && caller.Class == intake.Member {
		err = p.CheckInstance(ctx)
	}
	return admitted, caller, err
}
