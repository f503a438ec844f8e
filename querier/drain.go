package querier

import (
	"context"
	"net"
	"slices"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/wake"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// DefaultGrace is how long running work gets to finish when a node is drained.
const DefaultGrace = 30 * time.Second

// Drain stops the node from taking new work, and waits for what runs there to
// finish. It returns false if Config.Grace passes or ctx ends first. Call it
// before Close.
func (a *Agent) Drain(ctx context.Context) (idle bool) {
	a.leaving.Store(true)
	a.setDraining(true, a.grace)
	ctx, cancel := context.WithTimeout(ctx, a.grace)
	defer cancel()
	return a.node.emptied.Await(ctx, func() bool { return a.node.count() == 0 })
}

// setDraining begins a drain, after which grace the remaining work is stopped, or undoes one.
func (a *Agent) setDraining(draining bool, grace time.Duration) {
	a.draining.Lock()
	defer a.draining.Unlock()
	a.setDrainingLocked(draining, grace)
}

// waitFor keeps the node drained until the address answers, unless it is drained or
// undrained meanwhile. A sidecar starts before its engine.
func (a *Agent) waitFor(ctx context.Context, address string) {
	if ctx, a.stopWaiting = context.WithCancel(ctx); address == "" {
		return
	}
	a.node.do(func(time.Time) { a.node.slots.Draining = true })
	a.proc.Log.Info("taking no work until the engine listens", "address", address)
	go func() {
		dialer := net.Dialer{Timeout: time.Second}
		for wake.Sleep(ctx, 250*time.Millisecond) {
			if conn, err := dialer.DialContext(ctx, "tcp", address); err == nil {
				_ = conn.Close()
				break
			}
		}
		a.draining.Lock()
		defer a.draining.Unlock()
		if ctx.Err() == nil {
			a.setDrainingLocked(false, 0)
		}
	}()
}

func (a *Agent) setDrainingLocked(draining bool, grace time.Duration) {
	a.stopWaiting()
	if a.graceTimer != nil {
		a.graceTimer.Stop()
	}
	if draining {
		a.graceTimer = time.AfterFunc(grace, a.node.revokeAll)
	}
	a.node.do(func(time.Time) { a.node.slots.Draining = draining })
	a.record.Draining = draining
	a.registration.UpdateNode(a.record)
	a.proc.Log.Info("drain", "draining", draining, "grace", grace, "reservations", a.node.count())
}

func (n *node) count() (reservations int) {
	n.do(func(time.Time) { reservations = len(n.held) })
	return reservations
}

func (n *node) isDraining() (draining bool) {
	n.do(func(time.Time) { draining = n.slots.Draining })
	return draining
}

// revokeAll stops the work that has outlasted a drain. Its leaders, once they
// have told its holders, release the slots.
func (n *node) revokeAll() {
	n.do(func(time.Time) {
		for _, entry := range slices.Collect(n.slots.All()) {
			if n.slots.Draining && n.slots.Revoke(entry.Attempt) == nil {
				n.drop(entry.Ticket, n.held[entry.Ticket], ErrDrained)
			}
		}
	})
}

func (s *service) Drain(_ context.Context, req *apiv1.DrainRequest) (*apiv1.DrainResponse, error) {
	grace := s.agent.grace
	if req.GraceMs != nil {
		grace = time.Duration(min(req.GetGraceMs(), 1<<40)) * time.Millisecond
	}
	if err := setting.InRange("the grace", grace, 0, apiv1.MaxTimeout); err != nil {
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	if req.GetUndo() && s.agent.leaving.Load() {
		return nil, apierr.Invalid("node %s is shutting down, which cannot be undone: start it again once it has stopped", s.agent.Name())
	}
	s.agent.setDraining(!req.GetUndo(), grace)
	return &apiv1.DrainResponse{Draining: !req.GetUndo(), Reservations: int32(s.node.count()), GraceMs: grace.Milliseconds()}, nil
}
