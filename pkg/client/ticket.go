package client

import (
	"cmp"
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/protobuf/proto"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/silence"
	"github.com/slotd/slotd/internal/wake"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// watchAfter spares short queries the call that waits for news. A cancel
	// meanwhile is late by this much, and the slots stay held until it is seen.
	watchAfter = 50 * time.Millisecond
	watchFor   = 30 * time.Second
	retryPause = 200 * time.Millisecond
	// crowdedPause is the time between looks at a ticket while its leader has no place
	// for a call that waits.
	crowdedPause = time.Second
	// admitGrace is how far past a query's timeout its leader may take to say so.
	admitGrace = 1500 * time.Millisecond
	// answerWait is how long a leader may take to answer a call that does not wait.
	answerWait = 5 * time.Second
	// turnWait bounds a call that may have to get past a silent leader.
	turnWait = silence.Limit + answerWait
)

// Ticket is one query's admission. It is safe for concurrent use.
type Ticket struct {
	api     apiv1.LeaderClient
	id      string
	lease   time.Duration
	ctx     context.Context //nolint:containedctx // The context is what a ticket hands out.
	cancel  context.CancelCauseFunc
	changed wake.Broadcast
	// expiry ends the context if no renewal succeeds in time.
	expiry *time.Timer
	// failure is that of the last renewal, or nil.
	failure atomic.Pointer[apiv1.Error]

	// stopAutoRelease unhooks the ticket from the context given to Admit.
	stopAutoRelease func() bool

	ending sync.Once
	endErr error

	mu     sync.Mutex
	latest *apiv1.Ticket
}

// Admit waits until the query may run, and returns its ticket. The ticket lasts
// until Release or the end of ctx, so bound the wait with q.Timeout, not ctx.
//
// If ctx ends first, Admit returns its cause. Any other error is an
// *apiv1.Error, whose code tells a timeout from a refusal or an outage.
func (c *Client) Admit(ctx context.Context, q Query) (*Ticket, error) {
	req := q.Request()
	req.ConfirmEnd = true
	// JSON would alter text that is not UTF-8, and gRPC would call it an outage.
	if _, err := proto.Marshal(req); err != nil {
		return nil, apierr.Invalid("%v", err)
	}
	asking, cancel := context.WithTimeoutCause(ctx, max(cmp.Or(q.Timeout, apiv1.MaxTimeout), 0)+admitGrace,
		apierr.Unavailable("the leader has not answered, though the query's timeout has passed"))
	defer cancel()
	sent := time.Now()
	admitted, err := c.API().Admit(asking, req)
	if err != nil {
		return nil, err
	}
	t := &Ticket{api: c.API(), id: admitted.GetId(), lease: admitted.GetLease().AsDuration(), latest: admitted}
	t.ctx, t.cancel = context.WithCancelCause(ctx)
	// All that is known of the lease's start is that it was after sent. After a
	// long wait that is too little, and a renewal tells more.
	if time.Since(sent) > t.lease/3 {
		if sent, err = t.renewFirst(); err != nil {
			_ = t.end(apiv1.Outcome_OUTCOME_CANCELLED, "")
			return nil, err
		}
	}
	t.expiry = time.AfterFunc(t.left(sent), func() {
		why := "the leader or a node was out of reach, or this process was suspended"
		if failure := t.failure.Load(); failure != nil {
			why = failure.GetMessage()
		}
		t.cancel(apierr.New(apiv1.CodeLost, "the ticket's lease of %v passed: %s", t.lease, why))
	})
	t.stopAutoRelease = context.AfterFunc(ctx, func() { _ = t.end(apiv1.Outcome_OUTCOME_CANCELLED, "its holder's context ended") })
	go t.keepAlive(sent)
	go t.watch(context.WithoutCancel(ctx))
	return t, nil
}

// ID identifies the ticket in the whole cluster. Send it to the nodes with the
// query, so that they can look up their reservation.
func (t *Ticket) ID() string { return t.id }

// Workload returns the workload that the query runs in.
func (t *Ticket) Workload() string { return t.Info().GetWorkload() }

// Nodes returns where the query runs, with its latest allowance on each.
func (t *Ticket) Nodes() []*apiv1.TicketNode { return t.Info().GetNodes() }

// Allowance returns the least on any of its nodes. Either is 0 where there is no limit.
func (t *Ticket) Allowance() (memoryBytes int64, cpuCores float64) {
	for i, n := range t.Nodes() {
		if i == 0 {
			memoryBytes, cpuCores = n.GetMemoryBytes(), n.GetCpuCores()
		}
		memoryBytes, cpuCores = min(memoryBytes, n.GetMemoryBytes()), min(cpuCores, n.GetCpuCores())
	}
	return memoryBytes, cpuCores
}

// Settings returns what the workload sets for the engine, such as max_threads.
func (t *Ticket) Settings() map[string]string { return maps.Clone(t.Info().GetSettings()) }

// Info returns the ticket as the leader last described it. Do not modify it.
func (t *Ticket) Info() *apiv1.Ticket {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.latest
}

// Context ends with the ticket, before its slots go to another query. Run the
// query under it. If the ticket was lost or someone cancelled it, context.Cause
// returns an *apiv1.Error that says why.
func (t *Ticket) Context() context.Context { return t.ctx }

// Changed returns a channel that is closed when an allowance may have changed,
// or the ticket ends. Call it before Nodes, so as to miss nothing.
func (t *Ticket) Changed() <-chan struct{} {
	if next := t.changed.Next(); t.ctx.Err() == nil {
		return next
	}
	return t.ctx.Done()
}

// Release gives the slots back. Call it once the query has stopped, even if the
// ticket was lost or cancelled: until then, or until the lease passes, the slots
// stay held. It can be called more than once.
func (t *Ticket) Release() error {
	t.stopAutoRelease()
	return t.end(apiv1.Outcome_OUTCOME_COMPLETED, "")
}

// Fail is Release for a query that went wrong. The ticket's record keeps err's text.
func (t *Ticket) Fail(err error) error {
	t.stopAutoRelease()
	return t.end(apiv1.Outcome_OUTCOME_FAILED, apierr.Summary(err))
}

// end tells the leader that the query has stopped, which also confirms an end
// that the leader began.
func (t *Ticket) end(outcome apiv1.Outcome, message string) error {
	t.ending.Do(func() {
		t.cancel(nil)
		t.changed.Notify()
		ctx, cancel := context.WithTimeoutCause(context.WithoutCancel(t.ctx), turnWait, apierr.Unavailable("no leader has answered a release"))
		defer cancel()
		_, t.endErr = t.api.ReleaseTicket(ctx, &apiv1.ReleaseTicketRequest{Id: t.id, Outcome: outcome, Message: message, Holder: true})
	})
	return t.endErr
}

// left returns how long a lease lasts that was asked for at sent. It errs on
// the short side, so that the context ends before the leader gives up.
func (t *Ticket) left(sent time.Time) time.Duration {
	return time.Until(sent.Add(t.lease - t.lease/50))
}

func (t *Ticket) renew() (sent time.Time, _ error) {
	ctx, cancel := context.WithTimeoutCause(t.ctx, min(max(t.lease/4, time.Second), answerWait), apierr.Unavailable("the leader has not answered a renewal"))
	defer cancel()
	sent = time.Now()
	_, err := t.api.RenewTicket(ctx, &apiv1.RenewTicketRequest{Id: t.id})
	return sent, err
}

// renewFirst goes on trying, so that a leader which fails just then does not waste a long wait.
func (t *Ticket) renewFirst() (sent time.Time, err error) {
	giveUp := time.Now().Add(min(t.lease, turnWait))
	for {
		sent, err = t.renew()
		if apiv1.AsError(err).GetCode() != apiv1.CodeUnavailable || time.Now().After(giveUp) || !wake.Sleep(t.ctx, retryPause) {
			return sent, err
		}
	}
}

func (t *Ticket) keepAlive(sent time.Time) {
	defer t.expiry.Stop()
	for pause := time.Until(sent.Add(t.lease / 3)); wake.Sleep(t.ctx, pause); {
		sent, err := t.renew()
		t.failure.Store(apiv1.AsError(err))
		switch code := apiv1.AsError(err).GetCode(); {
		case err == nil:
			t.expiry.Reset(t.left(sent))
			pause = t.lease / 3
		case code == apiv1.CodeLost || code == apiv1.CodeNotFound:
			t.cancel(apierr.New(apiv1.CodeLost, "%s", apiv1.AsError(err).GetMessage()))
		default:
			pause = min(retryPause, t.lease/10)
		}
	}
	t.changed.Notify()
}

// watch waits on the leader for news of the ticket. Its calls are left to end
// by themselves after a release, which keeps their connections reusable.
func (t *Ticket) watch(ctx context.Context) {
	for pause := watchAfter; wake.Sleep(t.ctx, pause) && t.ctx.Err() == nil; {
		call, cancel := context.WithTimeout(ctx, watchFor+answerWait)
		stop := context.AfterFunc(t.ctx, func() { time.AfterFunc(time.Second, cancel) })
		news, err := t.api.GetTicket(call, &apiv1.GetTicketRequest{Id: t.id, Etag: t.Info().GetEtag(), Wait: durationpb.New(watchFor)})
		stop()
		cancel()
		if apiv1.AsError(err).GetCode() == apiv1.CodeQueueFull {
			pause = crowdedPause
			continue
		}
		// A ticket without an etag is the arbiter's record of one whose leader is
		// gone. Renewals find out the rest.
		if pause = watchAfter; err != nil || news.GetEtag() == "" {
			pause = retryPause
			continue
		}
		// A leader that is cut off thinks a ticket lost which another has adopted.
		if news.GetState() == apiv1.TicketState_TICKET_STATE_LOST {
			if _, err := t.renew(); err == nil {
				continue
			}
		}
		t.mu.Lock()
		t.latest = news
		t.mu.Unlock()
		t.changed.Notify()
		if news.GetState().Ended() {
			t.cancel(cmp.Or(news.GetError(), apierr.New(apiv1.CodeCancelled, "the ticket was released by someone else")))
		}
	}
}
