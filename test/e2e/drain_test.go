package e2e

import (
	"fmt"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
)

func TestAnAgentFinishesItsWorkAfterSIGTERM(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 3, testkit.SlotsOn...)
	held := c.via.submit(201, "")
	c.agents[0].signal(syscall.SIGTERM)
	c.awaitNodes(2)
	c.via.call(400, "POST", "/v1/nodes/n0/drain", `{"undo": true}`)
	c.agents[0].call(503, "GET", "/readyz", "")
	testkit.Equal(t, "the nodes of a new query", len(c.via.submit(201, "").Nodes), 2)
	c.via.call(200, "POST", "/v1/tickets/"+held.ID+"/renew", "")
	testkit.Equal(t, "it has exited", c.agents[0].hasExited(), false)
	c.via.release(held.ID)
	c.agents[0].wantExit(0)
}

func TestWorkThatOutlastsADrainIsLost(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 3, testkit.SlotsOn...)
	holder, _ := c.hold(c.via)
	testkit.Contains(t, c.cli("drain", "n1", "--grace", "200ms", "--wait").wantExit(0), "n1 is drained")
	holder.wantExit(1)
	testkit.Contains(t, holder.stderr.String(), "lost", "n1")
	c.awaitIdle()
	testkit.Contains(t, c.cli("status").wantExit(0), "draining")
	c.cli("drain", "n1", "--undo").wantExit(0)
	c.awaitNodes(3)
	testkit.Equal(t, "the nodes of a new query", len(c.via.submit(201, "").Nodes), 3)
	unknown := c.cli("drain", "n9")
	unknown.wantExit(1)
	testkit.Contains(t, unknown.stderr.String(), "n9")
}

func TestTwoAgentsWithOneNameCorruptNothing(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 1, testkit.SlotsOn...)
	first, held := c.agents[0], c.via.submit(201, "")
	twin := c.start("agent", "n0", "--slots", "99")
	twin.wantExit(1)
	testkit.Contains(t, twin.stderr.String(), "n0", first.Listen)
	c.via.call(200, "POST", "/v1/tickets/"+held.ID+"/renew", "")

	// The name passes on while the first is frozen, and it wakes to find that.
	first.signal(syscall.SIGSTOP)
	testkit.Eventually(t, func() error { return testkit.Same("the nodes", len(c.keys("/slotd/default/nodes/")), 0) })
	c.agents = append(c.agents, c.start("agent", "n0", "--slots", "8").ready("agent"))
	first.signal(syscall.SIGCONT)
	first.await(&first.stderr, "cannot register")
	c.awaitStatus(func(s status) error { return testkit.Same("the slots", s.SlotsTotal, 8) })
	c.via.release(held.ID)
	next := c.via.submit(201, "")
	first.call(404, "GET", "/v1/reservations/"+next.ID, "")
	c.via.release(next.ID)
	c.awaitIdle()
}

func TestASidecarWaitsForItsEngineAndIsDrainedByItsHook(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0, testkit.SlotsOn...)
	// Until then the port is taken on one loopback address, and closed on the other.
	taken, err := transport.TCP{}.Listen(t.Context(), transport.FreeLoopback)
	testkit.OK(t, err)
	defer taken.Close()
	address := strings.Replace(taken.Addr().String(), "127.0.0.1", "[::1]", 1)
	if runtime.GOOS == "linux" {
		address = strings.Replace(address, "[::1]", "127.0.0.2", 1)
	}
	early := c.start("agent", "early", "--slots", "16", "--wait-for", address).ready("agent")
	hooked := c.start("agent", "hooked", "--slots", "16", "--wait-for", address).ready("agent")
	c.awaitStatus(func(s status) error { return testkit.Same("the nodes", fmt.Sprint(s.Nodes), "[{draining} {draining}]") })
	waiter := c.via.submit(202, "")
	testkit.Contains(t, slotd(t, nil, "agent", "drain", "--listen", hooked.Listen).wantExit(0), "draining")

	engine, err := transport.TCP{}.Listen(t.Context(), address)
	testkit.OK(t, err)
	defer engine.Close()
	testkit.Equal(t, "its nodes", c.via.get(waiter.ID, "?wait=50s").Nodes[0].Name, "early")
	hooked.call(503, "GET", "/readyz", "")
	testkit.Contains(t, slotd(t, []string{"SLOTD_LISTEN=" + early.Listen}, "agent", "drain").wantExit(0), "with 1 ticket")
	c.awaitNodes(0)
	slotd(t, nil, "agent", "drain").wantExit(2)
}
