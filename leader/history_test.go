package leader

import (
	"strings"
	"testing"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func TestAPackedTicketReadsAsItDidWhole(t *testing.T) {
	withCluster(t, 3, append([]string{"CPU_LIMIT_ENABLED=true"}, testkit.SlotsOn...), func(t *testing.T, c *cluster) {
		for _, q := range []Query{{}, {Org: "é\x00", User: "ana", Actor: []string{"a", "b"}, Label: strings.Repeat("x", maxLabelBytes), Lease: time.Minute}} {
			whole := c.admit(0, q)
			pass(time.Second)
			whole.Release()
			if c.leaders[0].tickets.find(whole.ID()) == whole {
				t.Fatal("it is kept whole")
			}
			got, err := c.api(1).ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: whole.ID(), Outcome: apiv1.Outcome_OUTCOME_CANCELLED})
			if want := whole.describe(); err != nil || !proto.Equal(got, want) || got.GetNodes()[0].GetCpuCores() == 0 {
				t.Fatalf("got %v, %v, want %v", got, err, want)
			}
			_, err = c.api(1).RenewTicket(t.Context(), &apiv1.RenewTicketRequest{Id: whole.ID()})
			testkit.Fails(t, err, apiv1.CodeLost, "is completed")
		}
	})
}
