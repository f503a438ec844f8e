package querier

import (
	"cmp"
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/querier/internal/governor"
)

// The limits of one Schedule stream.
const (
	maxPermits   = 4096
	maxCostBytes = 1 << 40
	maxUsedTime  = 24 * time.Hour
)

// maxNodePermits bounds the requests of all streams together.
const maxNodePermits = 16 * maxPermits

// scheduling is the NodeScheduler service.
type scheduling struct {
	apiv1.UnimplementedNodeSchedulerServer
	wire.UnimplementedNodeViewServer
	node *node
	name string
	// permits counts the loans of all streams, the abandoned ones included.
	permits atomic.Int64
}

// borrower is one Schedule stream.
type borrower struct {
	node    *node
	stream  apiv1.NodeScheduler_ScheduleServer
	permits *atomic.Int64
	sending sync.Mutex
	// jobs is the one query that the stream's requests without a ticket count as.
	jobs governor.Query

	mu    sync.Mutex
	loans map[uint64]*loan
	// abandoned counts the loans that were released, but whose wait has yet to end.
	abandoned int
}

// loan is a permit that is held or waited for.
type loan struct {
	route  *governor.Route
	thread bool
	ctx    context.Context //nolint:containedctx // It ends the loan's waits.
	cancel context.CancelFunc
	// While waiting is true, permit belongs to the goroutine that waits.
	waiting bool
	permit  governor.Permit
}

func (s *scheduling) Schedule(stream apiv1.NodeScheduler_ScheduleServer) error {
	b := &borrower{node: s.node, stream: stream, permits: &s.permits, loans: map[uint64]*loan{}}
	defer b.close()
	for {
		req, err := stream.Recv()
		if errors.Is(err, io.EOF) {
			return nil
		} else if err != nil {
			return err
		}
		if refusal := b.handle(req); refusal != nil {
			return refusal
		}
	}
}

// handle returns an error for a request that shows a mistake in the client.
func (b *borrower) handle(req *apiv1.ScheduleRequest) *apiv1.Error {
	b.mu.Lock()
	defer b.mu.Unlock()
	id, used := req.GetId(), req.GetRelease().GetUsed()+req.GetRenew().GetUsed()
	switch l := b.loans[id]; {
	case used < 0 || used > max(maxCostBytes, int64(maxUsedTime)):
		return apierr.Invalid("request %d has used %d: give bytes or nanoseconds, from 0", id, used)
	case req.GetRelease() != nil:
		b.release(id, used)
	case req.GetRenew() != nil && (l == nil || l.waiting || !l.thread):
		return apierr.Invalid("request %d holds no thread's slot, so it cannot be renewed", id)
	case req.GetRenew() != nil:
		b.wait(id, l, func() error { return l.route.Renew(l.ctx, &l.permit, time.Duration(used)) })
	case req.GetAcquire() == nil:
		return apierr.Invalid("request %d has none of acquire, renew and release", id)
	case l != nil:
		return apierr.Invalid("request %d is in use: release it, or choose another id", id)
	case len(b.loans)+b.abandoned >= maxPermits:
		return apierr.New(apiv1.CodeQueueFull, "the stream has %d requests already: release some, or open another", maxPermits)
	case b.permits.Load() >= maxNodePermits:
		return apierr.New(apiv1.CodeQueueFull, "the node's streams have %d requests already: release some", maxNodePermits)
	default:
		return b.acquire(id, req.GetAcquire())
	}
	return nil
}

var operations = map[apiv1.Operation]policy.OperationKind{
	apiv1.Operation_OPERATION_READ: policy.OpRead, apiv1.Operation_OPERATION_WRITE: policy.OpWrite,
	apiv1.Operation_OPERATION_MASTER_THREAD: policy.OpMasterThread, apiv1.Operation_OPERATION_WORKER_THREAD: policy.OpWorkerThread,
}

func (b *borrower) acquire(id uint64, req *apiv1.Acquire) *apiv1.Error {
	kind, known := operations[req.GetOperation()]
	if !known || req.GetBytes() < 0 || req.GetBytes() > maxCostBytes || len(req.GetDisk()) > text.MaxNameBytes {
		return apierr.Invalid("request %d needs an operation, 0 to %d bytes, and a disk's name of at most %d", id, maxCostBytes, text.MaxNameBytes)
	}
	l := &loan{thread: kind == policy.OpMasterThread || kind == policy.OpWorkerThread, cancel: func() {}}
	work, refusal := b.workOf(req)
	b.permits.Add(1)
	switch b.loans[id] = l; {
	case refusal != nil:
		b.wait(id, l, func() error { return refusal })
		return nil //nolint:nilerr // It is the request's answer, and the stream goes on.
	case l.thread:
		l.route = work.threads(kind)
	default:
		l.route = work.disk(kind, req.GetDisk()).route
	}
	l.ctx, l.cancel = context.WithCancel(work.ctx)
	b.wait(id, l, func() (err error) {
		if l.thread {
			l.permit, err = l.route.Occupy(l.ctx)
		} else {
			l.permit, err = l.route.Acquire(l.ctx, req.GetBytes())
		}
		return err
	})
	return nil
}

func (b *borrower) workOf(req *apiv1.Acquire) (*Work, error) {
	if ticket, byTicket := req.GetOwner().(*apiv1.Acquire_Ticket); byTicket {
		if r, ok := b.node.lookup(ticket.Ticket); ok {
			return r.Work(), nil
		}
		return nil, noReservation(ticket.Ticket)
	}
	work, err := b.node.work(b.stream.Context(), governor.Owner{Workload: req.GetWorkload(), Background: governor.Background(req.GetBackground())})
	if err == nil {
		work.query = &b.jobs
	}
	return work, err
}

// wait answers once until has returned, unless the loan is released first. It needs b.mu.
func (b *borrower) wait(id uint64, l *loan, until func() error) {
	l.waiting = true
	go func() {
		reply := replyTo(id, l, until())
		b.sending.Lock() // First, so that loans stay counted while a client does not read.
		defer b.sending.Unlock()
		if b.settle(id, l, reply.GetGranted() != nil) {
			_ = b.stream.Send(reply) // Recv reports why a send failed.
		}
	}()
}

func replyTo(id uint64, l *loan, err error) *apiv1.ScheduleReply {
	reply := &apiv1.ScheduleReply{Id: id}
	switch refusal := apiv1.AsError(err); {
	case err == nil && l.thread:
		reply.Answer = &apiv1.ScheduleReply_Granted{Granted: &apiv1.Granted{QuantumNs: int64(l.route.Quantum())}}
	case err == nil:
		reply.Answer = &apiv1.ScheduleReply_Granted{Granted: &apiv1.Granted{}}
	case errors.Is(err, governor.ErrScaleDown):
		reply.Answer = &apiv1.ScheduleReply_ScaleDown{ScaleDown: true}
	default:
		reply.Answer = &apiv1.ScheduleReply_Error{Error: cmp.Or(refusal, apierr.New(apiv1.CodeLost, "%v", err))}
	}
	return reply
}

// settle ends a wait, and reports whether the client still wants its answer.
func (b *borrower) settle(id uint64, l *loan, granted bool) (wanted bool) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if l.waiting, wanted = false, b.loans[id] == l; !wanted {
		b.abandoned--
		b.permits.Add(-1)
		l.permit.Release(0)
	} else if !granted {
		b.release(id, 0)
	}
	return wanted
}

// release needs b.mu.
func (b *borrower) release(id uint64, used int64) {
	l := b.loans[id]
	if l == nil {
		return
	}
	delete(b.loans, id)
	if l.cancel(); l.waiting {
		b.abandoned++
	} else {
		b.permits.Add(-1)
		l.permit.Release(used)
	}
}

// close gives back all that the client held. It is charged for what it was granted,
// since it will not tell what it has used.
func (b *borrower) close() {
	b.mu.Lock()
	defer b.mu.Unlock()
	for id, l := range b.loans {
		if l.waiting {
			b.release(id, 0)
		} else {
			b.release(id, l.permit.Cost())
		}
	}
}
