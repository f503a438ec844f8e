package e2e

import (
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/credentials/insecure"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	reflectionpb "google.golang.org/grpc/reflection/grpc_reflection_v1"

	"github.com/slotd/slotd/internal/testkit"
)

func TestHTTPErrors(t *testing.T) {
	c := newCluster(t, 1, 0, oneAtATime...)
	c.addAgents(1, "--slots", "3")
	holder := c.via.submit(201, "")
	for _, want := range []struct {
		status             int
		method, path, body string
		code, message      string
	}{
		{400, "POST", "/v1/tickets", `{"usr": "ana"}`, "invalid_argument", `did you mean "user"`},
		{400, "POST", "/v1/tickets", `{"org": `, "invalid_argument", "not JSON"},
		{400, "POST", "/v1/tickets", `{"lease": "2h"}`, "invalid_argument", "lease is 2h"},
		{400, "POST", "/v1/tickets", `{"workload": "all"}`, "unknown_workload", "has children"},
		{400, "GET", "/v1/tickets?state=asleep", "", "invalid_argument", "queued, running"},
		{400, "GET", "/v1/tickets?page_token=x", "", "invalid_argument", "next_page_token"},
		{400, "DELETE", "/v1/tickets/" + holder.ID, `{"outcome": "lost"}`, "invalid_argument", "one of completed, failed, cancelled"},
		{400, "POST", "/v1/tickets/" + holder.ID + "/renew", `{"progress": {"fraction": 2}}`, "invalid_argument", "from 0 to 1"},
		{400, "DELETE", "/v1/tickets/" + holder.ID, `{"result_url": "javascript:alert(1)"}`, "invalid_argument", "http or https"},
		{404, "GET", "/v1/tickets/%ff", "", "not_found", "no ticket"},
		{404, "POST", "/v1/tickets/nope/renew", "", "not_found", "no ticket"},
		{404, "GET", "/v2/tickets", "", "not_found", "no route"},
		{405, "PUT", "/v1/tickets", "", "invalid_argument", "GET, POST"},
		{413, "POST", "/v1/tickets", strings.Repeat(" ", 100_000), "too_large", "65536"},
		{422, "POST", "/v1/tickets", `{"workload": "long"}`, "never_fits", "needs 2 slots"},
		{429, "POST", "/v1/tickets", `{"timeout": "1s"}`, "queue_timeout", "1 of 1"},
	} {
		r := c.via.call(want.status, want.method, want.path, want.body)
		got := parse[ticket](t, r.body).Error
		testkit.Equal(t, "the code", got.Code, want.code)
		testkit.Contains(t, got.Message, want.message)
		testkit.Equal(t, "Retry-After is set", r.header.Get("Retry-After") != "", want.status == 429)
	}
	c.via.call(403, "POST", "/v1/tickets", "", "Origin", "http://elsewhere.example", "Sec-Fetch-Site", "cross-site")

	testkit.Contains(t, c.via.call(202, "POST", "/v1/tickets", `{"async": true}`).body, `"position":1`, `"estimated_wait":"0s"`, `"nodes":[]`)
	ended := c.via.call(200, "DELETE", "/v1/tickets/"+holder.ID, `{"outcome": "failed", "message": "disk full"}`).body
	testkit.Contains(t, ended, `"state":"failed"`, "disk full")
	testkit.Equal(t, "the repeated release", c.via.call(200, "DELETE", "/v1/tickets/"+holder.ID, "").body, ended)
}

func TestProbesReflectionAndMetrics(t *testing.T) {
	c := newCluster(t, 1, 1, testkit.SlotsOn...)
	c.via.release(c.via.submit(201, "").ID)
	c.via.submit(201, `"org": "secret-org", "user": "secret-user"`)
	c.via.call(400, "POST", "/v1/tickets", `{"workload": "all"}`)
	c.via.release(c.via.submit(201, `"workload": "secret-workload", "kind": "alert"`).ID)
	for s, want := range map[*server][]string{
		c.via: {
			"slotd.v1.Leader", `slotd_workload_running{workload="short"} 1`, "slotd_cluster_slots 16", "slotd_arbiter 1",
			`slotd_leader_wait_seconds_count{workload="short"} 2`, `slotd_leader_refused_total{code="unknown_workload"} 1`,
			`slotd_leader_tickets_ended_total{code="",state="completed",workload="short"} 1`,
		},
		c.agents[0]: {"slotd.v1.Agent", "slotd_agent_slots_used 1", `slotd_agent_reserves_total{result="ok"} 3`, "slotd_gossip_members 2"},
	} {
		s.call(200, "GET", "/healthz", "")
		s.call(200, "GET", "/readyz", "")
		metrics := s.call(200, "GET", "/metrics", "").body
		testkit.Contains(t, metrics, want[1:]...)
		testkit.Equal(t, "a caller's text is in the metrics", strings.Contains(metrics, "secret"), false)

		conn, err := grpc.NewClient(s.Listen, grpc.WithTransportCredentials(insecure.NewCredentials()))
		testkit.OK(t, err)
		defer conn.Close()
		health, err := healthpb.NewHealthClient(conn).Check(t.Context(), &healthpb.HealthCheckRequest{Service: want[0]})
		testkit.OK(t, err)
		testkit.Equal(t, "the health", health.GetStatus(), healthpb.HealthCheckResponse_SERVING)
		reflection, err := reflectionpb.NewServerReflectionClient(conn).ServerReflectionInfo(t.Context())
		testkit.OK(t, err)
		testkit.OK(t, reflection.Send(&reflectionpb.ServerReflectionRequest{
			MessageRequest: &reflectionpb.ServerReflectionRequest_FileContainingSymbol{FileContainingSymbol: want[0]},
		}))
		described, err := reflection.Recv()
		testkit.OK(t, err)
		testkit.Equal(t, "the service is described", len(described.GetFileDescriptorResponse().GetFileDescriptorProto()) > 0, true)
	}
}
