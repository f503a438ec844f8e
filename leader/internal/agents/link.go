package agents

import (
	"context"
	"errors"
	"maps"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// maxBacklog bounds the calls that wait for one agent.
	maxBacklog = 1 << 17
	// maxIdleAllowances bounds those that are kept of workloads without a hold here. An agent
	// of release 1 sends one only when it changes, so a ticket that is adopted needs the last.
	maxIdleAllowances = 256
	// The pause between streams doubles while they keep failing.
	firstRedial, maxRedial = 25 * time.Millisecond, 500 * time.Millisecond
)

// link is the stream to one agent process. It connects when there is something
// to send, and reconnects for as long as tickets run there or releases are owed.
type link struct {
	pool *Pool
	node *wire.Node
	ctx  context.Context //nolint:containedctx // It is the link's own life.
	stop context.CancelFunc
	// wanted is true if it has been looked up since the pool's last sweep.
	wanted atomic.Bool

	mu sync.Mutex
	// outbox is nil unless the link's goroutine runs.
	outbox *transport.Outbox[[]byte]
	// waiting has an entry for each call without an answer. Answers come in order.
	waiting    []waiter
	holds      map[string]*Hold // by ticket
	watchers   map[*Hold]bool
	allowances map[string]*apiv1.Allowance // by workload
}

func newLink(p *Pool, node *wire.Node) *link {
	l := &link{pool: p, node: node, holds: map[string]*Hold{}, watchers: map[*Hold]bool{}, allowances: map[string]*apiv1.Allowance{}}
	l.ctx, l.stop = context.WithCancel(p.ctx)
	return l
}

func (l *link) locked(do func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	do()
}

func (l *link) close() { l.locked(l.stop) }

func (l *link) isOwedAnswers() (yes bool) {
	l.locked(func() { yes = len(l.waiting) > 0 })
	return yes
}

func (l *link) closeIfIdle() (idle bool) {
	l.locked(func() {
		if idle = len(l.holds)+len(l.waiting) == 0; idle {
			l.stop()
		}
	})
	return idle
}

func (l *link) send(call Call, r *round, index int) {
	w := waiter{encoded: call.Encoded, resendUntil: call.resendUntil, round: r, index: int32(index)}
	l.mu.Lock()
	defer l.mu.Unlock()
	switch {
	case l.ctx.Err() != nil:
		w.deliver(Answer{Err: errClosed})
	case len(l.waiting) >= maxBacklog:
		w.deliver(Answer{Err: errBacklog})
	default:
		if l.outbox == nil {
			outbox := transport.NewOutbox[[]byte]()
			l.outbox = outbox
			l.pool.running.Go(func() { l.run(outbox) })
		}
		if call.pair {
			l.waiting = append(l.waiting, waiter{round: r, index: w.index, leads: true})
		}
		l.waiting = append(l.waiting, w)
		l.outbox.Put(w.encoded)
	}
}

func (l *link) run(outbox *transport.Outbox[[]byte]) {
	for pause := firstRedial; outbox != nil; pause = min(2*pause, maxRedial) {
		began := time.Now()
		if outbox = l.broken(l.exchange(outbox)); time.Since(began) > maxRedial {
			pause = firstRedial
		}
		if outbox != nil {
			wake.Sleep(l.ctx, pause)
		}
	}
}

// broken fails the calls of a stream that has ended. It returns the outbox of
// the next stream, if one is needed to deliver releases or to learn what became
// of running tickets.
func (l *link) broken(err error) (next *transport.Outbox[[]byte]) {
	var lost []*Hold
	l.locked(func() {
		cutShort, now := l.waiting, time.Now()
		l.waiting, next = nil, transport.NewOutbox[[]byte]()
		for _, w := range cutShort {
			if w.deliver(Answer{Err: err}); now.Before(w.resendUntil) && !errors.Is(err, errGone) {
				l.waiting = append(l.waiting, waiter{encoded: w.encoded, resendUntil: w.resendUntil})
				next.Put(w.encoded)
			}
		}
		if (Answer{Err: err}).hopeless() {
			lost = slices.Collect(maps.Values(l.holds))
		}
		if l.ctx.Err() != nil || len(l.waiting) == 0 && len(l.holds) == len(lost) {
			l.waiting, next = nil, nil
		}
		l.outbox = next
	})
	for _, h := range lost {
		h.Lose(&RefusalError{l.node.GetName(), Answer{Err: err}})
	}
	return next
}

func (l *link) receive(batch *apiv1.AgentAnswers) (err error) {
	var lost []*Hold
	l.locked(func() {
		if len(batch.GetResults()) > len(l.waiting) {
			err = errors.New("it answered calls that were not made")
			return
		}
		l.keepAllowancesLocked(batch.GetAllowances())
		for h := range l.watchers {
			if slices.ContainsFunc(batch.GetAllowances(), func(a *apiv1.Allowance) bool { return a.GetWorkload() == h.Workload }) {
				h.Changed.Notify()
			}
		}
		for i, result := range batch.GetResults() {
			l.waiting[i].deliver(Answer{Result: result})
		}
		l.waiting = slices.Delete(l.waiting, 0, len(batch.GetResults()))
		for _, ticket := range batch.GetDropped() {
			if h := l.holds[ticket]; h != nil {
				lost = append(lost, h)
			}
		}
	})
	for _, h := range lost {
		h.Lose(&RefusalError{l.node.GetName(), Answer{Result: apiv1.AgentResult_AGENT_RESULT_NOT_HELD}})
	}
	return err
}

// keepAllowancesLocked also forgets those of idle workloads once there are many, since
// the agent does not say when a workload has been dropped.
func (l *link) keepAllowancesLocked(news []*apiv1.Allowance) {
	if len(l.allowances) > maxIdleAllowances+len(l.holds) {
		held := map[string]*apiv1.Allowance{}
		for _, h := range l.holds {
			held[h.Workload] = l.allowances[h.Workload]
		}
		l.allowances = held
	}
	for _, allowance := range news {
		l.allowances[allowance.GetWorkload()] = allowance
	}
}
