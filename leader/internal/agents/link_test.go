package agents

import (
	"fmt"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func TestALinkForgetsTheAllowancesOfIdleWorkloads(t *testing.T) {
	pool := NewPool(nil)
	defer pool.Close()
	node := &wire.Node{Instance: "agent"}
	running := &Hold{Request: Request{Ticket: "t", Workload: "w0", Nodes: []*wire.Node{node}}}
	pool.Track(running, running.Nodes, true)
	l := pool.linkTo(node)
	for i := range 10 * maxIdleAllowances {
		testkit.OK(t, l.receive(&apiv1.AgentAnswers{Allowances: []*apiv1.Allowance{{Workload: fmt.Sprint("w", i), MemoryBytes: 7}}}))
	}
	testkit.Equal(t, fmt.Sprint(len(l.allowances), " allowances are within the bound"), len(l.allowances) <= maxIdleAllowances+2, true)
	testkit.Equal(t, "the running ticket's memory", pool.Placement(running)[0].MemoryBytes, 7)
}
