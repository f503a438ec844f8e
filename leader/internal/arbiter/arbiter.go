package arbiter

import (
	"context"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/view"
)

const (
	campaignPause = 50 * time.Millisecond
	// failurePause lets the other leaders try first after a term has failed.
	failurePause = 300 * time.Millisecond
)

// Arbiter stands for election, and serves the leaders while it holds a term.
type Arbiter struct {
	wire.UnimplementedArbiterServer
	proc    *process.Process
	view    *view.View
	agents  *agents.Pool
	metrics metrics

	// current is nil while another leader is the arbiter, or none is.
	current atomic.Pointer[term]
	began   wake.Broadcast
}

// New registers the arbiter's service and metrics with the process.
func New(proc *process.Process, v *view.View, pool *agents.Pool) *Arbiter {
	a := &Arbiter{proc: proc, view: v, agents: pool}
	a.metrics = newMetrics(a)
	wire.RegisterArbiterServer(proc.GRPC, a)
	return a
}

// Run campaigns whenever the seat is free, until ctx ends. It then resigns.
func (a *Arbiter) Run(ctx context.Context) {
	self := a.proc.Self
	var predecessor string
	vacant := func() bool {
		seat := a.view.Now().Arbiter
		if seat.Term != 0 && seat.Instance != self.Instance {
			predecessor = seat.Instance
			return false
		}
		return true
	}
	for pause := time.Duration(0); wake.Sleep(ctx, pause) && a.view.Changed.Await(ctx, vacant); {
		elected, err := a.proc.Store.Campaign(ctx, self)
		if pause = campaignPause; err != nil {
			pause = failurePause
			a.proc.Log.Debug("cannot stand for election", "error", err)
		}
		if elected == nil {
			continue
		}
		err = a.serve(ctx, elected, predecessor)
		if elected.Resign(); ctx.Err() == nil {
			pause = failurePause
			a.proc.Log.Warn("no longer the arbiter", "term", elected.Number, "reason", err)
		}
	}
}

// serve rebuilds the state from etcd and runs the term to its end.
func (a *Arbiter) serve(ctx context.Context, elected *store.Term, predecessor string) error {
	tickets, junk, err := elected.Tickets(ctx)
	if err != nil {
		return err
	}
	rateLimited, err := elected.RateLimited(ctx)
	if err != nil {
		return err
	}
	cluster := a.view.Now()
	takeover := Takeover{
		Term: elected.Number, Policy: cluster.Rules.Policy, Nodes: cluster.Online, Tickets: tickets, Junk: junk, RateLimited: rateLimited,
	}
	for _, l := range cluster.Leaders {
		if l.Instance != predecessor { // It is probably dead, though still listed.
			takeover.Leaders = append(takeover.Leaders, l.Instance)
		}
	}
	t := newTerm(a, elected, cluster, NewCore(time.Now(), takeover))
	a.metrics.elections.Inc()
	a.proc.Log.Info("elected arbiter", "term", elected.Number, "tickets", len(tickets))
	a.current.Store(t)
	defer a.current.Store(nil)
	a.began.Notify()
	return t.run(ctx)
}
