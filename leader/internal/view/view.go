// Package view keeps a leader's picture of the cluster: its nodes, leaders,
// arbiter and policy, from etcd, gossip and its own checks of the agents. While etcd
// is out of reach, the last picture stands.
package view

import (
	"context"
	"errors"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wake"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

// Snapshot is the cluster at one moment. It is never modified.
type Snapshot struct {
	Rules  *Rules
	Router *scheduler.Router
	// Registered is all agents in etcd, by name, and Online those of them that are ready.
	Registered, Online []store.Node
	// Standings has one for each of Registered.
	Standings []Standing
	// NodesVersion grows when Online changes.
	NodesVersion uint64
	Leaders      []store.Leader
	// Unlisted is the last leaders to leave etcd. They may only be cut off from it.
	Unlisted []store.Leader
	// Arbiter has a Term of 0 while there is none.
	Arbiter store.Arbiter
}

// View follows the cluster.
type View struct {
	proc *process.Process
	// ownDigest identifies this leader's start-up policy.
	ownDigest string
	checker   *checker
	Changed   wake.Broadcast
	current   atomic.Pointer[Snapshot]
	// writing keeps the followers from losing each other's changes.
	writing sync.Mutex
	stop    func()
}

// Start publishes this leader's start-up policy, and returns once it has read the
// cluster and checked its agents.
func Start(ctx context.Context, proc *process.Process, own *policy.Policy) (*View, error) {
	v := &View{proc: proc, ownDigest: Digest(own), checker: newChecker(proc)}
	stored, err := v.publish(ctx, own)
	if err != nil {
		return nil, err
	}
	first := &Snapshot{}
	v.setRules(first, stored)
	v.current.Store(first)
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var running sync.WaitGroup
	v.stop = func() {
		cancel()
		running.Wait()
		v.checker.running.Wait()
	}

	var nodesRead, leadersRead, arbiterRead atomic.Bool
	running.Go(func() {
		proc.Store.FollowNodes(life, func(nodes []store.Node) {
			v.update(&nodesRead, func(s *Snapshot) {
				v.checker.follow(life, nodes)
				v.setNodes(s, nodes)
			})
		})
	})
	running.Go(func() { v.reviewNodes(life, &v.checker.changed) })
	running.Go(func() {
		proc.Store.FollowLeaders(life, func(leaders []store.Leader) {
			v.update(&leadersRead, func(s *Snapshot) { s.setLeaders(leaders) })
		})
	})
	running.Go(func() {
		proc.Store.FollowArbiter(life, func(arbiter store.Arbiter) {
			v.update(&arbiterRead, func(s *Snapshot) { s.Arbiter = arbiter })
		})
	})
	running.Go(func() {
		proc.Store.FollowPolicies(life, stored, func(p store.Policies) {
			v.update(nil, func(s *Snapshot) { v.setRules(s, p) })
		})
	})
	if proc.Gossip != nil {
		running.Go(func() { proc.Gossip.Connect(life, &v.Changed, v.gossipPeers) })
		running.Go(func() { v.reviewNodes(life, &proc.Gossip.Changed) })
	}

	reading, done := context.WithTimeout(ctx, 10*time.Second)
	defer done()
	if !v.Changed.Await(reading, func() bool { return nodesRead.Load() && leadersRead.Load() && arbiterRead.Load() }) {
		v.stop()
		return nil, errors.Join(errors.New("cannot read the cluster from etcd"), context.Cause(reading))
	}
	v.awaitChecks(reading)
	return v, nil
}

// reviewNodes works out the nodes' standings anew after each piece of news, until ctx ends.
func (v *View) reviewNodes(ctx context.Context, news *wake.Broadcast) {
	news.Await(ctx, func() bool {
		v.update(nil, func(s *Snapshot) { v.setNodes(s, s.Registered) })
		return false
	})
}

// awaitChecks waits for the first check of every agent, so that this leader is not
// elected over a cluster that seems empty. It waits only while answers keep coming.
func (v *View) awaitChecks(ctx context.Context) {
	const patience = time.Second
	for progress := true; progress; {
		joining := v.Now().count(Joining)
		waiting, cancel := context.WithTimeout(ctx, patience)
		progress = joining > 0 && v.Changed.Await(waiting, func() bool { return v.Now().count(Joining) < joining })
		cancel()
	}
}

// Now returns the latest snapshot.
func (v *View) Now() *Snapshot { return v.current.Load() }

// Close stops following.
func (v *View) Close() { v.stop() }

// update publishes a changed copy of the snapshot, and then sets read, if given.
func (v *View) update(read *atomic.Bool, change func(*Snapshot)) {
	v.writing.Lock()
	defer v.writing.Unlock()
	next := *v.Now()
	change(&next)
	v.current.Store(&next)
	if read != nil {
		read.Store(true)
	}
	v.Changed.Notify()
}

// KnownLeaders returns the listed leaders, and then the unlisted.
func (s *Snapshot) KnownLeaders() []store.Leader { return slices.Concat(s.Leaders, s.Unlisted) }

func (s *Snapshot) setLeaders(listed []store.Leader) {
	const maxUnlisted = 64
	unlisted := slices.DeleteFunc(s.KnownLeaders(), func(known store.Leader) bool {
		return slices.ContainsFunc(listed, func(l store.Leader) bool { return l.Instance == known.Instance })
	})
	s.Leaders, s.Unlisted = listed, unlisted[:min(len(unlisted), maxUnlisted)]
}

func (s *Snapshot) route() {
	cores := make([]float64, len(s.Online))
	for i, n := range s.Online {
		cores[i] = n.CPUCores
	}
	s.Router = scheduler.NewRouter(s.Rules.Policy, SchedulerNodes(s.Online), cores)
}

// Classify returns the workload that a request runs in.
func (s *Snapshot) Classify(req *apiv1.AdmitRequest) (*policy.Workload, scheduler.Basis, *scheduler.RefusalError) {
	return s.Router.Classify(scheduler.Request{
		Workload: req.GetWorkload(), Kind: req.GetKind(), Org: req.GetOrg(), User: req.GetUser(), ScanBytes: req.GetScanBytes(),
	})
}

// SchedulerNodes returns what the scheduler needs to know of agents.
func SchedulerNodes(agents []store.Node) []scheduler.Node {
	nodes := make([]scheduler.Node, len(agents))
	for i, n := range agents {
		nodes[i] = scheduler.Node{Name: n.Name, Slots: n.Slots, RoleGroup: n.RoleGroup, Lanes: n.Lanes}
	}
	return nodes
}

// Node returns the online agent of that name, which must exist.
func (s *Snapshot) Node(name string) store.Node {
	i, _ := slices.BinarySearchFunc(s.Online, name, func(n store.Node, name string) int { return strings.Compare(n.Name, name) })
	return s.Online[i]
}

func (v *View) gossipPeers() map[string]string {
	s, peers := v.Now(), map[string]string{}
	add := func(p store.Process) {
		if p.Gossip != "" {
			peers[p.Instance] = p.Gossip
		}
	}
	for _, n := range s.Registered {
		add(n.Process)
	}
	for _, l := range s.Leaders {
		add(l.Process)
	}
	return peers
}

// Lists reports whether etcd has an agent's instance.
func (v *View) Lists(instance string) bool {
	return slices.ContainsFunc(v.Now().Registered, func(n store.Node) bool { return n.Instance == instance })
}
