package e2e

import (
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

// hold starts `slotd run` through a leader, and returns once its command runs.
func (c *cluster) hold(leader *server, flags ...string) (holder *proc, id string) {
	c.t.Helper()
	args := append(append([]string{"run", "--server", leader.HTTP}, flags...), "--", "sh", "-c", `echo "id $SLOTD_TICKET_ID"; exec sleep 600`)
	holder = c.cli(args...)
	return holder, strings.TrimPrefix(holder.await(&holder.stdout, "id "), "id ")
}

func TestSlotsComeBackFromAKilledHolder(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 3, oneAtATime...)
	holder, id := c.hold(c.via, "--lease", "3s")
	waiter := c.via.submit(202, "")
	holder.signal(syscall.SIGKILL)
	testkit.Equal(t, "the waiter's state", c.via.get(waiter.ID, "?wait=50s").State, "running")
	testkit.Equal(t, "the holder's state", c.via.get(id, "").State, "lost")
	c.via.release(waiter.ID)
	c.awaitIdle()
	if runtime.GOOS == "linux" {
		holder.wantExit(-1) // Its output closes only when its command has died too.
	}
}

func TestSlotsComeBackFromAKilledAgent(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 3, testkit.SlotsOn...)
	holder, _ := c.hold(c.via)
	plain := c.leaders[0].submit(201, "")
	c.agents[1].kill()
	holder.wantExit(1)
	testkit.Contains(t, holder.stderr.String(), "lost", "n1")
	c.awaitIdle()
	c.via.call(410, "POST", "/v1/tickets/"+plain.ID+"/renew", "")

	// A query that first gets the dead node is given others.
	next := parse[ticket](t, c.via.call(201, "POST", "/v1/tickets", "").body)
	testkit.Equal(t, "its nodes", len(next.Nodes), 2)
	c.agents[1] = c.start("agent", "n1", "--slots", "16").ready("agent")
	c.awaitNodes(3)
	testkit.Equal(t, "its nodes after the restart", len(c.via.submit(201, "").Nodes), 3)
}

func TestSlotsComeBackFromAKilledArbiter(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 3, oneAtATime...)
	c.awaitStatus(func(s status) error { return testkit.Same("the arbiter", s.Arbiter, "l0") })
	orphan, orphanID := c.hold(c.leaders[0], "--workload", "long", "--lease", "4s")
	survivor := c.leaders[1].submit(201, "")
	c.leaders[0].submit(202, "")
	waiters := queueUp(c.leaders[1:], 8)

	orphan.signal(syscall.SIGKILL)
	c.leaders[0].kill()
	c.awaitStatus(func(s status) error { return testkit.Same("l0 is the arbiter", s.Arbiter == "l0", false) })
	c.awaitCounts("long", 0, 0)
	c.awaitCounts("short", 1, len(waiters))
	testkit.Eventually(t, func() error {
		r, _ := c.via.try("POST", "/v1/tickets/"+orphanID+"/renew", "")
		return testkit.Same("the status of a renewal", r.code, 410)
	})
	c.via.call(200, "POST", "/v1/tickets/"+survivor.ID+"/renew", "")
	c.wantOrder(survivor, waiters)
}

func TestADeadLeadersTicketCountsAndCanBeCancelled(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 3, oneAtATime...)
	orphan := c.via.submit(201, "")
	c.via.kill()
	c.via = c.leaders[0]
	testkit.Eventually(t, func() error {
		r, _ := c.via.try("GET", "/v1/tickets/"+orphan.ID, "")
		return testkit.Same("shown as an orphan: "+r.body, strings.Contains(r.body, "its leader is out of reach"), true)
	})
	testkit.Contains(t, c.cli("tickets").wantExit(0), orphan.ID)
	waiter := c.via.submit(202, "")
	testkit.Contains(t, waiter.Reason, "1 of 1")
	c.cli("cancel", orphan.ID).wantExit(0)
	testkit.Equal(t, "the waiter's state", c.via.get(waiter.ID, "?wait=50s").State, "running")
	c.agents[0].call(404, "GET", "/v1/reservations/"+orphan.ID, "")
}

func TestAFrozenArbiterIsReplacedAndHarmsNothingWhenItWakes(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 3, oneAtATime...)
	holder := c.via.submit(201, "")
	first := c.leaders[0].submit(202, "")
	c.leaders[0].signal(syscall.SIGSTOP)
	c.awaitStatus(func(s status) error { return testkit.Same("the arbiter", s.Arbiter, "l1") })
	second := c.via.submit(202, "")
	c.leaders[0].signal(syscall.SIGCONT)
	c.awaitCounts("short", 1, 2)
	c.leaders[0].call(200, "GET", "/healthz", "")
	testkit.Eventually(t, func() error {
		r, _ := c.via.try("GET", "/v1/tickets/"+first.ID, "")
		return testkit.Same("the status of its ticket", r.code, 200)
	})
	c.wantOrder(holder, []ticket{first, second})
}

func TestRunningWorkOutlivesEtcd(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 3, testkit.SlotsOn...)
	holder, _ := c.hold(c.via, "--lease", "3s")
	plain := c.via.submit(201, "")
	c.etcd.kill()
	testkit.Eventually(t, func() error {
		r, _ := c.via.try("GET", "/readyz", "")
		return testkit.Same("said: "+r.body, r.code == 503 && strings.Contains(r.body, "etcd is out of reach"), true)
	})
	testkit.Contains(t, c.via.call(503, "POST", "/v1/tickets", `{"timeout": "1s"}`).body, `"unavailable"`, "etcd")
	c.leaders[0].call(200, "POST", "/v1/tickets/"+plain.ID+"/renew", "")
	c.leaders[0].release(plain.ID)
	c.agents[0].call(404, "GET", "/v1/reservations/"+plain.ID, "")
	waiter := c.via.submit(202, "")

	c.startEtcd(c.etcd.Listen)
	testkit.Equal(t, "the waiter's state", c.via.get(waiter.ID, "?wait=50s").State, "running")
	c.awaitCounts("short", 2, 0)
	c.via.release(waiter.ID)
	holder.signal(syscall.SIGTERM)
	holder.wantExit(143)
	c.awaitIdle()
}

func TestCleanShutdownLeavesOnlyThePolicy(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 2, testkit.SlotsOn...)
	holder, _ := c.hold(c.leaders[0])
	c.leaders[0].signal(syscall.SIGTERM)
	c.leaders[0].wantExit(0)
	holder.signal(syscall.SIGTERM)
	holder.wantExit(143)
	c.awaitIdle()
	for _, s := range append(c.agents, c.via) {
		s.signal(syscall.SIGTERM)
		s.wantExit(0)
	}
	testkit.Equal(t, "the keys", strings.Join(c.keys("/slotd/"), " "), "/slotd/default/policy/startup")
	c.etcd.signal(syscall.SIGTERM)
	c.etcd.wantExit(0)
}
