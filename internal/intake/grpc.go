package intake

import (
	"bytes"
	"compress/gzip"
	"context"
	"io"
	"slices"
	"sync"

	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/peer"
	"google.golang.org/grpc/status"
	"google.golang.org/grpc/tap"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Identity is what the limits need to know of a caller.
type Identity struct {
	Class Class
	Owner Owner
}

// Authenticate decides on a call by its headers alone. It returns the context for the
// handler, and must not block.
type Authenticate func(ctx context.Context, method string) (context.Context, Identity, error)

// GRPC is a gRPC server that authenticates each call before it reads its request, and
// holds it to the limits. Its listener must come from Listen, and its credentials must
// pass each connection through Meter.
type GRPC struct {
	*grpc.Server
	authenticate Authenticate
	// methods is first called once the server serves, when all are registered.
	methods func() map[string]grpc.MethodInfo
	// answering has the methods whose handlers wait for the decision on their request.
	answering map[string]bool
}

// NewGRPC returns a server with the options, and with those that the limits need.
func NewGRPC(authenticate Authenticate, options ...grpc.ServerOption) *GRPC {
	g := &GRPC{authenticate: authenticate, answering: map[string]bool{}}
	g.methods = sync.OnceValue(g.listMethods)
	g.Server = grpc.NewServer(append(options,
		grpc.InTapHandle(g.open), grpc.UnaryInterceptor(serveUnary), grpc.StreamInterceptor(serveStream),
		grpc.ReadBufferSize(0), grpc.MaxRecvMsgSize(MaxMemberMessageBytes),
		grpc.RPCDecompressor(boundedGzip{}), //nolint:staticcheck // Its successor is shared by the whole program.
	)...)
	return g
}

func (g *GRPC) listMethods() map[string]grpc.MethodInfo {
	methods := map[string]grpc.MethodInfo{}
	for service, info := range g.GetServiceInfo() {
		for _, method := range info.Methods {
			methods["/"+service+"/"+method.Name] = method
		}
	}
	return methods
}

// RegisterService makes the service's unary methods answer a request that is too large or
// too slow with an API error. Those registered on the embedded server can only cancel it.
func (g *GRPC) RegisterService(service *grpc.ServiceDesc, impl any) {
	wrapped := *service
	wrapped.Methods = slices.Clone(service.Methods)
	for i, method := range service.Methods {
		g.answering["/"+service.ServiceName+"/"+method.MethodName] = true
		wrapped.Methods[i].Handler = onceDecided(method.Handler)
	}
	g.Server.RegisterService(&wrapped, impl)
}

// onceDecided lets gRPC read a request only when all of it is there. That needs a
// window of at least the largest request.
func onceDecided(handle grpc.MethodHandler) grpc.MethodHandler {
	return func(impl any, ctx context.Context, decode func(any) error, interceptor grpc.UnaryServerInterceptor) (any, error) {
		call := grpcCallOf(ctx)
		select {
		case <-call.decided:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
		if refusal := call.whyRefused(); refusal != nil {
			return nil, refusal
		}
		return handle(impl, ctx, decode, interceptor)
	}
}

type grpcCallKey struct{}

func grpcCallOf(ctx context.Context) *grpcCall {
	call, _ := ctx.Value(grpcCallKey{}).(*grpcCall)
	return call
}

// open runs when a call's headers have arrived. gRPC drops the body of one that it refuses.
func (g *GRPC) open(ctx context.Context, info *tap.Info) (context.Context, error) {
	name := info.FullMethodName
	method, known := g.methods()[name]
	if !known {
		return ctx, status.Errorf(codes.Unimplemented, "unknown method %q", text.Clip(name))
	}
	admitted, caller, err := g.authenticate(ctx, name)
	if err != nil {
		return ctx, err
	}
	from, _ := peer.FromContext(ctx)
	call := &grpcCall{
		Call: Call{conn: ConnAt(from.LocalAddr), class: caller.Class}, caller: caller,
		streams: method.IsClientStream, replyStreams: method.IsServerStream, limit: maxRequest(name, caller.Class, method.IsClientStream),
	}
	if refusal := call.take(callBytes + headerBytes(info.Header)); refusal != nil {
		return ctx, refusal
	}
	if g.answering[name] {
		call.decided = make(chan struct{})
	} else {
		admitted, call.cancel = context.WithCancelCause(admitted)
	}
	call.start()
	if caller.Class != Stranger {
		call.conn.renewGrace()
	}
	call.conn.meter.add(call)
	return context.WithValue(context.WithValue(admitted, callKey{}, &call.Call), grpcCallKey{}, call), nil
}

func sizeOf(message any) int {
	m, _ := message.(proto.Message)
	return proto.Size(m)
}

func serveUnary(ctx context.Context, request any, info *grpc.UnaryServerInfo, handle grpc.UnaryHandler) (any, error) {
	call := grpcCallOf(ctx)
	if refusal := call.check(request); refusal != nil {
		return nil, refusal
	}
	if call.caller.Class == Member {
		call.giveAll() // It may be a waiter, which the leader that passed it on has given a place.
	}
	if call.caller.Class != Stranger { // Or anyone could keep all connections by probing on them.
		done, refusal := call.Begin(ctx, info.FullMethod)
		if refusal != nil {
			return nil, refusal
		}
		defer done()
	}
	reply, err := handle(ctx, request)
	if err != nil {
		call.queued(0)
		return nil, err
	}
	size := sizeOf(reply)
	if size <= smallBytes {
		call.force(size) // It may tell of a ticket, which a refusal would leave unreleased.
	} else if refusal := call.take(size); refusal != nil {
		return nil, refusal
	}
	call.queued(size)
	return reply, nil
}

func serveStream(impl any, stream grpc.ServerStream, _ *grpc.StreamServerInfo, handle grpc.StreamHandler) error {
	call := grpcCallOf(stream.Context())
	if call.caller.Class == Caller {
		leave, refusal := call.waitAsStream()
		if refusal != nil {
			return refusal
		}
		defer leave()
	}
	if call.caller.Class != Stranger {
		defer call.Work()()
	}
	return handle(impl, chargedStream{stream, call})
}

// waitAsStream takes a place, since a stream keeps its connection as a waiter does. Its
// messages stay charged.
func (c *grpcCall) waitAsStream() (leave func(), _ *apiv1.Error) {
	return (&Call{conn: c.conn}).Wait(c.caller.Owner)
}

type chargedStream struct {
	grpc.ServerStream
	call *grpcCall
}

func (s chargedStream) RecvMsg(message any) error {
	if err := s.ServerStream.RecvMsg(message); err != nil {
		return err
	}
	s.call.received()
	if refusal := s.call.check(message); refusal != nil {
		return refusal
	}
	return nil
}

func (s chargedStream) SendMsg(message any) error {
	if s.call.caller.Class != Member {
		size := prefixBytes + sizeOf(message)
		s.call.force(size)
		s.call.queued(size)
	}
	return s.ServerStream.SendMsg(message)
}

// boundedGzip keeps a small request from growing to the size that only members may send.
type boundedGzip struct{}

func (boundedGzip) Type() string { return "gzip" }

func (boundedGzip) Do(compressed io.Reader) ([]byte, error) {
	reader, err := gzip.NewReader(compressed)
	if err != nil {
		return nil, err
	}
	var plain bytes.Buffer
	if _, err := plain.ReadFrom(io.LimitReader(reader, maxPolicyBytes+1)); err != nil {
		return nil, err
	}
	if plain.Len() > maxPolicyBytes {
		return nil, tooLarge(maxPolicyBytes)
	}
	return plain.Bytes(), nil
}
