package uplink

import (
	"context"
	"time"

	"github.com/slotd/slotd/internal/wake"
)

// While a leader is frozen, another can adopt its tickets and end them. Calls that were
// sent to it meanwhile are the first thing that it reads on waking. So a leader that
// finds it has been paused says nothing of a ticket until the arbiter has answered it.

const (
	// A gap of minPause between two looks at the clock, which are lookEvery apart, is a pause.
	lookEvery, minPause = 100 * time.Millisecond, 300 * time.Millisecond
	// catchUpWait bounds the wait for the arbiter. Running work must outlive its absence.
	catchUpWait = 1500 * time.Millisecond
)

// CatchUp returns at once, unless the process has just been paused. It then waits until
// the tickets that the leader has lost have been revoked.
func (u *Uplink) CatchUp(ctx context.Context) {
	if !u.wasPaused() {
		return
	}
	ctx, cancel := context.WithTimeout(ctx, catchUpWait)
	defer cancel()
	u.caughtUp.Await(ctx, func() bool { return !u.wasPaused() })
}

func (u *Uplink) wasPaused() bool { return time.Since(*u.awakeAt.Load()) >= minPause }

// watchForPauses moves awakeAt on, but after a pause only once the leader has caught up.
func (u *Uplink) watchForPauses(ctx context.Context) {
	for wake.Sleep(ctx, lookEvery) {
		now := time.Now()
		for paused := now.Sub(*u.awakeAt.Load()) >= minPause; paused; {
			wokeAt := now
			u.awaitArbiter(ctx, wokeAt)
			now = time.Now()
			paused = now.Sub(wokeAt) >= catchUpWait+minPause // It was paused again meanwhile.
		}
		u.awakeAt.Store(&now)
		u.caughtUp.Notify()
	}
}

// awaitArbiter asks etcd for the term, because a leader that was itself the arbiter
// answers its own heartbeats until it learns that it has been deposed.
func (u *Uplink) awaitArbiter(ctx context.Context, wokeAt time.Time) {
	ctx, cancel := context.WithTimeout(ctx, catchUpWait)
	defer cancel()
	term, err := u.proc.Store.CurrentTerm(ctx)
	if err != nil {
		return
	}
	if term == 0 {
		term = u.view.Now().Arbiter.Term + 1 // Whichever term the leader knows of is over.
	}
	for more := true; more; more = wake.Sleep(ctx, redialPause) {
		if u.answeredSince(wokeAt, term) {
			return
		}
	}
}

// answeredSince reports whether the arbiter of the term or of a later one
// has answered since then and has judged all claims.
func (u *Uplink) answeredSince(then time.Time, term int64) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	s := u.session
	if s == nil || !s.ready {
		return false
	}
	if !u.book.HeardSince(then) {
		s.outbox.Put() // A heartbeat.
		return false
	}
	return s.term >= term
}
