package uplink

import (
	"context"
	"time"

	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
)

// leaveWait bounds the wait for the arbiter to confirm a release. Without the
// confirmation the release still takes effect, at the latest with the next session.
const leaveWait = time.Second

// silentAfter is how long an arbiter that answers heartbeats can go unheard. Nobody
// waits for the confirmation of one that has been silent for longer.
const silentAfter = 2 * wire.HeartbeatEvery

// Ask asks for a grant, through any change of arbiter. See Book.Ask. Call it any
// number of times, one after another, and Leave in the end.
func (u *Uplink) Ask(seat *Seat) {
	u.locked(func() { u.book.Ask(time.Now(), seat.listening()) })
}

// Adopt waits for another leader's ticket. See Book.Adopt.
func (u *Uplink) Adopt(ctx context.Context, seat *Seat) (Grant, error) {
	u.locked(func() { u.book.Adopt(time.Now(), seat.listening()) })
	return u.Granted(ctx, seat)
}

// Bypass tells the arbiter, now or once there is one, of a ticket that runs
// without asking.
func (u *Uplink) Bypass(seat *Seat, nodes *wire.Grant) (grant Grant) {
	u.locked(func() { grant = u.book.Bypass(time.Now(), seat.listening(), nodes) })
	return grant
}

func (s *Seat) listening() *Seat {
	if s.news == nil {
		s.news = wake.NewSignal()
	}
	return s
}

// await reports false if ctx ends before done, which runs under the lock, is true.
func (u *Uplink) await(ctx context.Context, seat *Seat, done func() bool) (yes bool) {
	for {
		if u.locked(func() { yes = done() }); yes {
			return true
		}
		select {
		case <-seat.news:
		case <-ctx.Done():
			return false
		}
	}
}

// awaitWithin is await for at most so long.
func (u *Uplink) awaitWithin(ctx context.Context, d time.Duration, seat *Seat, done func() bool) (yes bool) {
	for deadline := time.Now().Add(d); ; {
		if u.locked(func() { yes = done() }); yes || !u.timers.Within(ctx, time.Until(deadline), seat.news) {
			return yes
		}
	}
}

// Granted waits for the answer to Ask.
func (u *Uplink) Granted(ctx context.Context, seat *Seat) (grant Grant, err error) {
	if !u.await(ctx, seat, func() bool { grant, err = u.book.Granted(seat); return grant.Grant != nil || err != nil }) {
		return grant, context.Cause(ctx)
	}
	return grant, err
}

// Placed waits for the first word on Ask, and reports whether that is a grant which
// is still being written. See Book.Placed.
func (u *Uplink) Placed(ctx context.Context, seat *Seat) (grant Grant, early bool) {
	u.await(ctx, seat, func() bool {
		grant = u.book.Placed(seat)
		return !seat.early || seat.placed != nil || seat.grant != nil || seat.refusal != nil
	})
	return grant, grant.Grant != nil
}

// Committed waits at most d for a grant that was placed to be written.
func (u *Uplink) Committed(ctx context.Context, seat *Seat, placed Grant, d time.Duration) bool {
	return u.awaitWithin(ctx, d, seat, func() bool { return seat.grant == placed.Grant })
}

// Leave gives up the seat. It returns what held the ticket, if the arbiter
// confirmed that it was waiting in the queue.
func (u *Uplink) Leave(seat *Seat) (reason string) {
	var s *session
	u.locked(func() {
		if u.book.Leave(time.Now(), seat) {
			s, u.session.leaving[seat.ID] = u.session, seat
		}
	})
	if s != nil {
		u.awaitLeft(s, seat)
		u.locked(func() {
			// An ended ticket is kept for a while, and should be small.
			reason, seat.order, seat.placed, seat.grant, seat.news = seat.reason, nil, nil, nil, nil
			delete(s.leaving, seat.ID)
		})
	}
	return reason
}

func (u *Uplink) awaitLeft(s *session, seat *Seat) {
	for giveUp := time.Now().Add(leaveWait); ; {
		var left bool
		var silentAt time.Time
		u.locked(func() {
			left = seat.left
			silentAt = s.heardAt.Add(silentAfter)
		})
		wait := min(time.Until(giveUp), time.Until(silentAt))
		if left || wait <= 0 {
			return
		}
		u.timers.Within(context.Background(), wait, seat.news)
	}
}

func (s *Seat) confirmLeave(reason string) {
	s.left, s.reason = true, reason
	s.news.Raise()
}
