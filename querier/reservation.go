package querier

import (
	"context"
	"errors"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/querier/internal/governor"
)

// The causes with which a reservation's context ends.
var (
	ErrReleased = errors.New("the ticket was released")
	ErrExpired  = errors.New("the ticket's lease passed without a renewal")
	ErrDrained  = errors.New("the node was drained, and the grace time has passed")
	ErrStopped  = agentcall.ErrStopped
)

// Reservation is a ticket's right to run on this node.
type Reservation struct {
	node     *node
	workload string
	slots    int
	share    agentcall.Share
	query    governor.Query
	// ctx is made when the reservation is first looked up.
	ctx    context.Context //nolint:containedctx // The context is what a reservation hands out.
	cancel context.CancelCauseFunc

	// These are guarded by node.mu, and set once it runs.
	group *group
	// caller is the stream that last started or renewed it, if any.
	caller *caller
	ended  bool
}

func (r *Reservation) end(cause error) {
	if r.ended = true; r.cancel != nil {
		r.cancel(cause)
	}
}

func (r *Reservation) setCaller(c *caller) {
	if r.caller != nil {
		if r.caller.holds--; r.caller.gone {
			r.node.strays--
		}
	}
	if r.caller = c; c != nil {
		if c.holds++; c.gone {
			r.node.strays++
		}
	}
}

// Context ends with the reservation, before its slots go to another query.
// context.Cause tells why.
func (r *Reservation) Context() context.Context { return r.ctx }

// Workload returns the ticket's workload.
func (r *Reservation) Workload() string { return r.workload }

// Slots returns the slots it holds: 0 while slot admission is off.
func (r *Reservation) Slots() int { return r.slots }

// Allowance returns what the query may use on this node now. It shrinks and
// grows as other queries of the workload start and end here.
func (r *Reservation) Allowance() Allowance {
	r.node.mu.Lock()
	defer r.node.mu.Unlock()
	return r.group.allowance()
}

// Changed returns a channel that is closed when the allowance may have changed.
// Call it before Allowance, so as to miss nothing.
func (r *Reservation) Changed() <-chan struct{} { return r.group.changed.Next() }
