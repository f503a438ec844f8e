package leader

import (
	"context"
	"maps"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// These bound one leader's queued and running tickets. See Ticket.liveBytes.
const maxLiveTickets, maxLiveBytes = 100_000, 256 << 20

// table is a leader's tickets, live and lately ended.
type table struct {
	leader *Leader
	began  time.Time
	// prefix begins every ID, and tells any leader which one has the ticket.
	prefix string
	// patience ends when a stopping leader can wait for holders no longer.
	patience     context.Context //nolint:containedctx // It is the table's own life.
	losePatience context.CancelFunc

	mu     sync.Mutex
	issued uint64
	live   map[string]*Ticket
	// bytes is the sum over live.
	bytes  int
	past   history
	byKey  map[idempotencyKey]*Ticket
	closed bool
	// adoptions are those under way. Each channel is closed when its own ends.
	adoptions map[string]chan struct{}
	adopting  sync.WaitGroup
}

type idempotencyKey struct{ org, user, key string }

func (t *Ticket) idempotencyKey() idempotencyKey {
	return idempotencyKey{t.request.GetOrg(), t.request.GetUser(), t.request.GetIdempotencyKey()}
}

func newTable(l *Leader) *table {
	tb := &table{leader: l, began: time.Now(), prefix: l.proc.Self.Instance + "-", live: map[string]*Ticket{}, byKey: map[idempotencyKey]*Ticket{}}
	tb.past.byID, tb.adoptions = map[string]uint64{}, map[string]chan struct{}{}
	tb.patience, tb.losePatience = context.WithCancel(context.Background())
	return tb
}

func (tb *table) locked(do func()) {
	tb.mu.Lock()
	defer tb.mu.Unlock()
	tb.past.expire(time.Since(tb.began), tb.forgetKey)
	do()
}

func (tb *table) forgetKey(t *Ticket) {
	if key := t.idempotencyKey(); tb.byKey[key] == t {
		delete(tb.byKey, key)
	}
}

// add gives t an ID and returns it, or returns the earlier ticket with its
// idempotency key. The caller then counts among the ticket's callers.
func (tb *table) add(t *Ticket) (kept *Ticket, refusal *apiv1.Error) {
	bytes := t.liveBytes(nil)
	tb.locked(func() {
		key := t.idempotencyKey()
		switch earlier := tb.byKey[key]; {
		case tb.closed:
			refusal = apierr.Unavailable("the leader is stopping: ask another")
		case earlier != nil && earlier.join():
			kept = earlier
		case len(tb.live) >= maxLiveTickets:
			refusal = apierr.New(apiv1.CodeQueueFull, "this leader has %d tickets already: try again later, or add leaders", maxLiveTickets)
		case tb.bytes+bytes > maxLiveBytes:
			refusal = errNoRoom()
		default:
			tb.chargeLocked(t, bytes)
			tb.issued, t.callers = tb.issued+1, 1
			t.seat.ID = tb.prefix + strconv.FormatUint(tb.issued, 10)
			if tb.live[t.ID()], kept = t, t; key.key != "" {
				tb.byKey[key] = t
			}
		}
	})
	return kept, refusal
}

func errNoRoom() *apiv1.Error {
	return apierr.New(apiv1.CodeQueueFull, "this leader's tickets take all of their %d MiB: try again later, send shorter labels and actors, or add leaders", maxLiveBytes>>20)
}

func (tb *table) chargeLocked(t *Ticket, bytes int) {
	tb.bytes += bytes - t.bytes
	t.bytes = bytes
}

// resize counts a live ticket as so many bytes, if there is room.
func (tb *table) resize(t *Ticket, bytes int) (refusal *apiv1.Error) {
	tb.locked(func() {
		if tb.bytes+bytes-t.bytes > maxLiveBytes {
			refusal = errNoRoom()
			return
		}
		tb.chargeLocked(t, bytes)
	})
	return refusal
}

// join adds a caller, unless the ticket was abandoned or ended without running:
// a caller can try again after a timeout.
func (t *Ticket) join() (joined bool) {
	t.locked(func() {
		if joined = t.callers > 0 && (!t.state.Ended() || !t.started.IsZero()); joined {
			t.callers++
		}
	})
	return joined
}

func (t *Ticket) endedUnstarted() (yes bool) {
	t.locked(func() { yes = t.state.Ended() && t.started.IsZero() })
	return yes
}

// adoption runs adopt for a ticket, unless that is under way or it is live here.
func (tb *table) adoption(id string, adopt func(context.Context, string)) (done chan struct{}) {
	tb.locked(func() {
		if done = tb.adoptions[id]; done != nil {
			return
		}
		if done = make(chan struct{}); tb.closed || tb.live[id] != nil || len(tb.live)+len(tb.adoptions) >= maxLiveTickets || tb.bytes >= maxLiveBytes {
			close(done)
			return
		}
		delete(tb.past.byID, id)
		tb.adoptions[id] = done
		tb.adopting.Go(func() {
			adopt(tb.patience, id)
			tb.locked(func() { delete(tb.adoptions, id) })
			close(done)
		})
	})
	return done
}

func (tb *table) isAdopting(id string) (yes bool) {
	tb.locked(func() { yes = tb.adoptions[id] != nil })
	return yes
}

func (tb *table) endAdoptions() {
	tb.losePatience()
	tb.adopting.Wait()
}

// addAdopted runs start and adds the ticket in one step, so that it is never seen
// unstarted and cannot retire before it is in. It reports false if the leader is
// stopping, or the ticket has been revoked meanwhile.
func (tb *table) addAdopted(t *Ticket, start func() bool) (added bool) {
	tb.locked(func() {
		if added = !tb.closed && start(); added {
			tb.live[t.ID()] = t
			tb.chargeLocked(t, t.liveBytes(nil))
		}
	})
	return added
}

// retire remembers an ended ticket, unless it has moved to another leader.
func (tb *table) retire(t *Ticket) {
	var moved bool
	var r retired
	t.locked(func() { moved, r = t.ending.moved, t.retired() })
	tb.locked(func() {
		delete(tb.live, t.ID())
		tb.chargeLocked(t, 0)
		if moved {
			tb.forgetKey(t)
		} else {
			r.at = time.Since(tb.began)
			tb.past.add(r)
		}
	})
}

func (tb *table) find(id string) (t *Ticket) {
	tb.locked(func() {
		if t = tb.live[id]; t != nil {
			return
		}
		if r, found := tb.past.find(id); found {
			t = r.ticket(tb.leader)
		}
	})
	return t
}

func (tb *table) list(withHistory bool) (tickets []*Ticket) {
	var past []retired
	tb.locked(func() {
		if tickets = slices.Collect(maps.Values(tb.live)); withHistory {
			past = tb.past.all()
		}
	})
	for _, r := range past {
		tickets = append(tickets, r.ticket(tb.leader))
	}
	return tickets
}

// close refuses all later tickets, and returns the live ones.
func (tb *table) close() []*Ticket {
	tb.locked(func() { tb.closed = true })
	return tb.list(false)
}

func (tb *table) isClosed() (closed bool) {
	tb.locked(func() { closed = tb.closed })
	return closed
}
