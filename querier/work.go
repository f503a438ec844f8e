package querier

import (
	"context"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/querier/internal/governor"
)

// Work is how one query, or one background job, uses the node's CPU and disks under
// the policy. Where the policy has no resource for something, it is not limited.
// It is safe for concurrent use.
type Work struct {
	ctx      context.Context //nolint:containedctx // It ends the waits of an io.Reader, which takes none.
	governor *governor.Governor
	owner    governor.Owner
	query    *governor.Query
	// unscheduled is true if its threads take no slots.
	unscheduled bool
}

// Background is a kind of work whose workload the policy names.
type Background int

// These run in merge_workload and mutation_workload, or else in the default one.
const (
	Merge    = Background(governor.Merge)
	Mutation = Background(governor.Mutation)
)

// Work returns that of the ticket's workload, which ends with the reservation.
func (r *Reservation) Work() *Work {
	return &Work{ctx: r.ctx, governor: r.node.governor, owner: governor.Owner{Workload: r.workload}, query: &r.query}
}

// Work is for a job without a ticket, and ends with ctx. A workload that a query
// could not name is refused with an *apiv1.Error.
func (a *Agent) Work(ctx context.Context, workload string) (*Work, error) {
	return a.node.work(ctx, governor.Owner{Workload: workload})
}

// BackgroundWork is Work in the workload that the policy gives a kind of job.
func (a *Agent) BackgroundWork(ctx context.Context, kind Background) (*Work, error) {
	if kind != Merge && kind != Mutation {
		return nil, apierr.Invalid("%d is no kind of background work: use Merge or Mutation", kind)
	}
	return a.node.work(ctx, governor.Owner{Background: governor.Background(kind)})
}

func (n *node) work(ctx context.Context, owner governor.Owner) (*Work, error) {
	if refusal := n.governor.Check(owner); refusal != nil {
		return nil, apierr.New(refusal.Code, "%v", refusal)
	}
	return &Work{ctx: ctx, governor: n.governor, owner: owner, query: &governor.Query{}}, nil
}

// Unscheduled returns the same work, but with threads that take no slots and whose
// CPU time is not charged. Its use of disks is still limited.
func (w *Work) Unscheduled() *Work {
	free := *w
	free.unscheduled = true
	return &free
}
