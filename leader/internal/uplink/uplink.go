// Package uplink is a leader's session with the arbiter.
//
// The leader, not the arbiter, is the keeper of its tickets. Every new session
// opens by naming them all, so a lost message or a new arbiter needs no other
// repair, and nothing piles up while there is no arbiter.
package uplink

import (
	"context"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/view"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	redialPause = 25 * time.Millisecond
	// giveUpAfter is how long a quiet session is kept.
	giveUpAfter = 5 * time.Second
	// maxUnsent bounds the requests kept for an arbiter that does not read them.
	maxUnsent = 1 << 19
)

// Uplink keeps a session with whichever leader is the arbiter.
type Uplink struct {
	proc *process.Process
	view *view.View
	// Changed is notified when an answer of Ready, Stall or Unanswered may have changed.
	Changed wake.Broadcast
	timers  wake.Timers
	// awakeAt is when the process was last seen to run without a pause behind it.
	awakeAt  atomic.Pointer[time.Time]
	caughtUp wake.Broadcast

	mu      sync.Mutex
	book    *Book
	session *session // nil while there is none
	// unanswered is a term whose arbiter has failed or gone quiet, or 0.
	unanswered int64
	// dead is the instance of an arbiter that went quiet or whose connection broke, or "".
	// One that resigns says so, or is seen to leave etcd first.
	dead string
	// failure is why the last session ended, if it never got ready.
	failure error
}

type session struct {
	outbox  *transport.Outbox[*wire.Request]
	ctx     context.Context //nolint:containedctx // It is the session's own life.
	end     context.CancelFunc
	term    int64
	ready   bool
	heardAt time.Time
	// leaving is the seats whose release waits for its answer.
	leaving map[string]*Seat
	// sealing has each seal that waits for its answer, by ticket.
	sealing map[string]*sealAnswer
	// understands is the arbiter's features, and stall why it grants nothing.
	understands feature.Set
	stall       string
}

// New returns an uplink without a session.
func New(proc *process.Process, v *view.View) *Uplink {
	now := time.Now()
	u := &Uplink{proc: proc, view: v, book: NewBook(now, proc.Self.Name, proc.Self.Instance)}
	u.awakeAt.Store(&now)
	return u
}

func (u *Uplink) locked(do func()) {
	u.mu.Lock()
	defer u.mu.Unlock()
	do()
}

// Ready reports whether an arbiter is serving this leader.
func (u *Uplink) Ready() bool { return u.ReadyAfter(0) }

// ReadyAfter is Ready for an arbiter of another term than the given one. After a restore
// of etcd, a later term can have a lower number.
func (u *Uplink) ReadyAfter(term int64) (ready bool) {
	u.locked(func() { ready = u.session != nil && u.session.ready && u.session.term != term })
	return ready
}

// Unanswered reports whether the arbiter of a term has failed this leader.
func (u *Uplink) Unanswered(term int64) (yes bool) {
	u.locked(func() { yes = u.unanswered == term })
	return yes
}

// SeemsDead reports whether an instance was the arbiter, and has stopped answering.
func (u *Uplink) SeemsDead(instance string) (yes bool) {
	u.locked(func() { yes = u.dead == instance })
	return yes
}

// Witness returns what the leader remembers of arbiters.
func (u *Uplink) Witness() (w *wire.Witness) {
	u.locked(func() { w = u.book.Witness() })
	return w
}

// Stall returns why an arbiter that serves this leader grants nothing, or "".
func (u *Uplink) Stall() (why string) {
	u.locked(func() {
		if u.session != nil {
			why = u.session.stall
		}
	})
	return why
}

// Failure returns why the last session ended before it got ready, or "". distrust is
// true if the arbiter and this leader refuse each other's credentials.
func (u *Uplink) Failure() (why string, distrust bool) {
	var failure *status.Status
	u.locked(func() { failure = status.Convert(u.failure) })
	if failure.Code() == codes.Canceled {
		return "", false // This leader gave up on a silent arbiter, or saw another elected.
	}
	return failure.Message(), failure.Code() == codes.Unauthenticated || strings.Contains(failure.Message(), "tls: ")
}

// Run opens one session after another, until ctx ends.
func (u *Uplink) Run(ctx context.Context) {
	var watching sync.WaitGroup
	defer watching.Wait()
	watching.Go(func() { u.watchForPauses(ctx) })
	var arbiter store.Arbiter
	for u.view.Changed.Await(ctx, func() bool { arbiter = u.view.Now().Arbiter; return arbiter.Term != 0 }) {
		s := &session{
			outbox: transport.NewOutbox[*wire.Request](), leaving: map[string]*Seat{}, sealing: map[string]*sealAnswer{},
			term: arbiter.Term, understands: arbiter.Understands, heardAt: time.Now(),
		}
		s.ctx, s.end = context.WithCancel(ctx)
		err := u.converse(s, arbiter)
		u.locked(func() {
			if u.session, u.unanswered, u.failure = nil, s.term, err; s.ready {
				u.failure = nil
			}
			if apiv1.AsError(err) == nil && status.Code(err) == codes.Unavailable {
				u.dead = arbiter.Instance
			}
			u.book.Close()
			for _, seat := range s.leaving {
				seat.confirmLeave(seat.reason)
			}
		})
		u.Changed.Notify()
		if s.ready && ctx.Err() == nil {
			u.proc.Log.Warn("lost the arbiter; running queries go on, new ones wait", "arbiter", arbiter.Name, "error", err)
		}
		pause, cancel := context.WithTimeout(ctx, redialPause)
		u.view.Changed.Await(pause, func() bool { return u.view.Now().Arbiter.Term != s.term })
		if cancel(); ctx.Err() != nil {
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
	running.Go(func() { u.beat(s, arbiter.Instance) })
	conn, err := u.proc.Dial(arbiter.Process)
	if err != nil {
		return err
	}
	defer conn.Close()
	stream, err := wire.NewArbiterClient(conn).Session(s.ctx)
	if err != nil {
		return err
	}
	u.locked(func() {
		u.session = s
		u.book.Open(time.Now(), s.term, s.send)
	})
	running.Go(func() {
		// Recv reports why a send failed.
		_ = s.outbox.Drain(s.ctx, func(requests []*wire.Request) error {
			var batches []*wire.Requests
			u.locked(func() { batches = u.book.Batches(time.Now(), requests) })
			for _, batch := range batches {
				if err := stream.Send(batch); err != nil {
					return err
				}
			}
			return nil
		})
	})
	for err == nil {
		var batch *wire.Replies
		if batch, err = stream.Recv(); err == nil {
			err = u.receive(s, arbiter, batch)
		}
	}
	return err
}

// beat sends heartbeats, and notices when none come back.
func (u *Uplink) beat(s *session, arbiter string) {
	for wake.Sleep(s.ctx, wire.HeartbeatEvery) {
		s.outbox.Put()
		u.locked(func() {
			if quiet := time.Since(s.heardAt); quiet > giveUpAfter {
				s.end()
			} else if quiet > wire.MaxQuiet {
				u.unanswered = s.term
				u.dead = arbiter
				u.Changed.Notify()
			}
		})
	}
}

func (s *session) send(request *wire.Request) {
	if s.outbox.Put(request) > maxUnsent {
		s.end()
	}
}

func (u *Uplink) receive(s *session, arbiter store.Arbiter, batch *wire.Replies) (err error) {
	var events []Event
	u.locked(func() {
		s.heardAt, u.unanswered = time.Now(), 0
		u.dead = ""
		events, err = u.book.Receive(batch)
		for _, e := range events {
			switch leaving := s.leaving[e.GetId()]; {
			case e.Seat != nil && e.GetQueued() == nil:
				e.Seat.news.Raise()
			case leaving != nil && e.GetReleased() != nil:
				leaving.confirmLeave(e.GetReleased().GetReason())
			case e.GetSealed():
				s.confirmSealLocked(e.GetId(), e.GetRevoked().GetMoved())
			case e.GetRoster() != nil:
				s.stall = e.GetRoster().GetStall()
			}
		}
	})
	for _, e := range events {
		switch {
		case e.GetRoster() != nil:
			u.Changed.Notify()
		case e.GetReady() != nil:
			u.locked(func() { s.ready = true }) // Only now have the revocations before it taken effect.
			u.Changed.Notify()
			u.proc.Log.Info("connected to the arbiter", "arbiter", arbiter.Name, "term", arbiter.Term)
		case e.GetQueued() != nil:
			e.Seat.Holder.Queued()
		case e.Seat != nil && e.GetRevoked() != nil:
			e.Seat.Holder.Revoked(e.GetRevoked().GetMoved())
		}
	}
	return err
}
