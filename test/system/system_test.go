//go:build system

package system

import (
	"cmp"
	"context"
	"fmt"
	"maps"
	"slices"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/test/history"
)

// limits are what compose.yaml sets, and what its cpus and mem_limit come to.
var limits = history.Limits{Running: 3, RunningPerUser: 2, MinNodes: 2, NodeSlots: map[string]int{"agent1": 4, "agent2": 2, "agent3": 3}}

func without(services []string, left ...string) []string {
	return slices.DeleteFunc(slices.Clone(services), func(s string) bool { return slices.Contains(left, s) })
}

// await waits until the status, as a leader gives it, passes the check.
func (p *project) await(via string, check func(*apiv1.Status) error) (status *apiv1.Status) {
	p.t.Helper()
	c := p.client("read", via)
	testkit.Eventually(p.t, func() (err error) {
		ctx, cancel := context.WithTimeout(p.t.Context(), time.Second)
		defer cancel()
		if status, err = c.API().GetStatus(ctx, &apiv1.GetStatusRequest{}); err != nil {
			return err
		}
		return check(status)
	})
	return status
}

func readyNodes(s *apiv1.Status) map[string]int {
	slots := map[string]int{}
	for _, n := range s.GetNodes() {
		if n.GetState() == "ready" {
			slots[n.GetName()] = int(n.GetSlotsTotal())
		}
	}
	return slots
}

// whole waits until all processes are in touch, and returns the arbiter.
func (p *project) whole() string {
	p.t.Helper()
	return p.await(leaders[0], func(s *apiv1.Status) error {
		connected := slices.DeleteFunc(s.GetLeaders(), func(l *apiv1.LeaderStatus) bool { return !l.GetConnected() })
		if !maps.Equal(readyNodes(s), limits.NodeSlots) || len(connected) != len(leaders) {
			return fmt.Errorf("the nodes are %v and the leaders %v", readyNodes(s), connected)
		}
		return nil
	}).GetArbiter()
}

func (p *project) load(lease time.Duration) *history.Recorder {
	load := history.Load{Callers: 9, Users: 3, Lease: lease, MaxHold: 100 * time.Millisecond}
	for i := range leaders {
		load.Clients = append(load.Clients, p.client("client", slices.Concat(leaders[i:], leaders[:i])...))
	}
	recorder := load.Start(p.t.Context())
	p.t.Cleanup(func() { recorder.Stop() })
	return recorder
}

func (p *project) progress(load *history.Recorder) {
	p.t.Helper()
	goal := load.Admitted() + 100
	testkit.Eventually(p.t, func() error { return testkit.Same("the queries admitted", min(load.Admitted(), goal), goal) })
}

// finish checks the history, and that the whole budget is free again.
func (p *project) finish(load *history.Recorder) []history.Run {
	p.t.Helper()
	runs := load.Stop()
	peak, err := history.Check(runs, limits)
	testkit.OK(p.t, cmp.Or(err, testkit.Same("the most that ran at once", peak, limits.Running)))
	p.whole()
	p.await(leaders[0], func(s *apiv1.Status) error { return testkit.Same("the slots used", s.GetSlotsUsed(), 0) })
	for _, agent := range agents {
		testkit.Eventually(p.t, func() error { return p.idle(agent) })
	}
	return runs
}

func TestNetworkFaults(t *testing.T) {
	p := up(t)
	p.whole()
	load := p.load(3 * time.Second)
	replaced := func(arbiter string) {
		p.await(without(leaders, arbiter)[0], func(s *apiv1.Status) error {
			return testkit.Same("the old arbiter stays", s.GetArbiter() == arbiter, false)
		})
	}
	everyone := p.among(slices.Concat(etcds, leaders, agents)...) // Callers still reach it.
	for _, fault := range []struct {
		name   string
		strike func(arbiter string) (heal func())
	}{
		{"the arbiter is cut off", func(arbiter string) func() {
			defer replaced(arbiter)
			return p.drop(arbiter, everyone, "input", "output")
		}},
		{"the arbiter can send but not receive", func(arbiter string) func() {
			defer replaced(arbiter)
			return p.drop(arbiter, everyone, "input")
		}},
		{"the arbiter is cut off from etcd", func(arbiter string) func() {
			defer replaced(arbiter)
			return p.drop(arbiter, p.among(etcds...), "output")
		}},
		{"one leader cannot reach the arbiter", func(arbiter string) func() {
			lonely := without(leaders, arbiter)[0]
			heal := p.drop(lonely, p.among(arbiter), "output")
			p.await(arbiter, func(s *apiv1.Status) error {
				return testkit.Same("it is connected", slices.ContainsFunc(s.GetLeaders(), func(l *apiv1.LeaderStatus) bool { return l.GetName() == lonely && l.GetConnected() }), false)
			})
			return func() {
				heal()
				testkit.Equal(t, "the arbiter after all its challenges", p.whole(), arbiter)
			}
		}},
		{"an agent is cut off", func(arbiter string) func() {
			defer p.await(arbiter, func(s *apiv1.Status) error { return testkit.Same("the nodes", len(readyNodes(s)), 2) })
			return p.drop(agents[1], everyone, "input", "output")
		}},
		{"an etcd member is cut off", func(string) func() { return p.drop(etcds[0], everyone, "input", "output") }},
	} {
		arbiter, began := p.whole(), time.Now()
		p.progress(load)
		heal := fault.strike(arbiter)
		p.progress(load)
		heal()
		t.Logf("%s: passed in %.0f s", fault.name, time.Since(began).Seconds())
	}
	t.Logf("%d queries ran", len(p.finish(load)))
}

func TestTheClusterWorksWithoutUDP(t *testing.T) {
	p := up(t)
	p.whole()
	for _, service := range slices.Concat(leaders, agents) {
		p.drop(service, "udp dport 7072", "input")
	}
	load := p.load(3 * time.Second)
	p.progress(load)
	p.run("docker", "kill", p.containers[agents[0]])
	p.await(leaders[0], func(s *apiv1.Status) error { return testkit.Same("the nodes", len(readyNodes(s)), 2) })
	p.progress(load)
	p.run("docker", "start", p.containers[agents[0]])
	p.finish(load)
}

func TestRollingRestartsLoseNoTicket(t *testing.T) {
	p := up(t)
	p.whole()
	long, err := p.client("client", leaders...).Admit(t.Context(), client.Query{Org: "acme", User: "long"})
	testkit.OK(t, err)
	span := history.Run{Ticket: long.ID(), User: "long", From: time.Now(), Slots: map[string]int{}}
	for _, n := range long.Nodes() {
		span.Slots[n.GetName()] = int(n.GetSlots())
	}
	load := p.load(10 * time.Second)
	restart := func(services []string) {
		for _, service := range services {
			p.run("docker", "restart", "--time", "35", p.containers[service])
			p.whole()
			p.progress(load)
		}
	}
	restart(slices.Concat(leaders, etcds))
	span.To, span.Lost = time.Now(), context.Cause(long.Context())
	testkit.OK(t, long.Release())
	restart(agents)
	runs := append(p.finish(load), span)
	_, err = history.Check(runs, limits)
	testkit.OK(t, err)
	for _, run := range runs {
		testkit.OK(t, run.Lost)
	}
}

// BenchmarkPartition is the time from cutting the arbiter off until a query has
// been admitted through another leader.
func BenchmarkPartition(b *testing.B) {
	p := up(b)
	testkit.Timing(b, func() time.Duration {
		arbiter := p.whole()
		c, everyone := p.client("client", without(leaders, arbiter)[0]), p.among(slices.Concat(etcds, leaders, agents)...)
		heal := p.drop(arbiter, everyone, "input", "output")
		began := time.Now()
		ticket, err := c.Admit(b.Context(), client.Query{})
		testkit.OK(b, err)
		took := time.Since(began)
		testkit.OK(b, ticket.Release())
		heal()
		return took
	})
}
