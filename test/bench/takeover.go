package main

import (
	"context"
	"errors"
	"fmt"
	"syscall"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/leader"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const runningTickets = 10_000

// takeover gives the arbiter a process of its own. It has no callers, so its CPU
// is what arbitrating alone costs.
func takeover(ctx context.Context, r *run, servers *rig) error {
	sample := func(name string, signal syscall.Signal) func() error {
		return func() error {
			defer servers.scope()()
			c, arbiter, err := servers.withLoneArbiter(ctx)
			if err != nil {
				return err
			}
			if signal == syscall.SIGKILL {
				if err := r.lap(ctx, contender{"a lone arbiter", c.embedded, []meter{cpuMeter("the arbiter", arbiter)}}); err != nil {
					return err
				}
			}
			pause, err := c.pauseAround(ctx, func() error { return arbiter.Signal(signal) })
			r.add("takeover with 10,000 running, after "+name, "ms", pause.Seconds()*1000)
			return err
		}
	}
	return r.interleave(sample("SIGTERM", syscall.SIGTERM), sample("kill -9", syscall.SIGKILL))
}

func (r *rig) withLoneArbiter(ctx context.Context) (*cluster, *server, error) {
	store, err := r.etcd(ctx)
	if err != nil {
		return nil, nil, err
	}
	c, err := r.fleet(ctx, store, "bench", nodes)
	if err != nil {
		return nil, nil, err
	}
	arbiter, err := r.slotd(ctx, "leader", "--etcd", store.Listen, "--cluster", c.name, "--name", "arbiter", "--http", transport.FreeLoopback)
	if err != nil {
		return nil, nil, err
	}
	return c, arbiter, r.lead(ctx, c)
}

// pauseAround returns the longest time between grants to one caller, and fails
// unless the next arbiter counts every running ticket and none is lost.
func (c *cluster) pauseAround(ctx context.Context, fault func() error) (pause time.Duration, _ error) {
	held := make([]*leader.Ticket, runningTickets)
	var admitting errgroup.Group
	admitting.SetLimit(256)
	for i := range held {
		admitting.Go(func() (err error) {
			held[i], err = c.leaders[i%2].Admit(ctx, queries(i)())
			return err
		})
	}
	if err := admitting.Wait(); err != nil {
		return 0, err
	}
	next, began := queries(1), time.Now()
	for last, struck := began, false; time.Since(began) < pause+time.Second; last = time.Now() {
		if !struck && time.Since(began) > time.Second/2 { // By now each has its own key.
			if struck = true; fault() != nil {
				return 0, errors.New("the arbiter has exited by itself")
			}
		}
		release, err := c.embedded(ctx, 1, next())
		if err != nil {
			return 0, err
		}
		pause = max(pause, time.Since(last))
		_ = release() // An embedded release has no error.
	}
	for _, ticket := range held {
		if lost := context.Cause(ticket.Context()); lost != nil {
			return 0, fmt.Errorf("the takeover cost a ticket: %w", lost)
		}
	}
	return pause, c.await(ctx, "another arbiter to count all tickets", func(s *apiv1.Status) bool {
		return s.GetArbiter() != "arbiter" && s.GetSlotsUsed() == runningTickets*nodesPerQuery
	})
}
