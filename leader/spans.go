package leader

import (
	"context"
	"sync"

	"go.opentelemetry.io/otel/attribute"
	"go.opentelemetry.io/otel/codes"
	"go.opentelemetry.io/otel/trace"

	"github.com/slotd/slotd/internal/apijson"
)

const tracerName = "github.com/slotd/slotd/leader"

// The stages of a ticket. After a node's refusal it is in the first again.
const queueSpan, reserveSpan, runSpan = "slotd.queue", "slotd.reserve", "slotd.run"

// spans are a ticket's stages, one after the other, below its caller's span. They are
// nil, and cost nothing, unless the caller's trace is sampled.
type spans struct {
	mu      sync.Mutex
	current trace.Span
	over    bool
}

func spansFor(caller context.Context) *spans {
	if trace.SpanContextFromContext(caller).IsSampled() {
		return &spans{}
	}
	return nil
}

// enter ends the ticket's stage, with failure if there is one, and begins another.
func (t *Ticket) enter(stage string, failure error) {
	s := t.spans
	if s == nil {
		return
	}
	facts := []attribute.KeyValue{
		attribute.String("slotd.ticket", t.ID()), attribute.String("slotd.workload", t.Workload()),
		attribute.String("slotd.org", t.seat.Org), attribute.String("slotd.user", t.seat.User),
	}
	if stage == runSpan {
		var names []string
		for _, node := range t.Nodes() {
			names = append(names, node.GetName())
		}
		facts = append(facts, attribute.StringSlice("slotd.nodes", names))
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.over {
		return
	}
	if s.current != nil {
		if failure != nil {
			s.current.SetStatus(codes.Error, failure.Error())
		}
		s.current.End()
	}
	_, s.current = t.leader.tracer.Start(t.caller, stage, trace.WithAttributes(facts...))
}

func (s *spans) finish(e ending) {
	if s == nil {
		return
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.over = true; s.current == nil {
		return
	}
	state := apijson.Word(e.state)
	switch {
	case e.moved:
		state = "moved"
	case e.state == failed:
		s.current.SetStatus(codes.Error, e.message)
	case e.state == rejected, e.state == lost:
		s.current.SetStatus(codes.Error, e.cause.GetMessage())
		s.current.SetAttributes(attribute.String("error.type", e.cause.GetCode()))
	}
	s.current.SetAttributes(attribute.String("slotd.state", state))
	s.current.End()
}

// into makes the stage the parent of the spans that are begun with the context.
func (s *spans) into(ctx context.Context) context.Context {
	if s == nil {
		return ctx
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	return trace.ContextWithSpan(ctx, s.current)
}
