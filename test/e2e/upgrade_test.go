package e2e

import (
	"cmp"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/test/history"
)

func TestSystemAClusterIsUpgradedUnderLoadAndGoesBack(t *testing.T) {
	t.Parallel()
	for _, r := range pastReleases(t) {
		for mode, slots := range map[string]bool{"slots on": true, "slots off": false} {
			t.Run(fmt.Sprint("release ", r.Number, ", ", mode), func(t *testing.T) {
				t.Parallel()
				upgradeAndGoBack(t, releaseBinary(t, r), binary, slots)
			})
		}
	}
}

func upgradeAndGoBack(t *testing.T, old, current string, slots bool) {
	u := startUpgrade(t, old, slots)
	u.hold(old)
	u.hold(current)
	u.useCLI(current, u.leaders[0])

	t.Log("the arbiter is old, and the other leader and half the agents are new")
	u.replaceEtcd(current)
	u.replaceLeader(1, current)
	u.seatArbiter(0)
	u.replaceAgents(current, 0, 1)
	u.useCLI(old, u.leaders[1])

	t.Log("the arbiter is new, and the other leader is old")
	u.seatArbiter(1)
	u.useCLI(old, u.leaders[1])
	u.useCLI(current, u.leaders[0])

	t.Log("all are new")
	u.replaceLeader(0, current)
	u.replaceAgents(current, 2, 3)
	u.useCLI(old, u.leaders[0])

	t.Log("all go back, the agents first")
	u.replaceAgents(old, 0, 1, 2, 3)
	u.replaceLeader(0, old)
	u.replaceLeader(1, old)
	u.replaceEtcd(old)
	u.useCLI(old, u.leaders[0])
	u.checkHistory()
}

// upgradePolicy is stored through the API. The start-up policy allows more, so the
// history shows it if any arbiter goes without this one.
const upgradePolicy = `
CREATE OR REPLACE WORKLOAD short IN all SETTINGS max_concurrent_queries = 4, max_concurrent_queries_per_user = 2 %[1]s;
CREATE WORKLOAD etl IN all SETTINGS max_concurrent_queries = 2 %[2]s;
CREATE WORKLOAD adhoc IN all SETTINGS weight = 2 %[2]s`

const (
	upgradeNodeSlots = 4
	// upgradeLease is short enough that each holder renews through both releases.
	upgradeLease = 6 * time.Second
)

// upgrade is a cluster under load whose processes are replaced one at a time.
type upgrade struct {
	*cluster
	slots    bool
	recorder *history.Recorder
	// policy is the stored policy as the first release wrote it out.
	policy string
	// holders have the tickets of etl, which fill it. held are those that have finished.
	holders []*longHolder
	held    []history.Run
}

// longHolder is a `slotd run` whose command lasts until its pipe is closed.
type longHolder struct {
	*proc
	pipe string
	run  history.Run
}

// startUpgrade starts two leaders and four agents of a release, stores the policy and starts the load.
func startUpgrade(t *testing.T, program string, slots bool) *upgrade {
	u := &upgrade{cluster: &cluster{t: t, dataDir: t.TempDir(), endpoints: transport.FreeLoopback}, slots: slots}
	u.startEtcdOf(program)
	for i := range 2 {
		u.leaders = append(u.leaders, u.startWith(program, "leader", "l"+strconv.Itoa(i)).ready("leader"))
	}
	u.via = u.leaders[1]
	for i := range 4 {
		u.agents = append(u.agents, u.startAgent(i, program))
	}
	u.awaitNodes(len(u.agents))
	statements := fmt.Sprintf(upgradePolicy, "", "")
	if slots {
		statements = fmt.Sprintf(upgradePolicy, ", node_selection = 'stream', max_nodes_per_query = 2", ", node_selection = 'any'")
	}
	spawn(t, nil, program, "sql", "--server", u.via.HTTP, "--note", "before the upgrade", statements).wantExit(0)
	u.policy = spawn(t, nil, program, "policy", "show", "--server", u.via.HTTP, "--format", "sql").wantExit(0)
	u.recorder = u.load(upgradeLease, 400*time.Millisecond)
	return u
}

func (u *upgrade) startEtcdOf(program string) {
	u.etcd = spawn(u.t, nil, program, "etcd", "--data-dir", u.dataDir, "--listen", u.endpoints).ready("etcd")
	u.endpoints = u.etcd.Listen
}

func (u *upgrade) startAgent(i int, program string) *server {
	grace := testkit.Patience
	if !u.slots {
		grace = 300 * time.Millisecond // The long tickets outlast it, and go on without the node.
	}
	return u.startWith(program, "agent", "n"+strconv.Itoa(i), "--slots", strconv.Itoa(upgradeNodeSlots), "--grace", grace.String()).ready("agent")
}

func (u *upgrade) replaceEtcd(program string) {
	u.etcd.signal(syscall.SIGTERM)
	u.etcd.wantExit(0)
	u.startEtcdOf(program)
	u.settle()
}

func (u *upgrade) replaceLeader(i int, program string) {
	u.leaders[i].signal(syscall.SIGTERM)
	u.leaders[i].wantExit(0)
	u.leaders[i] = u.startWith(program, "leader", "l"+strconv.Itoa(i), "--http", u.leaders[i].HTTP).ready("leader")
	u.via = u.leaders[i]
	u.settle()
}

// seatArbiter makes leader i the arbiter, by restarting the other as it is.
func (u *upgrade) seatArbiter(i int) {
	testkit.Eventually(u.t, func() error {
		if other := 1 - i; u.awaitLeaders(2) == other {
			u.replaceLeader(other, u.leaders[other].cmd.Path)
		}
		return testkit.Same("the arbiter", u.awaitLeaders(2), i)
	})
}

// replaceAgents lets the long tickets that have slots on an agent finish while it
// drains, as they must, and starts others in their place.
func (u *upgrade) replaceAgents(program string, agents ...int) {
	for _, i := range agents {
		u.agents[i].signal(syscall.SIGTERM)
		u.awaitNodes(len(u.agents) - 1)
		for _, h := range slices.Clone(u.holders) {
			if h.run.Slots["n"+strconv.Itoa(i)] > 0 {
				u.letFinish(h)
				u.hold(h.cmd.Path)
			}
		}
		u.agents[i].wantExit(0)
		u.agents[i] = u.startAgent(i, program)
		u.settle()
	}
}

// hold starts a long ticket with a release's CLI.
func (u *upgrade) hold(program string) {
	h := &longHolder{pipe: filepath.Join(u.t.TempDir(), "pipe")}
	testkit.OK(u.t, syscall.Mkfifo(h.pipe, 0o600))
	h.proc = spawn(u.t, nil, program, "run", "--server", u.leaders[0].HTTP+","+u.leaders[1].HTTP, "--workload", "etl", "--lease", upgradeLease.String(),
		"--", "sh", "-c", `echo "id $SLOTD_TICKET_ID"; exec cat "$0"`, h.pipe)
	id := strings.TrimPrefix(h.await(&h.stdout, "id "), "id ")
	h.run = history.Run{Ticket: id, User: id, Slots: map[string]int{}, From: time.Now()}
	for _, node := range u.via.get(id, "").Nodes {
		h.run.Slots[node.Name] = node.Slots
	}
	u.holders = append(u.holders, h)
}

// letFinish ends a holder's command. `slotd run` exits with 0 only if it kept its ticket until then.
func (u *upgrade) letFinish(h *longHolder) {
	h.run.To = time.Now()
	testkit.Eventually(u.t, func() error {
		pipe, err := os.OpenFile(h.pipe, os.O_WRONLY|syscall.O_NONBLOCK, 0)
		if err != nil {
			return err
		}
		return pipe.Close()
	})
	h.wantExit(0)
	u.held = append(u.held, h.run)
	u.holders = slices.DeleteFunc(u.holders, func(other *longHolder) bool { return other == h })
}

// settle waits until the cluster is whole and admits, and a live leader keeps each long ticket.
func (u *upgrade) settle() {
	u.awaitLeaders(len(u.leaders))
	u.awaitNodes(len(u.agents))
	u.progress(u.recorder, 6)
	for _, h := range u.holders {
		testkit.Eventually(u.t, func() error {
			testkit.Equal(u.t, "a holder has exited: "+h.stderr.String(), h.hasExited(), false)
			r, err := u.via.try("GET", "/v1/tickets/"+h.run.Ticket, "")
			kept := strings.Contains(r.body, `"running"`) && !strings.Contains(r.body, "out of reach")
			return cmp.Or(err, testkit.Same("a leader keeps it: "+r.body, kept, true))
		})
	}
	u.awaitCounts("etl", len(u.holders), 0)
}

// useCLI runs a release's client commands against a leader, and leaves the cluster as it was.
func (u *upgrade) useCLI(program string, leader *server) {
	t := u.t
	cli := func(args ...string) string {
		t.Helper()
		return spawn(t, []string{"SLOTD_SERVER=" + leader.HTTP}, program, args...).wantExit(0)
	}
	testkit.Contains(t, cli("status"), "etl", "l0", "l1", "n0", "n3")
	testkit.Contains(t, cli("run", "--workload", "adhoc", "--", "printenv", "SLOTD_TICKET_WORKLOAD"), "adhoc")

	// It is sent to the other leader, so the calls below are forwarded.
	waiter := u.leaders[1-slices.Index(u.leaders, leader)].submit(202, `"workload": "etl"`)
	testkit.Contains(t, cli("tickets", "--workload", "etl"), u.holders[0].run.Ticket, u.holders[1].run.Ticket, waiter.ID)
	testkit.Contains(t, cli("explain", waiter.ID), "is queued", "2 of 2")
	testkit.Contains(t, cli("explain", "--workload", "etl"), "2 of 2")
	testkit.Contains(t, cli("cancel", waiter.ID), "is cancelled")
	u.awaitCounts("etl", len(u.holders), 0)

	// A leader that cannot read a stored key falls back on the history, and only warns.
	shown := spawn(t, nil, program, "policy", "show", "--server", leader.HTTP, "--format", "sql")
	testkit.Equal(t, "the policy", shown.wantExit(0), u.policy)
	testkit.Equal(t, "the warnings about it", shown.stderr.String(), "")
	testkit.Contains(t, cli("policy", "history"), "before the upgrade")
	testkit.Contains(t, cli("sql", "CREATE WORKLOAD extra IN all"), "is in force")
	testkit.Contains(t, cli("sql", "SELECT * FROM system.workloads"), "extra")
	testkit.Contains(t, cli("policy", "rollback", "1"), "is in force")

	testkit.Contains(t, cli("drain", "n0"), "n0 is drain")
	u.awaitNodes(len(u.agents) - 1)
	testkit.Contains(t, cli("drain", "n0", "--undo"), "takes work again")
	u.settle()
}

// checkHistory checks the load against its workload's limits, and with the long tickets against the nodes' slots.
func (u *upgrade) checkHistory() {
	for _, h := range slices.Clone(u.holders) {
		u.letFinish(h)
	}
	runs := u.recorder.Stop()
	for _, run := range runs {
		testkit.OK(u.t, run.Lost)
	}
	limits := history.Limits{Running: 4, RunningPerUser: 2, MinNodes: 2, NodeSlots: map[string]int{}}
	for i := range u.agents {
		limits.NodeSlots["n"+strconv.Itoa(i)] = upgradeNodeSlots
	}
	peak, err := history.Check(runs, limits)
	testkit.OK(u.t, cmp.Or(err, testkit.Same("the most that ran at once", peak, limits.Running)))
	testkit.Equal(u.t, "a query held slots", slices.ContainsFunc(runs, func(r history.Run) bool { return r.Slots["n0"] > 0 }), u.slots)

	_, err = history.Check(append(runs, u.held...), history.Limits{Running: 4 + 2, RunningPerUser: 2, MinNodes: 1, NodeSlots: limits.NodeSlots})
	testkit.OK(u.t, err)
	u.awaitIdle()
	u.t.Logf("%d queries and %d long tickets ran", len(runs), len(u.held))
}
