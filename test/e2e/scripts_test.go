package e2e

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

func need(t *testing.T, programs ...string) {
	t.Helper()
	for _, program := range programs {
		_, err := exec.LookPath(program)
		testkit.Need(t, program, err)
	}
}

// script runs one of the examples against the cluster.
func (c *cluster) script(path string, args ...string) *proc {
	return spawn(c.t, []string{"SLOTD_SERVER=http://" + c.via.HTTP, "no_proxy=127.0.0.1"}, "../../examples/"+path, args...)
}

func TestTheCurlExample(t *testing.T) {
	t.Parallel()
	need(t, "curl", "jq")
	c := newCluster(t, 1, 1, "SHORT_MAX_CONCURRENCY=1")
	first := c.via.submit(201, "")
	waiting, turnedAway := c.script("curl/ticket.sh"), c.script("curl/ticket.sh")
	c.awaitCounts("short", 1, 2)
	waiting.await(&waiting.stdout, "1 of 1 queries running")
	turnedAway.await(&turnedAway.stdout, "waiting at position")
	queued := parse[struct{ Tickets []ticket }](t, c.via.call(200, "GET", "/v1/tickets?state=queued", "").body).Tickets
	c.cli("cancel", queued[1].ID, "--reason", "not today").wantExit(0)
	c.via.release(first.ID)
	<-waiting.exited
	if <-turnedAway.exited; turnedAway.cmd.ProcessState.Success() { // Either may have come first.
		waiting, turnedAway = turnedAway, waiting
	}
	testkit.Contains(t, waiting.wantExit(0), "running on n0", "is completed")
	turnedAway.wantExit(1)
	testkit.Contains(t, turnedAway.stderr.String(), "not today")
	testkit.Contains(t, c.via.call(200, "GET", "/v1/tickets/"+queued[0].ID, "").body, `"result_count":42`, `"fraction":1`)
	c.awaitIdle()
}

func TestThePythonExample(t *testing.T) {
	t.Parallel()
	need(t, "python3")
	c := newCluster(t, 1, 1)
	idOf := func(p *proc) string { return strings.Fields(p.await(&p.stdout, "runs on n0"))[0] }
	quick, slow := c.script("python/ticket.py", "0"), c.script("python/ticket.py", "600")
	quick.wantExit(0)
	testkit.Equal(t, "its state", c.via.get(idOf(quick), "").State, "completed")
	c.cli("cancel", idOf(slow), "--reason", "enough").wantExit(0)
	slow.wantExit(1)
	testkit.Contains(t, slow.stderr.String(), "lost: ", "enough")
	c.awaitIdle()
}
