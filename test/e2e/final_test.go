package e2e

import (
	"fmt"
	"slices"
	"strings"
	"syscall"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/slotd/slotd/internal/testkit"
)

const oneWithoutSlots = "SHORT_MAX_CONCURRENCY=1"

// renewWhenPossible returns the status of the first renewal that gets a definite answer.
func (s *server) renewWhenPossible(id string) (code int) {
	s.t.Helper()
	testkit.Eventually(s.t, func() error {
		r, err := s.try("POST", "/v1/tickets/"+id+"/renew", "")
		code = r.code
		if err == nil && code == 503 {
			return fmt.Errorf("the renewal gets %s", r.body)
		}
		return err
	})
	return code
}

func (c *cluster) deleteKeys(prefix string) {
	c.t.Helper()
	_, err := etcdClient(c.t, c.endpoints).Delete(c.t.Context(), "/slotd/default/"+prefix, clientv3.WithPrefix())
	testkit.OK(c.t, err)
}

func TestACancelledTicketStaysEndedWhenItsFrozenLeaderWakes(t *testing.T) {
	t.Parallel()
	// l0 is the arbiter, and l2 adopts the ticket.
	killArbiter := func(c *cluster) {
		c.leaders[0].kill()
		c.awaitLeaders(1)
	}
	for name, tc := range map[string]struct {
		frozen   int
		workload string
		// beforeWaking happens once the next query runs.
		beforeWaking func(*cluster)
	}{
		"a leader":              {1, "short", func(*cluster) {}},
		"the arbiter":           {0, "short", func(*cluster) {}},
		"across an election":    {1, "short", killArbiter},
		"across a wipe of etcd": {1, "short", func(c *cluster) { c.deleteKeys("") }},
		"a bypass":              {1, "admin", killArbiter},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			c := newCluster(t, 3, 0, oneWithoutSlots)
			c.cli("sql", "CREATE WORKLOAD admin IN all SETTINGS bypass = 1").wantExit(0)
			frozen, workload := c.leaders[tc.frozen], fmt.Sprintf(`"workload": %q`, tc.workload)
			held := frozen.submit(201, workload)
			testkit.Eventually(t, func() error { return testkit.Same("the keys", len(c.keys("/slotd/default/tickets/")), 1) })
			frozen.signal(syscall.SIGSTOP)
			c.awaitLeaders(2)
			testkit.Equal(t, "a renewal through another leader", c.via.renewWhenPossible(held.ID), 200)
			c.via.call(200, "DELETE", "/v1/tickets/"+held.ID+"?outcome=cancelled", "")
			next := c.via.call(201, "POST", "/v1/tickets", `{"lease": "10m", `+workload+`}`)
			tc.beforeWaking(c)

			// This renewal is the first thing that the leader reads when it wakes.
			late := frozen.stall(frozen.HTTP, "POST /v1/tickets/"+held.ID+"/renew HTTP/1.0\r\nHost: localhost\r\nContent-Length: 0\r\n\r\n")
			frozen.signal(syscall.SIGCONT)
			answer := make([]byte, len("HTTP/1.0 200"))
			_, err := late.Read(answer)
			testkit.OK(t, err)
			testkit.Equal(t, "the late renewal succeeds", strings.HasSuffix(string(answer), "200"), false)
			testkit.Eventually(t, func() error {
				return testkit.Same("a renewal on the woken leader", frozen.renewWhenPossible(held.ID), 410)
			})
			testkit.Eventually(t, func() error { return testkit.Same("its state there", frozen.get(held.ID, "").State, "cancelled") })
			c.awaitCounts(tc.workload, 1, 0)
			c.via.release(parse[ticket](t, next.body).ID)
			c.awaitIdle()
		})
	}
}

func TestACancelOutlivesTheLeaderThatTookIt(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 3, 0, oneWithoutSlots)
	watched, plain := c.leaders[0].submit(201, `"confirm_end": true`), c.leaders[0].submit(201, `"workload": "long"`)
	next := c.via.submit(202, "")
	for _, held := range []ticket{watched, plain} {
		c.leaders[0].call(200, "DELETE", "/v1/tickets/"+held.ID+"?outcome=cancelled", "")
	}
	c.leaders[0].kill()
	for _, held := range []ticket{watched, plain} {
		testkit.Equal(t, "a renewal through another leader succeeds", c.via.renewWhenPossible(held.ID) == 200, false)
	}
	testkit.Equal(t, "the state", c.via.get(watched.ID, "").State, "cancelled")
	testkit.Equal(t, "the next one, until the holder has stopped", c.via.get(next.ID, "").State, "queued")
	c.via.call(200, "DELETE", "/v1/tickets/"+watched.ID+"?holder=true", "")
	testkit.Equal(t, "the next one", c.via.get(next.ID, "?wait=50s").State, "running")
}

func TestAnOrphanIsFreedThoughTheArbiterKeepsChanging(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 0, oneWithoutSlots)
	c.leaders[0].call(201, "POST", "/v1/tickets", `{"lease": "4s"}`)
	next := c.via.submit(202, "")
	c.leaders[0].kill()
	testkit.Eventually(t, func() error {
		c.deleteKeys("arbiter")
		return testkit.Same("the state of the next", c.via.get(next.ID, "?wait=1500ms").State, "running")
	})
}

func TestNothingStartsBesideADeadArbitersTicketWhoseKeyIsGone(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0, oneWithoutSlots)
	c.leaders[0].call(201, "POST", "/v1/tickets", `{"lease": "1h"}`)
	c.leaders[0].kill()
	c.deleteKeys("tickets/")
	c.addLeader()
	testkit.Contains(t, c.via.await(&c.via.stderr, "queries cannot start"), "etcd has lost keys", "leader l0")
	refusal := c.via.call(503, "POST", "/v1/tickets", `{"timeout": "1s"}`).body
	_, cure, _ := strings.Cut(refusal, "`etcdctl put ")
	_, err := etcdClient(t, c.endpoints).Put(t.Context(), strings.Fields(cure)[0], "yes")
	testkit.OK(t, err)
	c.via.call(201, "POST", "/v1/tickets", "")
}

func TestSystemReadinessAndTheLogSayWhyNothingStarts(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 0, testkit.SlotsOn...)
	wantCause := func(code int, cause string) {
		t.Helper()
		testkit.Eventually(t, func() error {
			r, _ := c.via.try("GET", "/readyz", "")
			return testkit.Same(fmt.Sprintf("/readyz gives %d with %q: %s", code, cause, r.body), r.code == code && strings.Contains(r.body, cause), true)
		})
		testkit.Eventually(t, func() error {
			for line := range strings.Lines(c.via.stderr.String()) {
				if strings.Contains(line, "queries cannot start") && strings.Contains(line, cause) {
					return nil
				}
			}
			return fmt.Errorf("%q is not logged", cause)
		})
	}
	wantCause(200, "no query that needs slots can start")

	etcd := etcdClient(t, c.endpoints)
	_, err := etcd.Txn(t.Context()).Then(
		clientv3.OpPut("/slotd/default/tickets/x", `{"format_version":99}`), clientv3.OpDelete("/slotd/default/arbiter")).Commit()
	testkit.OK(t, err)
	wantCause(503, "a newer slotd wrote it")
	c.deleteKeys("tickets/")
	c.addAgents(1, "--slots", "8")
	c.via.await(&c.via.stderr, "queries can start again")

	c.etcd.kill()
	wantCause(503, "etcd is out of reach")
}

func TestSystemAnArbiterWithTheWrongSecretGivesWayToTheOnlyOtherLeader(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 0, 0, testkit.SlotsOn...)
	shared := c.env
	c.env = append(slices.Clone(shared), "SLOTD_CLUSTER_SECRET=the-wrong-secret-of-one-leader")
	c.addLeader()
	c.env = append(slices.Clone(shared), "SLOTD_CLUSTER_SECRET=the-secret-of-the-cluster")
	c.start("agent", "n0", "--slots", "8").ready("agent")
	c.addLeader()
	c.via.call(201, "POST", "/v1/tickets", `{"timeout": "50s"}`)
	testkit.Eventually(t, func() error {
		r, _ := c.leaders[0].try("GET", "/readyz", "")
		return testkit.Same("the wrong leader is unready: "+r.body, r.code == 503 && strings.Contains(r.body, "credentials"), true)
	})
}
