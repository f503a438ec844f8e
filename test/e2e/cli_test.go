package e2e

import (
	"net"
	"runtime"
	"strings"
	"syscall"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
)

func TestRun(t *testing.T) {
	c := newCluster(t, 1, 2, append([]string{"CPU_LIMIT_ENABLED= 'True' "}, oneAtATime...)...)

	out := c.cli("run", "--org", "acme", "--scan-bytes", "2TiB", "--", "sh", "-c", "env; exit 7").wantExit(7)
	testkit.Contains(t, out, "SLOTD_TICKET_WORKLOAD=long", "SLOTD_TICKET_NODES=n", "SLOTD_TICKET_ADDRESSES=127.0.0.1:",
		"SLOTD_TICKET_MEMORY_BYTES=13743895347", "SLOTD_TICKET_CPU_CORES=6.4", `SLOTD_TICKET={"id":`)
	testkit.Contains(t, c.cli("tickets", "--all").wantExit(0), "failed", "exit status 7")
	c.cli("run", "no-such-command").wantExit(127)

	trapping := c.cli("run", "sh", "-c", `trap "exit 42" USR1; echo up; while :; do sleep 0.1; done`)
	trapping.await(&trapping.stdout, "up")
	timedOut := c.cli("run", "--timeout", "1s", "echo", "ran")
	testkit.Equal(t, "the output", timedOut.wantExit(1), "")
	testkit.Contains(t, timedOut.stderr.String(), "queue_timeout", "1 of 1")
	interrupted := c.cli("run", "echo", "ran")
	c.awaitCounts("short", 1, 1)
	interrupted.signal(syscall.SIGINT)
	testkit.Equal(t, "the output", interrupted.wantExit(130), "")
	c.awaitCounts("short", 1, 0)
	trapping.signal(syscall.SIGUSR1)
	trapping.wantExit(42)

	// The command ignores SIGTERM. Its children, one in a process group of its own, hold the output open.
	stubborn := c.cli("run", "--grace", "100ms", "sh", "-c", `trap "" TERM; timeout 600 sleep 600 & sleep 600 & echo "id $SLOTD_TICKET_ID"; wait`)
	id := strings.TrimPrefix(stubborn.await(&stubborn.stdout, "id "), "id ")
	testkit.Contains(t, c.cli("cancel", id, "--reason", "runaway").wantExit(0), id+" is cancelled")
	stubborn.wantExit(1)
	testkit.Contains(t, stubborn.stderr.String(), "runaway")
	c.awaitIdle()
}

func TestReportsKeepUsersTextInert(t *testing.T) {
	c := newCluster(t, 1, 1, "USER_SHORT_MAX_CONCURRENCY=1")
	const hostile = `"user": "\u001b[2Jana\nroot\t\u202e"`
	c.via.submit(201, hostile)
	waiter := c.via.submit(202, hostile)
	for _, args := range [][]string{{"tickets"}, {"tickets", "--json"}, {"tickets", waiter.ID}, {"tickets", "--state", "queued"}} {
		out := c.cli(args...).wantExit(0)
		testkit.Contains(t, out, waiter.ID, "1 of 1")
		testkit.Equal(t, "control characters in "+out, strings.ContainsAny(out, "\x1b\t\u202e") || strings.Contains(out, "\nroot"), false)
	}
	testkit.Contains(t, c.cli("status").wantExit(0), "n0", "1/10", "arbiter")
	testkit.Equal(t, "the queue", parse[status](t, c.cli("status", "--json", "--server", "grpc://"+c.via.Listen).wantExit(0)).workload("short").Queued, 1)
	c.cli("cancel", "nope").wantExit(1)
}

func TestWrongSettingsStopTheStart(t *testing.T) {
	for _, c := range []struct{ env, args, want string }{
		{"O2_WORK_GROUP_SHORT_MAX_PERCENT=80", "leader", `O2_WORK_GROUP_SHORT_MAX_PERCENT="80" is not allowed: use a fraction`},
		{"O2_WORK_GROUP_SLOT_PER_NODE_MEM=256", "agent", "greater than 256"},
		{"O2_WORK_GROUP_NODE_FACTOR=NaN", "capacity", `NODE_FACTOR="NaN"`},
		{"O2_WORK_GROUP_NODE_SELECTION_STRATEGY=random", "dev", "all, org, stream"},
		{"ZO_FEATURE_QUERY_QUEUE_ENABLED=maybe", "leader", "true or false"},
		{"SLOTD_CPU=lots", "agent", `SLOTD_CPU="lots"`},
		{"", "agent --memory 64", "such as 64GiB"},
		{"", "agent --role-group batch", "interactive, background, both"},
		{"", "leader --name a/b", "letters"},
		{"", "leader --etcd localhost", "HOST:PORT"},
		{"", "leader --http 7070", "HOST:PORT"},
		{"", "leader --preset other", "openobserve"},
		{"", "status --server ftp://host", "http://HOST:PORT"},
		{"SEARCH_PER_USER_LIMIT=51", "leader --preset nano", "from 1 to 50"},
		{"WORKER_WORKLOOPS=a:1", "agent --slots 2", "mutually exclusive"},
		{"WORKER_WORKLOOPS=*>a:1", "capacity", "must come last"},
		{"", "agent --workloops=", "no lane"},
		{"", "policy", "check, show"},
		{"", "stauts", "status"},
		{"", "run", "COMMAND"},
		{"", "run --timeout 0 true", "above 0"},
		{"", "capacity --rootfs /no/such/root", "directory"},
	} {
		p := slotd(t, strings.Fields(c.env), strings.Fields(c.args)...)
		p.wantExit(2)
		testkit.Contains(t, p.stderr.String(), c.want)
	}
}

func TestCapacity(t *testing.T) {
	p := slotd(t, []string{"O2_WORK_GROUP_NODE_FACTER=2", `SLOTD_MEMORY= "64GiB"`, "SLOTD_JSON=Yes", "SLOTD_CPU=1"}, "capacity", "--cpu", "16")
	testkit.Contains(t, p.wantExit(0), `"cpu_cores":16,`, `"memory_bytes":68719476736`, `"slots":16`, `"cpu_source":`, `"memory_source":`, `"lanes":[`)
	testkit.Contains(t, p.stderr.String(), "did you mean O2_WORK_GROUP_NODE_FACTOR?")

	here := parse[struct {
		Cores  float64 `json:"cpu_cores"`
		Memory int64   `json:"memory_bytes"`
	}](t, slotd(t, nil, "capacity", "--json").wantExit(0))
	testkit.Equal(t, "this machine has CPU and memory", here.Cores > 0 && here.Memory > 0, true)
}

func TestWhatIsOutOfReachOrTakenIsSaidPlainly(t *testing.T) {
	// It takes connections and never answers.
	silent, err := new(net.ListenConfig).Listen(t.Context(), "tcp", transport.FreeLoopback)
	testkit.OK(t, err)
	defer silent.Close()
	closed := freeAddresses(t, 1)[0]
	c := newCluster(t, 1, 1)
	for p, want := range map[*proc]string{
		slotd(t, nil, "agent", "--etcd", closed):                                   "cannot reach etcd at " + closed,
		slotd(t, nil, "leader", "--etcd", silent.Addr().String(), "--http", "off"): "does not answer",
		slotd(t, nil, "status", "--server", closed):                                "cannot reach the leader",
		slotd(t, nil, "dev", "--http", c.via.HTTP, "--etcd-listen", closed):        "already in use",
		slotd(t, nil, "etcd", "--data-dir", c.dataDir, "--listen", "127.0.0.1:0"):  "in use by another process",
		c.start("agent", "n0"): `the name "n0" is in use`,
	} {
		p.wantExit(1)
		testkit.Contains(t, p.stderr.String(), want)
	}
}

func freeAddresses(t testing.TB, count int) (addresses []string) {
	t.Helper()
	for range count {
		l, err := new(net.ListenConfig).Listen(t.Context(), "tcp", transport.FreeLoopback)
		testkit.OK(t, err)
		defer l.Close()
		addresses = append(addresses, l.Addr().String())
	}
	return addresses
}

func TestEtcdOfThreeMembers(t *testing.T) {
	peers := freeAddresses(t, 3)
	var members []*proc
	for _, name := range []string{"a", "b", "c"} {
		members = append(members, slotd(t, nil, "etcd", "--name", name, "--data-dir", t.TempDir(), "--listen", transport.FreeLoopback,
			"--initial-cluster", "a="+peers[0]+",b=http://"+peers[1]+",c="+peers[2]))
	}
	c := clusterOn(t, members[0].ready("etcd").Listen)
	c.via = slotd(t, nil, "leader", "--http", transport.FreeLoopback,
		"--etcd", members[1].ready("etcd").Listen+",http://"+members[2].ready("etcd").Listen).ready("leader")
	c.addAgents(1, "--slots", "1")
	testkit.Equal(t, "the nodes", len(c.via.submit(201, "").Nodes), 1)
}

func TestDevRunsItsDemoAndRestartsOnItsData(t *testing.T) {
	args := []string{"dev", "--http", transport.FreeLoopback, "--etcd-listen", transport.FreeLoopback, "--data-dir", t.TempDir(), "--leaders", "2"}
	dev := slotd(t, nil, append(args, "--demo")...)
	dev.await(&dev.stdout, "Ctrl-C")
	testkit.Contains(t, dev.stdout.String(), "3 nodes", "long", "background", `user "ana" is at its limit`, "the last is running: node-", "Try next")
	dev.kill()

	c := &cluster{t: t, via: slotd(t, nil, args...).ready("cluster")}
	c.via.call(200, "GET", "/readyz", "")
	testkit.Equal(t, "the slots once ready", parse[status](t, c.via.call(200, "GET", "/v1/status", "").body).SlotsTotal, 48)
	testkit.Equal(t, "the slots of a query", c.via.submit(201, "").Nodes[2].Slots, 1)

	file := writeFile(t, "trace.csv", "when,duration,kind,workload\n0,1,,\n50,1,alert,\n99,1,,all\n100,1,,\n")
	replay := c.cli("replay", file, "--column", "at=when", "--speed", "1000", "--limit", "3")
	testkit.Contains(t, replay.wantExit(0), "3 queries", "2 admitted", "background", "1 × unknown_workload, as at line 4")
	testkit.Contains(t, replay.stderr.String(), "100% [##########] 3/3")
	c.via.signal(syscall.SIGINT)
	c.via.wantExit(0)
}

func TestCompletionAndVersion(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 1, 1)
	id := c.via.submit(201, "").ID
	for typed, want := range map[string]string{
		"sim": "simulate", "dev --preset ": "nano", "cancel ": id + "\trunning in short", "drain ": "n0", "run --workload ": "background",
		"explain --server 127.0.0.1:1 ": ":4\n",
	} {
		testkit.Contains(t, c.cli(append([]string{"__complete"}, strings.Split(typed, " ")...)...).wantExit(0), want)
	}
	for _, shell := range []string{"bash", "zsh", "fish"} {
		testkit.Contains(t, slotd(t, nil, "completion", shell).wantExit(0), "__complete")
	}
	testkit.Contains(t, slotd(t, nil, "version").wantExit(0), "slotd ", runtime.Version(), runtime.GOOS+"/"+runtime.GOARCH)
}
