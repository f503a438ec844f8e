package e2e

import (
	"context"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/client"
)

func TestARenewalThroughAnotherLeaderKeepsTheTicket(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 3, oneAtATime...)
	held := c.leaders[0].submit(201, `"label": "survivor"`)
	waiter := c.via.submit(202, "")
	for _, next := range []int{1, 2} {
		c.leaders[next-1].kill()
		testkit.Eventually(t, func() error {
			r, _ := c.leaders[next].try("POST", "/v1/tickets/"+held.ID+"/renew", "")
			testkit.Equal(t, "the ticket is gone: "+r.body, r.code == 404 || r.code == 410, false)
			return testkit.Same("the status of a renewal", r.code, 200)
		})
		kept := c.via.get(held.ID, "")
		testkit.Equal(t, "the ticket", [2]string{kept.State, kept.Label}, [2]string{"running", "survivor"})
		c.awaitCounts("short", 1, 1)
	}
	c.wantOrder(held, []ticket{waiter})
}

func TestRestartingEveryLeaderLosesNoTicket(t *testing.T) {
	for name, signal := range map[string]syscall.Signal{"SIGTERM": syscall.SIGTERM, "SIGKILL": syscall.SIGKILL} {
		t.Run(name, func(t *testing.T) {
			c := newCluster(t, 3, 0, loadSettings...)
			c.addAgents(4, loadAgent...)
			// It is given one leader, and learns of the others.
			long, err := c.client(c.leaders[0]).Admit(t.Context(), client.Query{Workload: "background", Lease: 5 * time.Second})
			testkit.OK(t, err)
			load := c.load(5*time.Second, 200*time.Millisecond)
			for i, leader := range c.leaders {
				c.progress(load, 40)
				leader.signal(signal)
				<-leader.exited
				c.restartLeader(i)
			}
			c.via = c.leaders[0]
			testkit.Eventually(t, func() error {
				r, _ := c.via.try("GET", "/v1/tickets/"+long.ID(), "")
				return testkit.Same("a new leader keeps it: "+r.body, strings.Contains(r.body, `"running"`) && !strings.Contains(r.body, "out of reach"), true)
			})
			testkit.OK(t, context.Cause(long.Context()))
			testkit.OK(t, long.Release())
			c.progress(load, 100)
			for _, run := range c.finish(load) {
				testkit.OK(t, run.Lost)
			}
		})
	}
}

func TestATicketOutlivesAFrozenLeaderThatWakesToFindItsLeasePassed(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 3, oneAtATime...)
	held, err := c.client(c.leaders[0]).Admit(t.Context(), client.Query{})
	testkit.OK(t, err)
	// This one is not renewed, and shows when the lease has passed.
	marker := parse[ticket](t, c.leaders[0].call(201, "POST", "/v1/tickets", `{"workload": "long"}`).body)
	c.awaitCounts("long", 1, 0)
	c.leaders[0].signal(syscall.SIGSTOP)
	c.awaitCounts("long", 0, 0)
	c.leaders[0].signal(syscall.SIGCONT)
	c.awaitLeaders(2)
	testkit.Equal(t, "the state of the other", c.leaders[0].get(marker.ID, "").State, "lost")
	testkit.Equal(t, "its state, on its old leader", c.leaders[0].get(held.ID(), "").State, "running")
	testkit.OK(t, context.Cause(held.Context()))
	testkit.OK(t, held.Release())
	c.awaitIdle()
}
