// Package uplink is a leader's session with the arbiter.
//
// The leader, not the arbiter, is the keeper of its tickets. Every new session
// opens by naming them all, so a lost message or a new arbiter needs no other
// repair, and nothing piles up while there is no arbiter.
package uplink

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/view"
)

const (
	redialPause = 25 * time.Millisecond
	// maxUnsent bounds the requests kept for an arbiter that does not read them.
	maxUnsent = 1 << 19
)

// Uplink keeps a session with whichever leader is the arbiter.
type Uplink struct {
	proc *process.Process
	view *view.View
	// born is the zero of the stamps.
	born time.Time
	// Changed is notified when the answer of Ready changes.
	Changed wake.Broadcast

	mu      sync.Mutex
	seats   map[string]*Seat
	arrived uint64
	epoch   uint64
	session *session // nil while there is none
}

type session struct {
	outbox *transport.Outbox[*wire.Request]
	ctx    context.Context //nolint:containedctx // It is the session's own life.
	end    context.CancelFunc
	ready  bool
	// leaving has a channel for each release that waits for its answer.
	leaving map[string]chan string
}

// New returns an uplink without a session.
func New(proc *process.Process, v *view.View) *Uplink {
	return &Uplink{proc: proc, view: v, born: time.Now(), seats: map[string]*Seat{}}
}

func (u *Uplink) locked(do func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	do()
}

// Ready reports whether an arbiter is serving this leader.
func (u *Uplink) Ready() (ready bool) {
	u.locked(func() { ready = u.session != nil && u.session.ready })
	return ready
}

// Run opens one session after another, until ctx ends.
func (u *Uplink) Run(ctx context.Context) {
	var arbiter store.Arbiter
	for u.view.Changed.Await(ctx, func() bool { arbiter = u.view.Now().Arbiter; return arbiter.Term != 0 }) {
		s := &session{outbox: transport.NewOutbox[*wire.Request](), leaving: map[string]chan string{}}
		s.ctx, s.end = context.WithCancel(ctx)
		err := u.converse(s, arbiter)
		u.locked(func() { u.session = nil })
		u.Changed.Notify()
		if s.ready && ctx.Err() == nil {
			u.proc.Log.Warn("lost the arbiter; running queries go on, new ones wait", "arbiter", arbiter.Name, "error", err)
		}
		if !wake.Sleep(ctx, redialPause) {
			return
		}
	}
}

// converse runs one session, and returns why it ended.
func (u *Uplink) converse(s *session, arbiter store.Arbiter) error {
	var running sync.WaitGroup
	defer running.Wait()
	defer s.end()
	running.Go(func() {
		u.view.Changed.Await(s.ctx, func() bool { return u.view.Now().Arbiter.Term != arbiter.Term })
		s.end()
	})
	conn, err := transport.NewClient(u.proc.Network.Dial, arbiter.Address)
	if err != nil {
		return err
	}
	defer conn.Close()
	stream, err := wire.NewArbiterClient(conn).Session(s.ctx)
	if err != nil {
		return err
	}
	u.open(s, arbiter.Term)
	running.Go(func() {
		// Recv reports why a send failed.
		_ = s.outbox.Drain(s.ctx, func(requests []*wire.Request) error {
			return stream.Send(&wire.Requests{Stamp: int64(time.Since(u.born)), Requests: requests})
		})
	})
	running.Go(func() {
		for wake.Sleep(s.ctx, wire.HeartbeatEvery) {
			s.outbox.Put()
		}
	})
	for {
		batch, err := stream.Recv()
		if err != nil {
			return err
		}
		var callbacks []func()
		u.locked(func() { callbacks = u.receive(s, arbiter, batch.GetReplies()) })
		for _, callback := range callbacks {
			callback()
		}
	}
}

// open names all tickets to the arbiter, in the order in which they came.
func (u *Uplink) open(s *session, term int64) {
	u.mu.Lock()
	defer u.mu.Unlock()
	u.session, u.epoch = s, u.epoch+1
	s.send(&wire.Request{Request: &wire.Request_Hello{Hello: &wire.Hello{
		Leader: u.proc.Self.Name, Instance: u.proc.Self.Instance, Epoch: u.epoch, Term: term,
	}}})
	for _, seat := range slices.SortedFunc(maps.Values(u.seats), func(a, b *Seat) int { return cmp.Compare(a.arrival, b.arrival) }) {
		if seat.granted {
			s.send(&wire.Request{Request: &wire.Request_Hold{Hold: seat.ID}})
		} else {
			s.send(seat.nextAsk())
		}
	}
	s.send(&wire.Request{Request: &wire.Request_Synced{Synced: &wire.Synced{}}})
}

func (s *session) send(request *wire.Request) {
	if s.outbox.Put(request) > maxUnsent {
		s.end()
	}
}

// receive returns the callbacks to make once the lock is released.
func (u *Uplink) receive(s *session, arbiter store.Arbiter, replies []*wire.Reply) (callbacks []func()) {
	for _, reply := range replies {
		seat := u.seats[reply.GetId()]
		switch {
		case reply.GetReady() != nil:
			s.ready = true
			u.Changed.Notify()
			u.proc.Log.Info("connected to the arbiter", "arbiter", arbiter.Name, "term", arbiter.Term)
		case reply.GetReleased() != nil:
			if answer := s.leaving[reply.GetId()]; answer != nil {
				answer <- reply.GetReleased().GetReason()
				delete(s.leaving, reply.GetId())
			}
		case seat == nil:
		case reply.GetRevoked() != nil:
			if seat.granted {
				callbacks = append(callbacks, func() { seat.Holder.Revoked(reply.GetRevoked()) })
			}
		case reply.GetRound() != seat.round || seat.granted:
		case reply.GetQueued() != nil:
			seat.order = reply.GetQueued()
			callbacks = append(callbacks, seat.Holder.Queued)
		case reply.GetGrant() != nil:
			seat.order, seat.granted = reply.GetGrant().GetOrder(), true
			seat.answer <- reply
		case reply.GetRefused() != nil:
			delete(u.seats, seat.ID)
			seat.answer <- reply
		}
	}
	return callbacks
}
