package leader

import (
	"context"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/arbiter"
	"github.com/slotd/slotd/leader/internal/uplink"
)

// adoptWait is how long a call waits for an adoption, which goes on without it.
const adoptWait = 2 * time.Second

// Keeps reports whether this leader has the ticket, live or lately ended.
func (r remote) Keeps(id string) bool { return r.tickets.find(id) != nil }

// Adopt makes this leader the keeper of a running ticket whose leader is gone.
func (r remote) Adopt(ctx context.Context, id string) error {
	done := r.tickets.adoption(id, r.adopt)
	ctx, cancel := context.WithTimeout(ctx, adoptWait)
	defer cancel()
	select {
	case <-done:
	case <-ctx.Done():
	}
	if !r.Keeps(id) {
		return apierr.Unavailable("ticket %s has no leader at the moment: try again", id)
	}
	return nil
}

func (l *Leader) adopt(ctx context.Context, id string) {
	t := &Ticket{leader: l, state: queued, callers: 1}
	t.seat = uplink.Seat{ID: id, Holder: seatHolder{t}}
	t.ctx, t.cancel = context.WithCancelCause(context.Background())
	grant, err := l.uplink.Adopt(ctx, &t.seat)
	if err != nil {
		l.proc.Log.Debug("cannot adopt a ticket", "ticket", id, "reason", err)
		t.cancel(err)
		return
	}
	t.bypass, t.created = grant.GetBypass(), time.UnixMilli(grant.GetStartedAtMs())
	hold := agents.NewHold(l.agents, l.holdRequest(t, grant))
	// The holder's own lease cannot last longer than this. Its call renews it next.
	validUntil := time.Now().Add(t.seat.Lease)
	_, _ = hold.Renew(ctx) // A node that misses it learns of the move from the next.
	if !l.tickets.addAdopted(t, func() (started bool) {
		t.locked(func() {
			if started = t.state == queued; started {
				t.run(hold, validUntil, t.created)
			}
		})
		if started && grant.Sealed { // Before any call can find it running.
			t.end(ending{state: cancelled, cause: arbiter.SealedError()})
		}
		return started
	}) {
		hold.Abandon()
		return
	}
	l.proc.Log.Info("adopted a ticket", "ticket", id)
	if hold.Loss() != nil {
		t.holdLost(hold)
	}
}
