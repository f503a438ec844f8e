package querier

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/querier/internal/governor"
	"github.com/slotd/slotd/reservation"
)

// node is the ledger with a clock, and the work that its reservations stand for.
type node struct {
	resources resources
	governor  *governor.Governor
	// emptied is notified when the last reservation ends.
	emptied wake.Broadcast
	timers  wake.Timers
	log     *slog.Logger
	metrics metrics

	mu     sync.Mutex
	slots  agentcall.Slots
	held   map[string]*Reservation // by ticket
	groups map[string]*group
	// version counts the changes of allowances.
	version uint64
	callers map[*caller]bool
	// strays counts the reservations of callers that have gone.
	strays int
	// expiry fires at expiryAt, which is never after the ledger's next deadline.
	expiry   *time.Timer
	expiryAt time.Time
}

func newNode(ttl time.Duration, r resources, shares *governor.Governor, proc *process.Process) *node {
	n := &node{
		resources: r, governor: shares, log: proc.Log, slots: agentcall.Slots{Ledger: reservation.NewLedger(r.Lanes), Lanes: r.Lanes, TTL: ttl},
		held: map[string]*Reservation{}, groups: map[string]*group{}, callers: map[*caller]bool{},
	}
	n.expiry = time.AfterFunc(agentcall.MaxHold, func() { n.do(func(time.Time) { n.expiryAt = time.Time{} }) })
	n.metrics = newMetrics(n, proc)
	return n
}

// do runs change under the lock, on a ledger that is up to date. Work whose
// slots have ended is cancelled before anyone can learn of their new holder.
func (n *node) do(change func(now time.Time)) {
	n.mu.Lock()
	defer n.mu.Unlock()
	now, version := time.Now(), n.version
	n.settle(now)
	change(now)
	n.settle(now)
	if next, ok := n.slots.NextDeadline(); ok && (n.expiryAt.IsZero() || next.Before(n.expiryAt)) {
		n.expiryAt = next
		n.expiry.Reset(next.Sub(now))
	}
	if n.version != version {
		for c := range n.callers {
			// One without reservations hears with its next answer, unless they may be on
			// a stream that it has lost.
			if (c.holds > 0 || n.strays > 0) && c.version != n.version {
				c.news.Raise()
			}
		}
	}
}

func (n *node) settle(now time.Time) {
	for _, ended := range n.slots.Settle(now) {
		r := n.held[ended.Ticket]
		if delete(n.held, ended.Ticket); len(n.held) == 0 {
			n.emptied.Notify()
		}
		if ended.Expired {
			n.metrics.expired.WithLabelValues(string(ended.State)).Inc()
			n.log.Warn("reservation expired", "ticket", ended.Ticket, "state", ended.State, "slots", ended.Slots)
			n.drop(ended.Ticket, r, ErrExpired)
		}
		r.setCaller(nil)
		if r.end(ErrReleased); r.group != nil {
			n.leaveGroup(r)
		}
	}
}

// drop stops work that its leader has not released, and tells that leader.
func (n *node) drop(ticket string, r *Reservation, cause error) {
	if r.end(cause); n.callers[r.caller] {
		r.caller.dropped = append(r.caller.dropped, ticket)
		r.caller.urgent.Raise()
	}
	r.setCaller(nil)
}

// apply makes one call, and brings the work in line with it. from is the stream
// that it came on, if any.
func (n *node) apply(now time.Time, call *agentcall.Call, from *caller) error {
	ticket, err := n.slots.Apply(now, call)
	if call.Kind == agentcall.Reserve {
		n.settle(now) // It may have replaced an earlier attempt of the ticket.
		n.metrics.reserves[agentcall.Result(err)].Inc()
	}
	if err != nil {
		return err
	}
	switch call.Kind {
	case agentcall.Reserve:
		if n.held[ticket] == nil {
			n.held[ticket] = &Reservation{node: n, workload: call.Workload, slots: int(call.Slots), share: call.Share}
		}
	case agentcall.Start, agentcall.Renew:
		r := n.held[ticket]
		moved := r.caller != from
		r.setCaller(from)
		if r.group == nil {
			n.joinGroup(r)
		} else if moved && from != nil {
			from.version = 0 // Its leader may have forgotten the workload's allowance.
		}
	case agentcall.Revoke:
		n.drop(ticket, n.held[ticket], ErrReleased)
	default:
	}
	return nil
}

func (n *node) lookup(ticket string) (found *Reservation, ok bool) {
	n.do(func(time.Time) {
		if r := n.held[ticket]; r != nil && r.group != nil && !r.ended {
			if found, ok = r, true; r.ctx == nil {
				r.ctx, r.cancel = context.WithCancelCause(context.Background())
			}
		}
	})
	return found, ok
}

// stop ends all reservations and streams, and refuses all later calls.
func (n *node) stop() {
	n.do(func(now time.Time) {
		n.slots.Stopped = true
		for _, entry := range slices.Collect(n.slots.All()) {
			n.drop(entry.Ticket, n.held[entry.Ticket], ErrStopped)
			n.slots.Release(now, entry.Attempt)
		}
		for c := range n.callers {
			c.urgent.Raise()
		}
	})
	n.expiry.Stop()
}
