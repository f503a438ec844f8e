package replay

import (
	"testing"
	"time"

	"github.com/slotd/slotd/internal/trace"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// The figures are those of a 1 TiB scan on ten 16-core nodes.
func TestDurationFollowsTheCoresGiven(t *testing.T) {
	p := &player{nodes: map[string]*apiv1.NodeStatus{"n": {CpuCores: 16, SlotsTotal: 8}}}
	tenOf := func(n *apiv1.TicketNode) (nodes []*apiv1.TicketNode) {
		for range 10 {
			nodes = append(nodes, n)
		}
		return nodes
	}
	scan := trace.Query{Duration: -1, ScanBytes: 1 << 40}
	for want, node := range map[float64]*apiv1.TicketNode{
		6.4: {Name: "n"}, 12.8: {Name: "n", CpuCores: 8}, 25.6: {Name: "n", Slots: 2}, 64: {Name: "n", Slots: 2, CpuCores: 1.6},
	} {
		if got := p.seconds(scan, tenOf(node)); got < want-1e-9 || got > want+1e-9 {
			t.Errorf("%v: got %v s, want %v", node, got, want)
		}
	}
	if got := p.seconds(trace.Query{Duration: 3 * time.Second, ScanBytes: 1 << 40}, nil); got != 3 {
		t.Errorf("a recorded duration of 3 s became %v", got)
	}
}

func TestReport(t *testing.T) {
	counted := NewTally()
	for i := 200; i > 0; i-- {
		counted.Admit("short", time.Duration(i)*time.Millisecond, i == 7)
	}
	counted.Reject(9, &apiv1.Error{Code: apiv1.CodeQueueTimeout, Message: "busy", Workload: new("short")})
	r := counted.Finish(1, time.Second)
	w := r.Workloads["short"]
	if r.Total != 201 || r.Rejected != 1 || r.Lost != 1 || w.Total != 201 || w.Admitted != 200 ||
		w.WaitP50Millis != 100 || w.WaitP99Millis != 198 || r.Rejections[apiv1.CodeQueueTimeout].Example != "line 9: busy" {
		t.Errorf("got %+v with %+v", r, w)
	}
}
