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

const (
	// maxLiveTickets bounds one leader's queued and running tickets.
	maxLiveTickets = 100_000
	// An ended ticket stays readable for historyAge, while it is among the last
	// maxHistory.
	historyAge = 5 * time.Minute
	maxHistory = 20_000
)

// table is a leader's tickets, live and lately ended.
type table struct {
	// prefix begins every ID, and tells any leader which one has the ticket.
	prefix string
	// patience ends when a stopping leader can wait for holders no longer.
	patience     context.Context //nolint:containedctx // It is the table's own life.
	losePatience context.CancelFunc

	mu      sync.Mutex
	issued  uint64
	live    map[string]*Ticket
	past    map[string]*Ticket
	history []retired // oldest first
	byKey   map[idempotencyKey]*Ticket
	closed  bool
	// adoptions are those under way. Each channel is closed when its own ends.
	adoptions map[string]chan struct{}
	adopting  sync.WaitGroup
}

type retired struct {
	*Ticket
	at time.Time
}

type idempotencyKey struct{ org, user, key string }

func (t *Ticket) idempotencyKey() idempotencyKey {
	return idempotencyKey{t.request.GetOrg(), t.request.GetUser(), t.request.GetIdempotencyKey()}
}

func newTable(instance string) *table {
	tb := &table{prefix: instance + "-", live: map[string]*Ticket{}, past: map[string]*Ticket{}, byKey: map[idempotencyKey]*Ticket{}}
	tb.adoptions = map[string]chan struct{}{}
	tb.patience, tb.losePatience = context.WithCancel(context.Background())
	return tb
}

func (tb *table) locked(do func()) {
	tb.mu.Lock()
	defer tb.mu.Unlock()
	for now := time.Now(); len(tb.history) > maxHistory || len(tb.history) > 0 && now.Sub(tb.history[0].at) > historyAge; {
		oldest := tb.history[0].Ticket
		tb.history[0], tb.history = retired{}, tb.history[1:]
		if tb.past[oldest.ID()] == oldest {
			delete(tb.past, oldest.ID())
		}
		if key := oldest.idempotencyKey(); key.key != "" && tb.byKey[key] == oldest {
			delete(tb.byKey, key)
		}
	}
	do()
}

// add gives t an ID and returns it, or returns the earlier ticket with its
// idempotency key. The caller then counts among the ticket's callers.
func (tb *table) add(t *Ticket) (kept *Ticket, refusal *apiv1.Error) {
	tb.locked(func() {
		key := t.idempotencyKey()
		switch earlier := tb.byKey[key]; {
		case tb.closed:
			refusal = apierr.Unavailable("the leader is stopping: ask another")
		case earlier != nil && earlier.join():
			kept = earlier
		case len(tb.live) >= maxLiveTickets:
			refusal = apierr.New(apiv1.CodeQueueFull, "this leader has %d tickets already: try again later, or add leaders", maxLiveTickets)
		default:
			tb.issued, t.callers = tb.issued+1, 1
			t.seat.ID = tb.prefix + strconv.FormatUint(tb.issued, 10)
			if tb.live[t.ID()], kept = t, t; key.key != "" {
				tb.byKey[key] = t
			}
		}
	})
	return kept, refusal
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
		if done = make(chan struct{}); tb.closed || tb.live[id] != nil || len(tb.live)+len(tb.adoptions) >= maxLiveTickets {
			close(done)
			return
		}
		delete(tb.past, id)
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
		}
	})
	return added
}

func (tb *table) retire(t *Ticket, remember bool) {
	tb.locked(func() {
		if delete(tb.live, t.ID()); remember {
			tb.past[t.ID()], tb.history = t, append(tb.history, retired{t, time.Now()})
		} else if key := t.idempotencyKey(); tb.byKey[key] == t {
			delete(tb.byKey, key)
		}
	})
}

func (tb *table) find(id string) (t *Ticket) {
	tb.locked(func() {
		if t = tb.live[id]; t == nil {
			t = tb.past[id]
		}
	})
	return t
}

func (tb *table) list(withHistory bool) (tickets []*Ticket) {
	tb.locked(func() {
		if tickets = slices.Collect(maps.Values(tb.live)); withHistory {
			tickets = slices.AppendSeq(tickets, maps.Values(tb.past))
		}
	})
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
