package e2e

import (
	"bufio"
	"net/http"
	"strings"
	"testing"

	"google.golang.org/grpc"
	"google.golang.org/grpc/encoding/gzip"
	"google.golang.org/grpc/metadata"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

func TestCallsAreRefusedBeforeTheirBodiesAreRead(t *testing.T) {
	t.Parallel()
	creds, c := newCredentials(t), newCluster(t, 0, 0)
	c.env = append(c.env, creds.access()...)
	c.addLeader()
	agent := c.start("agent", "n0", "--slots", "1").ready("agent")
	dial := func(s *server) *grpc.ClientConn {
		conn, err := transport.NewClient(transport.TCP{}.Dial, s.Listen)
		testkit.OK(t, err)
		t.Cleanup(func() { _ = conn.Close() })
		return conn
	}
	leader := dial(c.via)
	for method, conn := range map[string]*grpc.ClientConn{
		apiv1.Leader_Admit_FullMethodName: leader, apiv1.Policies_PutPolicy_FullMethodName: leader,
		apiv1.Agent_GetReservation_FullMethodName: dial(agent), apiv1.Agent_Reserve_FullMethodName: dial(agent),
	} {
		bodiless, err := conn.NewStream(t.Context(), &grpc.StreamDesc{ClientStreams: true}, method)
		testkit.OK(t, err)
		testkit.Fails(t, bodiless.RecvMsg(&apiv1.Ticket{}), apiv1.CodeUnauthenticated)
	}
	answer, err := http.ReadResponse(bufio.NewReader(c.via.stall(c.via.HTTP, "POST /v1/tickets HTTP/1.1\r\nHost: localhost\r\nContent-Length: 100\r\n\r\n")), nil)
	testkit.OK(t, err)
	defer answer.Body.Close()
	testkit.Equal(t, "the status", answer.StatusCode, http.StatusUnauthorized)
	old := spawn(t, nil, release1(t), "status", "--server", "grpc://"+c.via.Listen)
	old.wantExit(1)
	testkit.Contains(t, old.stderr.String(), "this server needs a token")

	admin := metadata.AppendToOutgoingContext(t.Context(), "authorization", "Bearer "+creds.read("admin.token"))
	const statement = "CREATE WORKLOAD etl IN all"
	largest := []byte(statement + strings.Repeat(" ", policy.MaxTextBytes-len(statement)))
	for _, options := range [][]grpc.CallOption{nil, {grpc.UseCompressor(gzip.Name)}} {
		_, err = apiv1.NewLeaderClient(leader).Admit(admin, &apiv1.AdmitRequest{Label: strings.Repeat("x", 1<<20)}, options...)
		testkit.Fails(t, err, apiv1.CodeTooLarge, "65536 bytes")
		_, err = apiv1.NewPoliciesClient(leader).PutPolicy(admin, &apiv1.PutPolicyRequest{Text: largest, Format: "sql"}, options...)
		testkit.OK(t, err)
	}
	c.via.call(200, "PUT", "/v1/policy?format=sql", string(largest), bearer(creds.read("admin.token"))...)
}
