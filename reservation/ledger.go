package reservation

import (
	"errors"
	"iter"
	"time"

	"github.com/slotd/slotd/internal/heap"
)

// The reasons for which a ledger refuses a call.
var (
	ErrFull    = errors.New("the node has too few free slots")
	ErrStale   = errors.New("the attempt is over; make a new one with a higher sequence number")
	ErrNotHeld = errors.New("the node holds no such reservation; it was released or has expired")
	ErrMoved   = errors.New("another issuer has adopted the reservation")
	ErrInvalid = errors.New("a reservation needs a ticket, an issuer, a lane, a positive duration and slots that are not negative")
)

// MaxReservations bounds a ledger's reservations, of which those that hold no
// slots have no other bound. Past it, Reserve returns ErrFull.
const MaxReservations = 1 << 20

// Attempt names one try at running one ticket.
type Attempt struct {
	Ticket string
	// Issuer names the process that makes the attempt. It must differ after
	// every restart.
	Issuer string
	// Seq grows with every attempt of the issuer, across all its tickets.
	Seq uint64
}

// State is the stage of a reservation.
type State string

// The stages. Every one of them holds its slots.
const (
	Reserved State = "reserved"
	Running  State = "running"
	// Revoked cannot be started or renewed, and waits out its deadline.
	Revoked State = "revoked"
)

// Demand is what an attempt asks of a node.
type Demand struct {
	Slots int
	// Lane is the index of the lane that the slots come from.
	Lane int
	// Overdraft takes them even if the lane has too few free.
	Overdraft bool
}

// Reservation is the slots that one attempt holds.
type Reservation struct {
	Attempt
	Demand
	State    State
	Deadline time.Time
}

// Ended is a reservation that has given its slots back, as it last was.
type Ended struct {
	Reservation
	// Expired is true if its deadline passed, and false if it was released or
	// replaced by a later attempt.
	Expired bool
}

type entry struct {
	Reservation
	handovers uint32
	place     heap.Place
}

func (e *entry) Before(other *entry) bool { return e.Deadline.Before(other.Deadline) }
func (e *entry) Place() *heap.Place       { return &e.place }

// Ledger accounts for the slots of one node. A ticket has at most one
// reservation in it.
type Ledger struct {
	total, used int
	free        []int // by lane; below 0 in overdraft
	byTicket    map[string]*entry
	deadlines   heap.Heap[*entry]
	spent       spentAttempts
	ended       []Ended // since the last call of Settle
}

// NewLedger returns the empty ledger of a node with these lanes. See Undivided
// for a node that names none.
func NewLedger(lanes []Lane) *Ledger {
	l := &Ledger{byTicket: map[string]*entry{}, spent: spentAttempts{}}
	for _, lane := range lanes {
		l.total, l.free = l.total+lane.Slots, append(l.free, lane.Slots)
	}
	return l
}

// Reserve holds slots for the attempt until ttl has passed. It replaces an
// earlier attempt of the same ticket and issuer. Repeating it does not extend
// the TTL.
func (l *Ledger) Reserve(now time.Time, a Attempt, d Demand, ttl time.Duration) error {
	if a.Ticket == "" || a.Issuer == "" || d.Slots < 0 || d.Slots > MaxSlots || d.Lane < 0 || d.Lane >= len(l.free) || ttl <= 0 {
		return ErrInvalid
	}
	l.expire(now)
	held := l.byTicket[a.Ticket]
	if held != nil && held.Attempt == a && held.State != Revoked {
		return nil
	}
	if !l.spent.spend(now, a) {
		return ErrStale
	}
	if held != nil {
		if held.Issuer != a.Issuer || held.Seq >= a.Seq || held.State == Revoked {
			return ErrStale
		}
		l.end(held, false)
	}
	if d.Slots > max(l.free[d.Lane], 0) && !d.Overdraft || len(l.byTicket) >= MaxReservations {
		return ErrFull
	}
	e := &entry{Reservation: Reservation{Attempt: a, Demand: d, State: Reserved, Deadline: now.Add(ttl)}}
	l.byTicket[a.Ticket] = e
	l.deadlines.Put(e)
	l.used += d.Slots
	l.free[d.Lane] -= d.Slots
	return nil
}

// Start turns the attempt's reservation into a running one under lease.
func (l *Ledger) Start(now time.Time, a Attempt, lease time.Duration) error {
	if lease <= 0 {
		return ErrInvalid
	}
	l.expire(now)
	e := l.byTicket[a.Ticket]
	if e == nil || e.Attempt != a || e.State == Revoked {
		return ErrNotHeld
	}
	if e.State == Reserved {
		e.State, e.Deadline = Running, now.Add(lease)
		l.deadlines.Put(e)
	}
	return nil
}

// Renew makes a running reservation last for at least lease from now. It never
// shortens one and never revives one.
func (l *Ledger) Renew(now time.Time, ticket string, lease time.Duration) error {
	if lease <= 0 {
		return ErrInvalid
	}
	l.expire(now)
	e := l.byTicket[ticket]
	if e == nil || e.State != Running {
		return ErrNotHeld
	}
	if deadline := now.Add(lease); deadline.After(e.Deadline) {
		e.Deadline = deadline
		l.deadlines.Put(e)
	}
	return nil
}

// Release ends the attempt, even if its Reserve is still on the way.
func (l *Ledger) Release(now time.Time, a Attempt) {
	l.spent.spend(now, a)
	if e := l.byTicket[a.Ticket]; e != nil && e.Attempt == a {
		l.end(e, false)
	}
}

// Adopt makes a ticket's running reservation the attempt's, if the ticket has had
// more handovers than at the last adoption. Only that attempt can end it then,
// so an issuer that was thought dead does no harm. For the attempt that has it
// already, Adopt does nothing.
func (l *Ledger) Adopt(now time.Time, a Attempt, handovers uint32) error {
	l.expire(now)
	switch e := l.byTicket[a.Ticket]; {
	case e == nil || e.State != Running:
		return ErrNotHeld
	case e.Attempt == a:
	case handovers <= e.handovers:
		return ErrMoved
	default:
		l.spent.spend(now, a)
		e.Attempt, e.handovers = a, handovers
	}
	return nil
}

// Revoke ends an attempt whose holder has yet to be told. The slots stay held
// until they are released, or until the present deadline, by when the holder has
// failed to renew and has stopped.
func (l *Ledger) Revoke(a Attempt) error {
	e := l.byTicket[a.Ticket]
	if e == nil || e.Attempt != a {
		return ErrNotHeld
	}
	e.State = Revoked
	return nil
}

// Settle expires what is due and returns the reservations that have ended since
// it was last called. Stop their work before reporting the success of any
// Reserve made in between, which may have taken their slots.
func (l *Ledger) Settle(now time.Time) []Ended {
	l.expire(now)
	ended := l.ended
	l.ended = nil
	return ended
}

// NextDeadline returns when Settle next has something to expire.
func (l *Ledger) NextDeadline() (deadline time.Time, ok bool) {
	if l.deadlines.Len() == 0 {
		return time.Time{}, false
	}
	return l.deadlines.Top().Deadline, true
}

// Lookup returns a ticket's reservation, as of the latest time passed in.
func (l *Ledger) Lookup(ticket string) (Reservation, bool) {
	if e := l.byTicket[ticket]; e != nil {
		return e.Reservation, true
	}
	return Reservation{}, false
}

// All yields the reservations in no order.
func (l *Ledger) All() iter.Seq[Reservation] {
	return func(yield func(Reservation) bool) {
		for _, e := range l.byTicket {
			if !yield(e.Reservation) {
				return
			}
		}
	}
}

// Total returns the node's slots.
func (l *Ledger) Total() int { return l.total }

// Used returns the slots that reservations hold.
func (l *Ledger) Used() int { return l.used }

// Free returns a lane's free slots, which in overdraft are fewer than 0.
func (l *Ledger) Free(lane int) int { return l.free[lane] }

func (l *Ledger) expire(now time.Time) {
	for l.deadlines.Len() > 0 && !l.deadlines.Top().Deadline.After(now) {
		l.end(l.deadlines.Top(), true)
	}
}

func (l *Ledger) end(e *entry, expired bool) {
	delete(l.byTicket, e.Ticket)
	l.deadlines.Remove(e)
	l.used -= e.Slots
	l.free[e.Lane] += e.Slots
	l.ended = append(l.ended, Ended{Reservation: e.Reservation, Expired: expired})
}
