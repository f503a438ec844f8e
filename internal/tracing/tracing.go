// Package tracing carries a caller's W3C trace context over HTTP and gRPC. A context
// that has a span already keeps it.
package tracing

import (
	"context"
	"net/http"
	"os"
	"strings"

	"go.opentelemetry.io/otel/propagation"
	"go.opentelemetry.io/otel/trace"
	"google.golang.org/grpc/metadata"
)

const parentKey, stateKey = "traceparent", "tracestate"

var w3c propagation.TraceContext

func from(ctx context.Context, get func(key string) string) context.Context {
	parent := get(parentKey)
	if parent == "" || trace.SpanContextFromContext(ctx).IsValid() {
		return ctx
	}
	return w3c.Extract(ctx, propagation.MapCarrier{parentKey: parent, stateKey: get(stateKey)})
}

// FromHTTP joins the trace that a request's headers name.
func FromHTTP(ctx context.Context, header http.Header) context.Context { return from(ctx, header.Get) }

// FromGRPC joins the trace of the call that is being served.
func FromGRPC(ctx context.Context) context.Context {
	return from(ctx, func(key string) string { return strings.Join(metadata.ValueFromIncomingContext(ctx, key), ",") })
}

// FromEnvironment joins the trace that TRACEPARENT names.
func FromEnvironment(ctx context.Context) context.Context {
	return from(ctx, func(key string) string { return os.Getenv(strings.ToUpper(key)) })
}

// ToHTTP names the context's trace in a request's headers.
func ToHTTP(ctx context.Context, header http.Header) {
	w3c.Inject(ctx, propagation.HeaderCarrier(header))
}

// ToGRPC names it in the calls that are made with the returned context.
func ToGRPC(ctx context.Context) context.Context {
	if !trace.SpanContextFromContext(ctx).IsValid() {
		return ctx
	}
	carried := propagation.MapCarrier{}
	w3c.Inject(ctx, carried)
	md, _ := metadata.FromOutgoingContext(ctx)
	md = md.Copy() // It is no longer nil.
	for key, value := range carried {
		md.Set(key, value)
	}
	return metadata.NewOutgoingContext(ctx, md)
}
