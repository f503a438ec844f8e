package e2e

import (
	"os/exec"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

func TestEtcdctlShowsNodesAndTickets(t *testing.T) {
	_, err := exec.LookPath("etcdctl")
	testkit.Need(t, "etcdctl", err)
	c := newCluster(t, 1, 3, testkit.SlotsOn...)
	etcdctl := func(args ...string) *proc {
		return spawn(t, []string{"ETCDCTL_API=3", "ETCDCTL_ENDPOINTS=" + c.etcd.Listen}, "etcdctl", args...)
	}
	watch := etcdctl("watch", "--prefix", "/slotd/", "--rev", "1")
	held := c.via.submit(201, `"org": "acme", "user": "ana\n\u001b[2J/..", "workload": "long"`)

	values := map[string]string{}
	lines := strings.Split(strings.TrimSpace(etcdctl("get", "--prefix", "/slotd/").wantExit(0)), "\n")
	for i := 0; i+1 < len(lines); i += 2 {
		values[strings.TrimPrefix(lines[i], "/slotd/default/")] = lines[i+1]
		version := parse[struct {
			Version int `json:"format_version"`
		}](t, lines[i+1]).Version
		testkit.Equal(t, "the format of "+lines[i], version, 1)
	}
	testkit.Contains(t, values["nodes/n2"], `"name":"n2"`, `"slots":16`, `"address":"`+c.agents[2].Listen)
	testkit.Contains(t, values["leaders/l0"], c.via.HTTP)
	testkit.Contains(t, values["arbiter"], `"name":"l0"`)
	testkit.Contains(t, values["tickets/"+held.ID],
		`"workload":"long"`, `"org":"acme"`, `"user":"ana\n\u001b[2J/.."`, `"leader":"l0"`, `{"name":"n1"`, `"slots":6`, `"started_at":"20`)

	c.via.release(held.ID)
	watch.await(&watch.stdout, "DELETE")
	key := "/slotd/default/tickets/" + held.ID + "\n"
	testkit.Contains(t, watch.stdout.String(), "PUT\n/slotd/default/nodes/n0\n{", "PUT\n"+key+"{")
	testkit.Eventually(t, func() error {
		return testkit.Same("the deletion is shown", strings.Contains(watch.stdout.String(), "DELETE\n"+key), true)
	})

	// The documented way to force an election.
	kept := c.via.submit(201, "")
	etcdctl("del", "/slotd/default/arbiter").wantExit(0)
	c.via.await(&c.via.stderr, "no longer the arbiter")
	c.awaitCounts("short", 1, 0)
	c.via.call(200, "POST", "/v1/tickets/"+kept.ID+"/renew", "")
}
