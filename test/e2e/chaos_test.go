package e2e

import (
	"cmp"
	"math/rand/v2"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/test/history"
)

var (
	loadSettings = []string{"MAX_NODES_PER_QUERY=2", "NODE_SELECTION_STRATEGY=stream", "SHORT_MAX_CONCURRENCY=4", "USER_SHORT_MAX_CONCURRENCY=2"}
	loadLimits   = history.Limits{Running: 4, RunningPerUser: 2, MinNodes: 2, NodeSlots: map[string]int{"n0": 3, "n1": 3, "n2": 3, "n3": 3}}
	loadAgent    = []string{"--slots", "3"}
)

// load has callers on every leader, each of which knows the others too.
func (c *cluster) load(lease, maxHold time.Duration) *history.Recorder {
	load := history.Load{Callers: 12, Users: 3, Lease: lease, MaxHold: maxHold}
	for i := range c.leaders {
		load.Clients = append(load.Clients, c.client(slices.Concat(c.leaders[i:], c.leaders[:i])...))
	}
	recorder := load.Start(c.t.Context())
	c.t.Cleanup(func() { recorder.Stop() })
	return recorder
}

func (c *cluster) client(leaders ...*server) *client.Client {
	var addresses []string
	for _, l := range leaders {
		addresses = append(addresses, l.HTTP)
	}
	api, err := client.New(strings.Join(addresses, ","))
	testkit.OK(c.t, err)
	c.t.Cleanup(api.Close)
	return api
}

// progress waits until so many more queries have been admitted.
func (c *cluster) progress(load *history.Recorder, more int) {
	c.t.Helper()
	goal := load.Admitted() + more
	testkit.Eventually(c.t, func() error { return testkit.Same("the queries admitted", min(load.Admitted(), goal), goal) })
}

// finish checks the history, and that nothing has leaked.
func (c *cluster) finish(load *history.Recorder) []history.Run {
	c.t.Helper()
	runs := load.Stop()
	peak, err := history.Check(runs, loadLimits)
	testkit.OK(c.t, cmp.Or(err, testkit.Same("the most that ran at once", peak, loadLimits.Running)))
	c.awaitIdle()
	return runs
}

// awaitLeaders waits until so many are connected, and returns the arbiter's index.
func (c *cluster) awaitLeaders(count int) (arbiter int) {
	c.t.Helper()
	c.awaitStatus(func(s status) (err error) {
		connected := 0
		for _, l := range s.Leaders {
			if l.Connected {
				connected++
			}
		}
		arbiter, err = strconv.Atoi(strings.TrimPrefix(s.Arbiter, "l"))
		return cmp.Or(err, testkit.Same("the leaders connected", connected, count))
	})
	return arbiter
}

// restartLeader starts it again at its old HTTP address.
func (c *cluster) restartLeader(i int) {
	c.t.Helper()
	c.leaders[i] = c.start("leader", "l"+strconv.Itoa(i), "--http", c.leaders[i].HTTP).ready("leader")
}

func TestNoLimitIsPassedUnderKillsAndPauses(t *testing.T) {
	etcd := newEnsemble(t)
	c := clusterOn(t, etcd.endpoints(), loadSettings...).populate(3, 0)
	c.addAgents(4, loadAgent...)
	load, random := c.load(2*time.Second, 200*time.Millisecond), rand.New(rand.NewPCG(1, 1))
	for round := range 10 {
		arbiter := c.awaitLeaders(3)
		leader, agent := (arbiter+round/5)%3, random.IntN(4)
		c.via = c.leaders[(leader+1)%3]
		c.progress(load, 20)
		switch round % 5 {
		case 0:
			c.leaders[leader].kill()
			c.progress(load, 20)
			c.restartLeader(leader)
		case 1:
			c.leaders[leader].signal(syscall.SIGSTOP)
			c.awaitLeaders(2)
			c.progress(load, 40)
			c.leaders[leader].signal(syscall.SIGCONT)
		case 2:
			c.agents[agent].kill()
			c.progress(load, 20)
			c.agents[agent] = c.start("agent", "n"+strconv.Itoa(agent), loadAgent...).ready("agent")
		case 3:
			c.agents[agent].signal(syscall.SIGSTOP)
			c.awaitNodes(3)
			c.progress(load, 20)
			c.agents[agent].signal(syscall.SIGCONT)
		case 4:
			member := etcd.leader()
			etcd.members[member].kill()
			c.progress(load, 20)
			etcd.start(member)
		}
		c.awaitNodes(4)
	}
	t.Logf("%d queries ran", len(c.finish(load)))
}
