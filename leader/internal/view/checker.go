package view

import (
	"context"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/leader/internal/agents"
)

const (
	// Each agent is checked every checkEvery, because certificates expire and are
	// replaced. In a large cluster that stretches, to one check per checkSpacing.
	checkEvery, checkSpacing = 5 * time.Second, 50 * time.Millisecond
	// firstRetry is the pause after a first failure. It doubles from there.
	firstRetry = 250 * time.Millisecond
	// At most maxChecks are under way that began within the last turnLength. Older
	// ones do not count, so silent agents cannot hold up the others.
	maxChecks, turnLength = 32, 100 * time.Millisecond
)

// checker finds out which of the registered agents this leader can use. Being in etcd
// proves neither an agent's credentials nor its address. Each leader judges for itself,
// so one whose own credentials are wrong takes no node from the others.
type checker struct {
	proc *process.Process
	// changed is notified when a finding changes.
	changed wake.Broadcast
	turns   chan struct{}
	running sync.WaitGroup

	mu     sync.Mutex
	agents map[target]*checked
}

// target is an agent process at an address.
type target struct{ instance, address string }

func targetOf(n store.Node) target { return target{n.Instance, n.Address} }

type checked struct {
	stop context.CancelFunc
	// finding is nil until the first check has ended.
	finding *agents.Finding
}

func newChecker(proc *process.Process) *checker {
	return &checker{proc: proc, turns: make(chan struct{}, maxChecks), agents: map[target]*checked{}}
}

// follow checks these nodes from now on and no others, until ctx ends.
func (c *checker) follow(ctx context.Context, nodes []store.Node) {
	c.mu.Lock()
	defer c.mu.Unlock()
	gone := c.agents
	c.agents = make(map[target]*checked, len(nodes))
	for _, n := range nodes {
		at := targetOf(n)
		if known := gone[at]; known != nil {
			c.agents[at] = known
			delete(gone, at)
		} else if c.agents[at] == nil {
			life, stop := context.WithCancel(ctx)
			agent := &checked{stop: stop}
			c.agents[at] = agent
			c.running.Go(func() { c.watch(life, n.Process, agent) })
		}
	}
	for _, agent := range gone {
		agent.stop()
	}
}

// findings returns one for each of the nodes: nil if its first check has yet to end.
func (c *checker) findings(nodes []store.Node) []*agents.Finding {
	c.mu.Lock()
	defer c.mu.Unlock()
	found := make([]*agents.Finding, len(nodes))
	for i, n := range nodes {
		if agent := c.agents[targetOf(n)]; agent != nil {
			found[i] = agent.finding
		}
	}
	return found
}

func (c *checker) period() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	return max(checkEvery, time.Duration(len(c.agents))*checkSpacing)
}

func (c *checker) watch(ctx context.Context, node store.Process, agent *checked) {
	for retry := firstRetry; ; {
		pause := c.period()
		found := c.checkInTurn(ctx, node, pause)
		if ctx.Err() != nil {
			return
		}
		c.record(node, agent, found)
		if found.Fault == nil {
			retry = firstRetry
		} else if retry < pause {
			pause = retry
			retry *= 2
		}
		if !wake.Sleep(ctx, pause-rand.N(pause/4)) { // The jitter spreads those that began together.
			return
		}
	}
}

func (c *checker) checkInTurn(ctx context.Context, node store.Process, next time.Duration) agents.Finding {
	select {
	case c.turns <- struct{}{}:
	case <-ctx.Done():
		return agents.Finding{}
	}
	endTurn := sync.OnceFunc(func() { <-c.turns })
	defer endTurn()
	defer time.AfterFunc(turnLength, endTurn).Stop()
	return agents.Check(ctx, c.proc, node, next)
}

func (c *checker) record(node store.Process, agent *checked, found agents.Finding) {
	c.mu.Lock()
	before := agent.finding
	news := supersedes(found, before)
	if news {
		agent.finding = &found
	}
	c.mu.Unlock()
	if !news {
		return
	}
	c.changed.Notify()
	if found.Fault != nil {
		c.proc.Log.Warn("leaving a node out: "+describe(found), "node", node.Name, "address", node.Address)
	} else if before != nil {
		c.proc.Log.Info("a node that was left out can be used now", "node", node.Name)
	}
}

// supersedes reports whether a finding replaces the one before. Silence replaces none:
// whether an agent that has answered is still alive is for gossip and etcd to say.
func supersedes(found agents.Finding, before *agents.Finding) bool {
	if before == nil {
		return true
	}
	return found.Fault != before.Fault && (found.Fault == nil || found.Fault.Certain)
}
