package uplink

import (
	"cmp"
	"errors"
	"maps"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

var errGap = errors.New("a batch from the arbiter is missing")

// Holder hears what the arbiter says unasked. Its methods must not block.
type Holder interface {
	// Queued says that the ticket cannot run at once.
	Queued()
	// Revoked says that a granted ticket is no longer this leader's: it has moved
	// to another, or else it no longer counts and must stop.
	Revoked(moved bool)
}

// Seat is one ticket's standing with the arbiter. Fill in the exported fields.
type Seat struct {
	ID, Workload, Org, User, Label string
	Actor                          []string
	Stream                         uint64
	Lease                          time.Duration
	// Attended is true if the holder confirms an end that it did not ask for.
	Attended bool
	Holder   Holder

	arrival  uint64
	round    uint32
	order    *wire.Order
	adopting bool
	// sealed is true once the ticket has ended for good, though it may still count.
	sealed bool
	// written is true once an arbiter has confirmed that its bypass is in etcd.
	written bool
	// early is true if it can use a grant that is still being written, which is placed.
	early, left bool
	placed      *wire.Grant
	// grant is nil while it waits.
	grant   *wire.Grant
	refusal *apiv1.Error
	// reason is what held it, as the arbiter said when it left.
	reason string
	// news is raised when any of these changes.
	news wake.Signal
}

// Grant is leave to reserve.
type Grant struct {
	*wire.Grant
	// StartBy is when an arbiter that had lost this leader might have freed the
	// grant. The query must not start later.
	StartBy time.Time
	// Sealed is true of an adopted ticket that has ended already.
	Sealed bool
}

// Book is the leader's half of the protocol with the arbiter. It is pure.
type Book struct {
	leader, instance string
	// born is the zero of the stamps.
	born    time.Time
	seats   map[string]*Seat
	arrived uint64
	epoch   uint64
	// heard is the latest of this leader's stamps that an arbiter has confirmed.
	heard int64
	// serial and roster are the latest that an arbiter has told. See wire.Witness.
	serial int64
	roster *wire.Roster
	// ended has the adopted tickets that have ended here, oldest first.
	ended []endedTicket

	// send is nil while there is no session.
	send           func(*wire.Request)
	sent, received uint64
}

// endedTicket is named to each new arbiter for as long as a former leader of the ticket,
// if frozen, could wake to find its lease still running.
type endedTicket struct {
	*wire.Ended
	until time.Time
}

// maxEnded bounds them. It is as many as a leader can keep running.
const maxEnded = 100_000

// NewBook returns the book of a leader's process.
func NewBook(now time.Time, leader, instance string) *Book {
	return &Book{leader: leader, instance: instance, born: now, seats: map[string]*Seat{}}
}

// Open begins a session, and names all tickets in the order in which they came.
func (b *Book) Open(now time.Time, term int64, send func(*wire.Request)) {
	b.send, b.epoch, b.sent, b.received = send, b.epoch+1, 0, 0
	send(&wire.Request{Hello: &wire.Hello{
		Leader: b.leader, Instance: b.instance, Epoch: b.epoch, Term: term, Understands: feature.Own(), Witness: b.Witness(),
	}})
	b.ended = slices.DeleteFunc(b.ended, func(e endedTicket) bool { return now.After(e.until) })
	for _, e := range b.ended {
		send(&wire.Request{Ended: e.Ended})
	}
	for _, seat := range slices.SortedFunc(maps.Values(b.seats), func(x, y *Seat) int { return cmp.Compare(x.arrival, y.arrival) }) {
		b.name(now, seat)
	}
	send(&wire.Request{Synced: &wire.Synced{}})
}

// Close ends the session.
func (b *Book) Close() { b.send = nil }

// Witness returns what the leader remembers of arbiters.
func (b *Book) Witness() *wire.Witness { return &wire.Witness{Serial: b.serial, Roster: b.roster} }

// Batches wraps requests of the session for sending.
func (b *Book) Batches(now time.Time, requests []*wire.Request) (batches []*wire.Requests) {
	for part := range wire.Batches(requests) {
		b.sent++
		batches = append(batches, &wire.Requests{Seq: b.sent, Stamp: b.stamp(now), Requests: part})
	}
	return batches
}

func (b *Book) stamp(now time.Time) int64 { return int64(now.Sub(b.born)) }

// HeardSince reports whether an arbiter has confirmed a batch that was sent after then.
func (b *Book) HeardSince(then time.Time) bool { return b.heard >= b.stamp(then) }

func (b *Book) name(now time.Time, seat *Seat) {
	seat.round, seat.placed = seat.round+1, nil
	ask := &wire.Ask{
		Id: seat.ID, Round: seat.round, Order: seat.order, Workload: seat.Workload, Org: seat.Org, User: seat.User, Actor: seat.Actor,
		Label: seat.Label, Stream: seat.Stream, LeaseMs: seat.Lease.Milliseconds(), Attended: seat.Attended, Adopt: seat.adopting, Running: seat.grant,
		Early: seat.early, Sealed: seat.sealed,
	}
	// No arbiter frees a grant sooner than its life after hearing from this
	// leader, nor one with slots that agents still hold.
	inTouch := b.HeardSince(now.Add(-wire.GrantLife(seat.Lease)))
	ask.Unfreed = inTouch || seat.grant.GetSlotsPerNode() > 0
	ask.Written = inTouch && seat.written
	b.send(&wire.Request{Ask: ask})
}

func (b *Book) take(now time.Time, seat *Seat, grant *wire.Grant) {
	if seat.arrival == 0 {
		b.arrived++
		seat.arrival = b.arrived
	}
	if b.seats[seat.ID], seat.grant, seat.placed = seat, grant, nil; b.send != nil {
		b.name(now, seat)
	}
}

// Ask asks for a grant. Asking again gives the last one back, and keeps the
// ticket's place in the queue.
func (b *Book) Ask(now time.Time, seat *Seat) {
	// If this leader died after taking the nodes of a grant that was never written, no
	// arbiter would know what fills them until the lease had passed.
	seat.early = seat.arrival == 0 && seat.Lease <= apiv1.DefaultLease
	b.take(now, seat, nil)
}

// Adopt asks for the running ticket with the seat's ID, whose leader is gone.
// The answer fills the seat in. The seat must stay until then: a session that
// did not name it would free a ticket that has been given to this leader.
func (b *Book) Adopt(now time.Time, seat *Seat) {
	seat.adopting = true
	b.take(now, seat, nil)
}

// Bypass tells of a ticket that runs without asking.
func (b *Book) Bypass(now time.Time, seat *Seat, grant *wire.Grant) Grant {
	grant.Bypass = true
	b.take(now, seat, grant)
	return Grant{Grant: grant, StartBy: now.Add(apiv1.MaxTimeout)}
}

// Leave gives up the seat, and reports whether the arbiter will confirm that.
func (b *Book) Leave(now time.Time, seat *Seat) (sent bool) {
	if b.seats[seat.ID] != seat {
		return false
	}
	if handovers := seat.grant.GetHandovers(); handovers > 0 {
		b.noteEnd(now, &wire.Ended{Id: seat.ID, Handovers: handovers, LeaseMs: seat.Lease.Milliseconds()}, seat.Lease)
	}
	if delete(b.seats, seat.ID); b.send != nil {
		b.send(&wire.Request{Release: seat.ID})
	}
	return b.send != nil
}

func (b *Book) noteEnd(now time.Time, ended *wire.Ended, lease time.Duration) {
	for len(b.ended) >= maxEnded || (len(b.ended) > 0 && now.After(b.ended[0].until)) {
		b.ended = b.ended[1:]
	}
	b.ended = append(b.ended, endedTicket{ended, now.Add(wire.GrantLife(lease))})
}

// Seal says that the ticket has ended for good, whether or not it has left. It reports
// whether the arbiter has been sent that; later sessions repeat it in any case.
func (b *Book) Seal(id string) (sent bool) {
	if seat := b.seats[id]; seat != nil {
		seat.sealed = true
	}
	if b.send == nil {
		return false
	}
	b.send(&wire.Request{Seal: id})
	return true
}

// Event is a reply that still matters, with its seat if it is about one.
type Event struct {
	*wire.Reply
	Seat *Seat
}

// Receive takes a batch of the session's replies. After an error, open another.
func (b *Book) Receive(batch *wire.Replies) (events []Event, _ error) {
	if batch.GetSeq() <= b.received {
		return nil, nil
	}
	if b.received++; batch.GetSeq() != b.received {
		return nil, errGap
	}
	events = make([]Event, 0, len(batch.GetReplies()))
	for _, reply := range batch.GetReplies() {
		b.serial = max(b.serial, reply.GetSerial())
		seat := b.seats[reply.GetId()]
		current := seat != nil && reply.GetRound() == seat.round
		switch {
		case reply.GetHeard() != 0:
			b.heard = reply.GetHeard()
		case reply.GetRoster() != nil:
			b.roster = reply.GetRoster()
			events = append(events, Event{Reply: reply})
		case reply.GetReady() != nil, reply.GetReleased() != nil, reply.GetSealed():
			events = append(events, Event{Reply: reply})
		case current && reply.GetCommitted() && seat.grant.GetBypass():
			seat.written = true
		case current && (seat.grant != nil) == (reply.GetRevoked() != nil):
			b.apply(seat, reply)
			events = append(events, Event{reply, seat})
		}
	}
	return events, nil
}

func (b *Book) apply(seat *Seat, reply *wire.Reply) {
	switch {
	case reply.GetQueued() != nil:
		seat.order = reply.GetQueued()
	case reply.GetPlaced() != nil:
		seat.order, seat.placed = reply.GetPlaced().GetOrder(), reply.GetPlaced()
	case reply.GetCommitted():
		seat.grant = seat.placed
	case reply.GetGrant() != nil:
		if was := reply.GetAdopted(); seat.adopting {
			seat.Workload, seat.Org, seat.User, seat.Actor, seat.Label = was.GetWorkload(), was.GetOrg(), was.GetUser(), was.GetActor(), was.GetLabel()
			seat.Lease, seat.Attended, seat.adopting = time.Duration(was.GetLeaseMs())*time.Millisecond, was.GetAttended(), false
			seat.sealed = was.GetSealed()
		}
		seat.order, seat.grant = reply.GetGrant().GetOrder(), reply.GetGrant()
	default: // Refused or revoked.
		seat.refusal = reply.GetRefused()
		delete(b.seats, seat.ID)
	}
}

// Granted returns the seat's grant or refusal. While it waits it has neither.
func (b *Book) Granted(seat *Seat) (Grant, error) {
	if seat.refusal != nil {
		return Grant{}, seat.refusal
	}
	return b.timed(seat, seat.grant), nil
}

// Placed returns the seat's grant if that is still being written. Its nodes may be
// taken, but the query must not run until Granted returns the same.
func (b *Book) Placed(seat *Seat) Grant {
	if seat.grant != nil || seat.refusal != nil {
		return Grant{}
	}
	return b.timed(seat, seat.placed)
}

func (b *Book) timed(seat *Seat, grant *wire.Grant) Grant {
	return Grant{grant, b.born.Add(time.Duration(grant.GetStamp()) + wire.GrantLife(seat.Lease)), seat.sealed}
}
