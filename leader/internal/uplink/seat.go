package uplink

import (
	"context"
	"time"

	"github.com/slotd/slotd/internal/wire"
)

// leaveWait bounds the wait for the arbiter to confirm a release. Without the
// confirmation the release still takes effect, at the latest with the next session.
const leaveWait = time.Second

// Ask waits for a grant, through any change of arbiter. See Book.Ask. Call it any
// number of times, one after another, and Leave in the end.
func (u *Uplink) Ask(ctx context.Context, seat *Seat) (Grant, error) {
	return u.request(ctx, seat, u.book.Ask)
}

// Adopt waits for another leader's ticket. See Book.Adopt.
func (u *Uplink) Adopt(ctx context.Context, seat *Seat) (Grant, error) {
	return u.request(ctx, seat, u.book.Adopt)
}

func (u *Uplink) request(ctx context.Context, seat *Seat, send func(time.Time, *Seat)) (Grant, error) {
	u.locked(func() {
		if seat.answer == nil {
			seat.answer = make(chan *wire.Reply, 1)
		}
		send(time.Now(), seat)
	})
	select {
	case reply := <-seat.answer:
		return u.book.GrantOf(seat, reply)
	case <-ctx.Done():
		return Grant{}, context.Cause(ctx)
	}
}

// Bypass tells the arbiter, now or once there is one, of a ticket that runs
// without asking.
func (u *Uplink) Bypass(seat *Seat, nodes *wire.Grant) (grant Grant) {
	u.locked(func() { grant = u.book.Bypass(time.Now(), seat, nodes) })
	return grant
}

// Leave gives up the seat. It returns what held the ticket, if the arbiter
// confirmed that it was waiting in the queue.
func (u *Uplink) Leave(seat *Seat) (reason string) {
	var s *session
	answer := make(chan string, 1)
	u.locked(func() {
		if u.book.Leave(seat) {
			s = u.session
			s.leaving[seat.ID] = answer
		}
	})
	if s == nil {
		return ""
	}
	timer := time.NewTimer(leaveWait)
	defer timer.Stop()
	select {
	case reason = <-answer:
	case <-s.ctx.Done():
	case <-timer.C:
		u.locked(func() { delete(s.leaving, seat.ID) })
	}
	return reason
}
