package uplink

import (
	"context"
	"time"

	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// leaveWait bounds the wait for the arbiter to confirm a release. Without the
// confirmation the release still takes effect, at the latest with the next session.
const leaveWait = time.Second

// Holder hears what the arbiter says unasked. Its methods must not block.
type Holder interface {
	// Queued says that the ticket cannot run at once.
	Queued()
	// Revoked says that a granted ticket no longer counts, and must stop.
	Revoked(*apiv1.Error)
}

// Seat is one ticket's standing with the arbiter. Fill in the exported fields,
// call Ask any number of times, one after another, and Leave in the end.
type Seat struct {
	ID, Workload, Org, User, Label string
	Actor                          []string
	Stream                         uint64
	Lease                          time.Duration
	Holder                         Holder

	// The rest is guarded by Uplink.mu.
	arrival uint64
	round   uint32
	order   *wire.Order
	granted bool
	// bypass is the nodes of a ticket that did not ask.
	bypass *wire.Grant
	// answer gets the one grant or refusal of an Ask.
	answer chan *wire.Reply
}

// Grant is leave to reserve.
type Grant struct {
	*wire.Grant
	// StartBy is when an arbiter that had lost this leader might have freed the
	// grant. The query must not start later.
	StartBy time.Time
}

func (seat *Seat) nextAsk() *wire.Request {
	seat.round++
	return &wire.Request{Request: &wire.Request_Ask{Ask: &wire.Ask{
		Id: seat.ID, Round: seat.round, Order: seat.order, Workload: seat.Workload, Org: seat.Org, User: seat.User,
		Actor: seat.Actor, Bypass: seat.bypass, Label: seat.Label, Stream: seat.Stream, LeaseMs: seat.Lease.Milliseconds(),
	}}}
}

func (u *Uplink) take(seat *Seat, bypass *wire.Grant) {
	u.locked(func() {
		if seat.answer == nil {
			u.arrived++
			seat.arrival, seat.answer = u.arrived, make(chan *wire.Reply, 1)
		}
		u.seats[seat.ID], seat.granted, seat.bypass = seat, false, bypass
		if u.session != nil {
			u.session.send(seat.nextAsk())
		}
	})
}

// Bypass tells the arbiter, now or once there is one, of a ticket that runs
// without asking.
func (u *Uplink) Bypass(seat *Seat, grant *wire.Grant) Grant {
	u.take(seat, grant)
	return Grant{grant, time.Now().Add(apiv1.MaxTimeout)}
}

// Ask waits for a grant, through any change of arbiter. Asking again gives the
// last grant back, and keeps the ticket's place in the queue.
func (u *Uplink) Ask(ctx context.Context, seat *Seat) (Grant, error) {
	u.take(seat, nil)
	select {
	case reply := <-seat.answer:
		if refusal := reply.GetRefused(); refusal != nil {
			return Grant{}, refusal
		}
		stamp := u.born.Add(time.Duration(reply.GetGrant().GetStamp()))
		return Grant{reply.GetGrant(), stamp.Add(wire.GrantLife(seat.Lease))}, nil
	case <-ctx.Done():
		return Grant{}, context.Cause(ctx)
	}
}

// Leave gives up the seat. It returns what held the ticket, if the arbiter
// confirmed that it was waiting in the queue.
func (u *Uplink) Leave(seat *Seat) (reason string) {
	var s *session
	answer := make(chan string, 1)
	u.locked(func() {
		if _, seated := u.seats[seat.ID]; seated && u.session != nil {
			s = u.session
			s.leaving[seat.ID] = answer
			s.send(&wire.Request{Request: &wire.Request_Release{Release: seat.ID}})
		}
		delete(u.seats, seat.ID)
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
