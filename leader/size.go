package leader

import (
	"context"

	"go.opentelemetry.io/otel/trace"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/tracing"
	"github.com/slotd/slotd/internal/wire"
)

// All that a ticket keeps of what its caller sent is counted here, against maxLiveBytes
// and then maxHistoryBytes. Whatever is not counted must not be kept.

// liveBytes is what the ticket's texts would take in etcd, and what else it keeps of
// its request. nodes are given only for a ticket that bypasses the queue: the arbiter
// counts those of the others.
func (t *Ticket) liveBytes(nodes []*wire.Node) int {
	record := store.Ticket{Workload: t.seat.Workload, Org: t.seat.Org, User: t.seat.User, Actor: t.seat.Actor, Label: t.seat.Label}
	for _, n := range nodes {
		record.Nodes = append(record.Nodes, store.TicketNode{Name: n.GetName(), Address: n.GetAddress(), Instance: n.GetInstance()})
	}
	size := record.Bytes()
	if t.request != nil {
		size += proto.Size(t.request)
	}
	if t.spans != nil {
		size += len(trace.SpanContextFromContext(t.caller).TraceState().String())
	}
	return size
}

// endedBytesLocked is what an ended ticket takes that is kept whole.
func (t *Ticket) endedBytesLocked() int {
	const placeBytes = 32 // An agents.Place shares its node with all other tickets.
	texts := len(t.ending.message) + len(t.ending.resultURL) + len(t.ending.cause.GetMessage())
	return t.liveBytes(nil) + texts + len(t.nodes)*placeBytes
}

// detached returns a copy of a request without fields that this release does not know,
// which have no limit. Its strings are its own, and not parts of a whole URL or body.
func detached[M proto.Message](req M) M {
	encoded, err := proto.Marshal(req)
	if err != nil {
		return req // It has text that is not UTF-8, for which it is about to be refused.
	}
	copied, _ := req.ProtoReflect().New().Interface().(M)
	if err := (proto.UnmarshalOptions{DiscardUnknown: true}).Unmarshal(encoded, copied); err != nil {
		return req
	}
	return copied
}

// traceOnly returns a context with nothing of a call but its sampled trace. The call's
// own has all its headers.
func traceOnly(call context.Context) context.Context {
	parent := trace.SpanContextFromContext(tracing.FromGRPC(call))
	if !parent.IsSampled() {
		return context.Background()
	}
	state, _ := trace.ParseTraceState(parent.TraceState().String()) // A copy, of what has been parsed before.
	return trace.ContextWithSpanContext(context.Background(), parent.WithTraceState(state))
}
