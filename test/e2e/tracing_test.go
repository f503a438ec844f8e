package e2e

import (
	"context"
	"encoding/hex"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"sync"
	"syscall"
	"testing"

	collector "go.opentelemetry.io/proto/otlp/collector/trace/v1"
	"google.golang.org/grpc"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
)

// spanSink is an OTLP collector, over gRPC and HTTP.
type spanSink struct {
	collector.UnimplementedTraceServiceServer
	mu sync.Mutex
	// byParent has the names of the spans below each traceparent.
	byParent map[string]string
}

func (s *spanSink) Export(_ context.Context, req *collector.ExportTraceServiceRequest) (*collector.ExportTraceServiceResponse, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, resource := range req.GetResourceSpans() {
		for _, scope := range resource.GetScopeSpans() {
			for _, span := range scope.GetSpans() {
				s.byParent["00-"+hex.EncodeToString(span.GetTraceId())+"-"+hex.EncodeToString(span.GetParentSpanId())+"-01"] += span.GetName() + " "
			}
		}
	}
	return &collector.ExportTraceServiceResponse{}, nil
}

func (s *spanSink) ServeHTTP(_ http.ResponseWriter, r *http.Request) {
	req := &collector.ExportTraceServiceRequest{}
	if body, err := io.ReadAll(r.Body); err == nil && proto.Unmarshal(body, req) == nil {
		_, _ = s.Export(r.Context(), req)
	}
}

func TestSpansJoinTheCallersTraceByEveryWayIn(t *testing.T) {
	t.Parallel()
	sink, overGRPC := &spanSink{byParent: map[string]string{}}, grpc.NewServer()
	overHTTP, engine := httptest.NewServer(sink), httptest.NewServer(http.NotFoundHandler())
	defer overHTTP.Close()
	defer engine.Close()
	listener, err := transport.TCP{}.Listen(t.Context(), transport.FreeLoopback)
	testkit.OK(t, err)
	collector.RegisterTraceServiceServer(overGRPC, sink)
	go func() { _ = overGRPC.Serve(listener) }()
	defer overGRPC.Stop()

	c := newCluster(t, 0, 0)
	c.env = []string{"OTEL_EXPORTER_OTLP_ENDPOINT=" + overHTTP.URL}
	c.addLeader()
	c.env = []string{"OTEL_EXPORTER_OTLP_ENDPOINT=http://" + listener.Addr().String(), "OTEL_EXPORTER_OTLP_PROTOCOL=grpc"}
	c.addLeader()
	want := map[string]string{}
	newParent := func() string {
		parent := fmt.Sprintf("00-%032x-%016[1]x-01", len(want)+1)
		want[parent] = "slotd.queue slotd.reserve slotd.run "
		return parent
	}
	for _, l := range c.leaders { // One of the two passes it on to the other.
		for key := range 3 {
			body := fmt.Sprintf(`{"idempotency_key": "%d", "user": %q}`, key, l.HTTP)
			l.release(parse[ticket](t, l.call(201, "POST", "/v1/tickets", body, "traceparent", newParent()).body).ID)
		}
		for _, address := range []string{"http://" + l.HTTP, "grpc://" + l.Listen} {
			slotd(t, []string{"TRACEPARENT=" + newParent()}, "run", "--server", address, "--", "true").wantExit(0)
		}
	}
	proxy := c.cli("proxy", "--listen", transport.FreeLoopback, "--upstream", engine.URL).ready("proxy")
	proxy.HTTP = proxy.Listen
	proxy.call(404, "GET", "/query", "", "traceparent", newParent())
	for _, unsampled := range []string{"", "nonsense", "00-" + strings.Repeat("a", 32) + "-" + strings.Repeat("b", 16) + "-00"} {
		c.via.release(parse[ticket](t, c.via.call(201, "POST", "/v1/tickets", "", "traceparent", unsampled).body).ID)
	}
	c.awaitIdle()
	for _, l := range c.leaders {
		l.signal(syscall.SIGTERM)
		l.wantExit(0)
	}
	sink.mu.Lock()
	defer sink.mu.Unlock()
	testkit.Equal(t, "the spans", fmt.Sprint(sink.byParent), fmt.Sprint(want))
}
