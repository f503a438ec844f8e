package auth

import (
	"context"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/peer"
)

const proofHeader = "slotd-cluster"

func (g *Guard) admitCall(ctx context.Context, method string) (context.Context, error) {
	header := func(name string) string { return append(metadata.ValueFromIncomingContext(ctx, name), "")[0] }
	c := caller{authorization: header("authorization"), proof: header(proofHeader)}
	if p, ok := peer.FromContext(ctx); ok {
		c.address = p.Addr.String()
		if info, ok := p.AuthInfo.(credentials.TLSInfo); ok {
			c.tls = &info.State
		}
	}
	who, refusal := g.admit(c, method)
	if refusal != nil {
		return nil, refusal
	}
	return who.into(ctx), nil
}

// ServerOptions make a gRPC server check every call.
func (g *Guard) ServerOptions() []grpc.ServerOption {
	options := []grpc.ServerOption{
		grpc.UnaryInterceptor(func(ctx context.Context, req any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
			ctx, err := g.admitCall(ctx, info.FullMethod)
			if err != nil {
				return nil, err
			}
			return handle(ctx, req)
		}),
		grpc.StreamInterceptor(func(server any, stream grpc.ServerStream, info *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
			if _, err := g.admitCall(stream.Context(), info.FullMethod); err != nil {
				return err
			}
			return handle(server, stream)
		}),
	}
	if g.TLS != nil {
		options = append(options, grpc.Creds(credentials.NewTLS(g.TLS.Server("h2"))))
	}
	return options
}

// DialOptions make a gRPC client one of the cluster's processes.
func (g *Guard) DialOptions() (options []grpc.DialOption) {
	if g.TLS != nil {
		options = append(options, grpc.WithTransportCredentials(g.TLS.Dialing()))
	}
	if len(g.proofs) > 0 {
		options = append(options, grpc.WithPerRPCCredentials(headers{proofHeader: g.proofs[0]}))
	}
	return options
}

// headers are sent with every call.
type headers map[string]string

func (h headers) GetRequestMetadata(context.Context, ...string) (map[string]string, error) {
	return h, nil
}
func (headers) RequireTransportSecurity() bool { return false }
