package auth

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"

	"github.com/slotd/slotd/internal/intake"
)

const proofHeader = "slotd-cluster"

// AdmitCall checks the caller of a gRPC method, and adds it to the context.
func (g *Guard) AdmitCall(ctx context.Context, method string) (context.Context, error) {
	header := func(name string) string { return append(metadata.ValueFromIncomingContext(ctx, name), "")[0] }
	c := caller{authorization: header("authorization"), proof: header(proofHeader)}
	if p, ok := peer.FromContext(ctx); ok {
		c.address = p.Addr.String()
		if info, ok := p.AuthInfo.(credentials.TLSInfo); ok {
			c.tls = &info.State
		}
	}
	who, refusal := g.admit(c, method)
	if g.OnMemberCall != nil && forMembers(method) {
		g.OnMemberCall(ctx, refusal == nil)
	}
	if refusal != nil {
		return nil, refusal
	}
	return who.into(ctx), nil
}

// Authenticate is AdmitCall for a gRPC server.
func (g *Guard) Authenticate(ctx context.Context, method string) (context.Context, intake.Identity, error) {
	admitted, err := g.AdmitCall(ctx, method)
	if err != nil {
		return nil, intake.Identity{}, err
	}
	who := From(admitted)
	caller := intake.Identity{Class: intake.Caller, Owner: who.Waiter(who.Org, who.User)}
	if open(method) {
		caller.Class = intake.Stranger
	} else if forMembers(method) {
		caller.Class = intake.Member
	}
	return admitted, caller, nil
}

// Serving returns the credentials of a gRPC server.
func (g *Guard) Serving() credentials.TransportCredentials {
	if g.TLS == nil {
		return insecure.NewCredentials()
	}
	return credentials.NewTLS(g.TLS.Server("h2"))
}

// Dialing returns the credentials of a gRPC client.
func (g *Guard) Dialing() credentials.TransportCredentials {
	if g.TLS == nil {
		return insecure.NewCredentials()
	}
	return g.TLS.Dialing()
}

// Proof returns the metadata by which a caller shows that it is of the cluster.
func (g *Guard) Proof() map[string]string {
	if len(g.proofs) == 0 {
		return nil
	}
	return map[string]string{proofHeader: g.proofs[0]}
}

// DialOptions make a gRPC client one of the cluster's processes.
func (g *Guard) DialOptions() []grpc.DialOption {
	return []grpc.DialOption{grpc.WithTransportCredentials(g.Dialing()), grpc.WithPerRPCCredentials(headers(g.Proof()))}
}

// headers are sent with every call.
type headers map[string]string

func (h headers) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return h, nil
}
func (headers) RequireTransportSecurity() bool { return false }
