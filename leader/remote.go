package leader

import (
	"cmp"
	"context"
	"strings"
	"time"

	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/listing"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// asyncWait bounds how long an async call waits to learn whether its query
	// can run at once.
	asyncWait = 2 * time.Second
	// settleWait bounds how long a release waits for the slots to come back.
	settleWait = 3 * time.Second
	// maxPollWait is where a longer wait for a change is cut short.
	maxPollWait = 10 * time.Minute
)

// remote is the API for the tickets of this leader, whose holders are elsewhere.
type remote struct {
	wire.UnimplementedPeerServer
	*Leader
}

func (r remote) Admit(ctx context.Context, req *apiv1.AdmitRequest) (*apiv1.Ticket, error) {
	req = detached(req)
	fresh, err := r.newTicket(traceOnly(ctx), req, false)
	if err != nil {
		return nil, err
	}
	t, refusal := r.tickets.add(fresh)
	switch {
	case refusal != nil:
		return nil, r.refuse(fresh, refusal)
	case t == fresh:
		go r.admit(t)
	case !sameQuery(t.request, req):
		t.leave()
		return nil, r.refuse(fresh, apierr.Invalid("idempotency_key %q belongs to ticket %s, which is for another query: use a new key",
			text.Clip(req.GetIdempotencyKey()), t.ID()))
	default:
		fresh.cancel(nil)
		r.uplink.CatchUp(ctx)
		_ = t.renew(ctx) // The caller counts a whole lease from now. The reply shows a loss.
	}
	if !t.attend(ctx, req.GetAsync()) {
		return nil, apierr.From(ctx.Err())
	}
	if t.endedUnstarted() {
		return nil, t.whyUnstarted()
	}
	return t.describe(), nil
}

// sameQuery lets a repeated request differ in how it waits.
func sameQuery(a, b *apiv1.AdmitRequest) bool {
	b = proto.CloneOf(b)
	b.Async, b.Timeout = a.GetAsync(), a.GetTimeout()
	return proto.Equal(a, b)
}

// attend waits for the ticket to leave the queue or, if async, to enter it. It
// reports false if the caller left first.
func (t *Ticket) attend(ctx context.Context, async bool) bool {
	waiting := ctx
	if async {
		var cancel context.CancelFunc
		waiting, cancel = context.WithTimeout(ctx, asyncWait)
		defer cancel()
	}
	t.changed.Await(waiting, func() (decided bool) {
		t.locked(func() { decided = t.state != queued || async && t.waits })
		return decided
	})
	if ctx.Err() != nil {
		t.leave()
		return false
	}
	return true
}

// leave ends a ticket that none of its callers has learnt of, since nobody
// could release it.
func (t *Ticket) leave() {
	var last bool
	if t.locked(func() { t.callers--; last = t.callers == 0 }); last {
		t.confirm()
		t.end(callerLeft())
	}
}

// movedError keeps a ticket that runs on elsewhere from being shown as lost.
func (t *Ticket) movedError() (err error) {
	t.locked(func() {
		if t.ending.moved {
			err = t.ending.cause
		}
	})
	return err
}

func (t *Ticket) confirm() {
	t.locked(func() { t.confirmed = true })
	t.changed.Notify()
}

func (r remote) find(ctx context.Context, id string) (*Ticket, error) {
	r.uplink.CatchUp(ctx)
	adopting := r.tickets.isAdopting(id) // First, as it ends only once the ticket is in.
	if t := r.tickets.find(id); t != nil {
		return t, nil
	}
	if adopting {
		return nil, apierr.Unavailable("ticket %s is moving to another leader: try again", id)
	}
	if r.tickets.isClosed() {
		return nil, moved().cause
	}
	return nil, apierr.NoTicket(id)
}

func (r remote) GetTicket(ctx context.Context, req *apiv1.GetTicketRequest) (*apiv1.Ticket, error) {
	t, err := r.find(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	waiting, cancel := context.WithTimeout(ctx, min(req.GetWait().AsDuration(), maxPollWait))
	defer cancel()
	for {
		var changed <-chan struct{}
		if req.GetEtag() == "" {
			changed = t.changed.Next()
		} else {
			changed = t.Changed()
		}
		now := t.describe()
		unchanged := now.GetEtag() == req.GetEtag() || req.GetEtag() == "" && now.GetState() == queued
		if !unchanged || now.GetState().Ended() || waiting.Err() != nil {
			return now, t.movedError()
		}
		select {
		case <-changed:
		case <-waiting.Done():
			r.uplink.CatchUp(ctx)
		}
	}
}

func (r remote) RenewTicket(ctx context.Context, req *apiv1.RenewTicketRequest) (*apiv1.Ticket, error) {
	t, err := r.find(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	if p := req.GetProgress(); p != nil {
		if err := cmp.Or(setting.InRange("progress.fraction", p.GetFraction(), 0, 1),
			setting.InRange("progress.rows_scanned", p.GetRowsScanned(), 0, 1<<62),
			setting.InRange("progress.bytes_scanned", p.GetBytesScanned(), 0, 1<<62)); err != nil {
			return nil, apierr.Invalid("%v", err)
		}
	}
	if err := t.renew(ctx); err != nil {
		return nil, err
	}
	if req.GetProgress() != nil {
		progress := detached(req.GetProgress())
		t.locked(func() { t.progress = progress })
	}
	return t.describe(), nil
}

func (r remote) ReleaseTicket(ctx context.Context, req *apiv1.ReleaseTicketRequest) (*apiv1.Ticket, error) {
	e := ending{state: completed, message: strings.Clone(req.GetMessage()), resultCount: req.ResultCount, resultURL: strings.Clone(req.GetResultUrl())}
	switch req.GetOutcome() {
	case apiv1.Outcome_OUTCOME_FAILED:
		e.state = failed
	case apiv1.Outcome_OUTCOME_CANCELLED:
		e.state = cancelled
	}
	if err := checkEnding(e); err != nil {
		return nil, err
	}
	t, err := r.find(ctx, req.GetId())
	if err != nil {
		return nil, err
	}
	if req.GetHolder() {
		t.confirm()
	} else if t.seat.Attended {
		e.state = cancelled // Only its holder can say that such a query is done.
	}
	if e.state == cancelled {
		e.cause = apierr.New(apiv1.CodeCancelled, "the ticket was cancelled: %s", cmp.Or(e.message, "no reason was given"))
	}
	t.end(e)
	settling, cancel := context.WithTimeout(ctx, settleWait)
	defer cancel()
	if !req.GetHolder() && t.couldRunOn() {
		adopted := r.uplink.Seal(settling, t.ID())
		if adopted {
			return nil, moved().cause // The call goes on to the leader that has it.
		}
	}
	t.awaitSettled(settling)
	return t.describe(), t.movedError()
}

// couldRunOn reports whether an ended ticket's holder could renew it through another
// leader, if this one died before etcd knew of the end. With slots, the agents refuse
// that; but a cancel is rare enough to be made sure of.
func (t *Ticket) couldRunOn() bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	holdsSlots := len(t.nodes) > 0 && t.nodes[0].Slots > 0 && !t.bypass
	return !t.embedded && !t.ending.moved && (t.state == cancelled || !holdsSlots)
}

func (r remote) ListTickets(ctx context.Context, req *apiv1.ListTicketsRequest) (*apiv1.ListTicketsResponse, error) {
	filter, err := listing.NewFilter(req)
	if err != nil {
		return nil, err
	}
	r.uplink.CatchUp(ctx)
	var wanted []listing.Entry
	for _, t := range r.tickets.list(filter.WantsEnded()) {
		var key listing.Key
		var state apiv1.TicketState
		t.locked(func() { key, state = filter.Key(t.ID(), t.created, t.ended), t.state })
		if filter.Wants(key, state, t.seat.Workload, t.seat.Org, t.seat.User) {
			wanted = append(wanted, listing.Entry{Key: key, Describe: t.describe})
		}
	}
	return filter.Part(wanted, r.view.Now().Leaders), nil
}

func (r remote) GetStatus(ctx context.Context, _ *apiv1.GetStatusRequest) (*apiv1.Status, error) {
	return r.arbiter.Status(ctx)
}

func (r remote) GetScheduler(ctx context.Context, _ *apiv1.ListEntitiesRequest) (*apiv1.SystemTables, error) {
	return r.arbiter.Scheduler(ctx)
}

func (r remote) AwaitPolicy(ctx context.Context, req *wire.AwaitPolicyRequest) (*wire.Synced, error) {
	if !r.view.Changed.Await(ctx, func() bool { return r.view.Now().Rules.Revision >= req.GetRevision() }) {
		return nil, apierr.From(ctx.Err())
	}
	return &wire.Synced{}, nil
}
