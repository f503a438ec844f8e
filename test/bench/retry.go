package main

import (
	"cmp"
	"context"
	"errors"
	"math/rand/v2"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

var errFull = errors.New("a limit is reached")

// polling makes a semaphore of one that fails with errFull. It pauses 20 ms, and
// twice as long each time up to 500 ms, less up to half for jitter.
func polling(try semaphore) semaphore {
	return func(ctx context.Context, caller int, q apiv1.Query) (func() error, error) {
		began := time.Now()
		for pause := 20 * time.Millisecond; ; pause = min(2*pause, 500*time.Millisecond) {
			release, err := try(ctx, caller, q)
			if !errors.Is(err, errFull) || time.Since(began) > q.Timeout || !wake.Sleep(ctx, pause-rand.N(pause/2)) {
				return release, err
			}
		}
	}
}

// reserver is slot admission without a queue: reserve on all nodes, and on any
// refusal release them and try again. It calls the real agents. Its budget is a
// counter in this process, which costs nothing and has no counterpart in a cluster.
type reserver struct {
	*counting
	agents map[string]apiv1.AgentClient
	free   atomic.Int64
	seq    atomic.Uint64
}

func (r *rig) reserver(c *cluster, budget int) (semaphore, error) {
	s := &reserver{counting: newCounting(c.limits), agents: map[string]apiv1.AgentClient{}}
	s.free.Store(int64(budget))
	for i, agent := range c.agents {
		conn, err := transport.NewClient(transport.TCP{}.Dial, agent.Listen)
		if err != nil {
			return nil, err
		}
		r.onClose(func() { _ = conn.Close() })
		s.agents[nodeName(i)] = apiv1.NewAgentClient(conn)
	}
	return polling(s.try), nil
}

func (s *reserver) try(ctx context.Context, _ int, q apiv1.Query) (func() error, error) {
	if s.free.Add(-nodesPerQuery) < 0 {
		s.free.Add(nodesPerQuery)
		return nil, errFull
	}
	attempt, names := &apiv1.Attempt{Ticket: s.newID(), Issuer: "reserver", Seq: s.seq.Add(1)}, s.nodesOf(q)
	onAll := func(call func(apiv1.AgentClient) error) error {
		var calls errgroup.Group
		for _, name := range names {
			calls.Go(func() error { return call(s.agents[name]) })
		}
		return calls.Wait()
	}
	release := func() error {
		defer s.free.Add(nodesPerQuery)
		return onAll(func(a apiv1.AgentClient) error {
			_, err := a.Release(ctx, &apiv1.ReleaseRequest{Attempt: attempt})
			return err
		})
	}
	err := onAll(func(a apiv1.AgentClient) error {
		_, err := a.Reserve(ctx, &apiv1.ReserveRequest{Attempt: attempt, Workload: "short", Slots: 1})
		return err
	})
	if status.Code(err) == codes.ResourceExhausted {
		return nil, cmp.Or(release(), errFull)
	} else if err != nil {
		return nil, err
	}
	return release, onAll(func(a apiv1.AgentClient) error {
		_, err := a.Start(ctx, &apiv1.StartRequest{Attempt: attempt, LeaseMs: apiv1.DefaultLease.Milliseconds()})
		return err
	})
}
