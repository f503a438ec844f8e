package leader

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	sdktrace "go.opentelemetry.io/otel/sdk/trace"
	"go.opentelemetry.io/otel/sdk/trace/tracetest"

	"github.com/slotd/slotd/internal/testkit"
)

func TestSpansFollowTheTicketInTheCallersTrace(t *testing.T) {
	withCluster(t, 3, append([]string{"SHORT_MAX_CONCURRENCY=1"}, testkit.SlotsOn...), func(t *testing.T, c *cluster) {
		recorder := tracetest.NewSpanRecorder()
		tracer := sdktrace.NewTracerProvider(sdktrace.WithSpanProcessor(recorder)).Tracer("test")
		c.leaders[1].tracer = tracer
		ctx, caller := tracer.Start(t.Context(), "search")

		untraced := c.admit(1, Query{})
		w := c.enqueue(ctx, 1, Query{})
		c.enqueue(ctx, 1, Query{Timeout: time.Second})
		pass(2 * time.Second)
		untraced.Release()
		testkit.Equal(t, "the waiter is answered", w.answered(), true)
		_, scan := tracer.Start(w.ticket.Context(), "scan")
		pass(3 * time.Second)
		scan.End()
		w.ticket.Fail(errors.New("out of memory"))
		testkit.Equal(t, "the context's end", w.ticket.Context().Err(), context.Canceled)

		names := map[string]string{caller.SpanContext().SpanID().String(): "search"}
		for _, s := range recorder.Ended() {
			names[s.SpanContext().SpanID().String()] = s.Name()
		}
		var got []string
		for _, s := range recorder.Ended() {
			got = append(got, fmt.Sprintf("%s in %s %v %v", s.Name(), names[s.Parent().SpanID().String()], s.EndTime().Sub(s.StartTime()), s.Status().Code))
		}
		testkit.Equal(t, "the spans", strings.Join(got, "; "), "slotd.queue in search 1s Error; slotd.queue in search 2s Unset; "+
			"slotd.reserve in search 0s Unset; scan in slotd.run 3s Unset; slotd.run in search 3s Error")
	})
}
