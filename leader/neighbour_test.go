package leader

import (
	"strconv"
	"testing"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func TestALeaderOfAnotherClusterAtAListedAddressGetsNoWork(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		heir, err := Start(c.local.Context(t.Context()), Config{Cluster: "other", Logger: testkit.Quiet})
		testkit.OK(t, err)
		defer heir.Close()
		etcd, err := c.local.Store.Open("default", testkit.Quiet)
		testkit.OK(t, err)
		dead := store.Process{Name: "dead", Instance: "0123456789", Address: heir.Address()}
		listed, err := etcd.RegisterLeader(t.Context(), store.Leader{Process: dead})
		testkit.OK(t, err)
		defer listed.Close()
		pass(0)

		api := c.api(0)
		for i := range 60 { // A third of the keys belong to the dead leader.
			_, _ = api.Admit(t.Context(), &apiv1.AdmitRequest{IdempotencyKey: strconv.Itoa(i), Async: true})
		}
		testkit.Equal(t, "some tickets are in this cluster", metric(t, c.leaders[0], "slotd_leader_tickets") > 0, true)
		testkit.Equal(t, "the tickets in the other", metric(t, heir, "slotd_leader_tickets"), 0)

		conn, err := c.leaders[0].proc.Dial(dead)
		testkit.OK(t, err)
		defer conn.Close()
		session, err := wire.NewArbiterClient(conn).Session(t.Context())
		if err == nil {
			_, err = session.Recv()
		}
		testkit.Equal(t, "the answer to a session", status.Code(err), codes.FailedPrecondition)
	})
}
