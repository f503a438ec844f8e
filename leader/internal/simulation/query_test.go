package simulation

import (
	"context"
	"slices"
	"strconv"
	"time"

	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/uplink"
)

// query is a holder in another process. It runs until it is done, is told to
// stop, or has had no renewal for a lease.
type query struct {
	id, user      string
	lease, length time.Duration
	nodes         []*wire.Node
	slots         int
	doneAt, until time.Time
	told          bool
	completed     bool
	// keeper is the one that it renews through.
	keeper *keeper
	// serial is that of a commit which knew of its keeper.
	serial int64
	// final is true once a cancel has been confirmed, and gone once etcd has dropped it.
	final, gone bool
	// Either of these puts it outside the guarantees.
	renewedOutOfTouch, unwitnessed bool
}

func (q *query) runs(now time.Time) bool {
	return !q.told && now.Before(q.until) && now.Before(q.doneAt)
}

// keeper is a query's ticket on one leader.
type keeper struct {
	*caller
	q           *query
	seat        uplink.Seat
	lost, moved bool
	cancelled   bool
}

func (w *world) submit(timeout, length time.Duration) {
	l := w.leaders[w.random.IntN(len(w.leaders))]
	q := &query{
		id: "q" + strconv.Itoa(len(w.queries)), user: "u" + strconv.Itoa(w.random.IntN(3)),
		lease: time.Duration(1+w.random.IntN(3)) * time.Second, length: length,
	}
	w.queries = append(w.queries, q)
	l.keep(q, func(k *keeper) { k.admit(w.now.Add(timeout)) })
}

func (l *leader) keep(q *query, body func(*keeper)) {
	k := &keeper{q: q, seat: uplink.Seat{ID: q.id, Workload: "short", Org: "acme", User: q.user, Lease: q.lease, Stream: l.w.random.Uint64(), Attended: true}}
	l.keepers[q.id] = k
	l.w.spawn(l.process, func(t *task) {
		k.caller = &caller{leader: l, task: t}
		body(k)
		delete(l.keepers, q.id)
	})
}

func (k *keeper) hear(reply *wire.Reply) {
	if revoked := reply.GetRevoked(); revoked != nil {
		k.lost, k.moved = true, revoked.GetMoved()
	}
	if reply.GetSealed() && !k.moved && k.q.keeper == k && k.w.damagedAt.IsZero() {
		k.w.count("seals")
		k.q.final = true
	}
	k.wakeIn(0)
}

// cancel follows remote.ReleaseTicket. The holder misses the news, and turns to another leader.
func (k *keeper) cancel() {
	if k.keepers[k.q.id] == k {
		k.cancelled = true
		k.book.Seal(k.q.id)
		k.wakeIn(0)
	}
}

func (k *keeper) answered() bool {
	grant, err := k.book.Granted(&k.seat)
	return grant.Grant != nil || err != nil
}

func (k *keeper) awaitGrant(wait time.Duration) (*agents.Hold, uplink.Grant) {
	k.await(wait, k.answered)
	grant, _ := k.book.Granted(&k.seat)
	if grant.Grant == nil {
		return nil, grant
	}
	return k.holdFor(grant), grant
}

func (k *keeper) holdFor(grant uplink.Grant) *agents.Hold {
	return agents.NewHold(k.caller, agents.Request{
		Ticket: k.q.id, Workload: "short", Nodes: grant.GetNodes(), SlotsPerNode: grant.GetSlotsPerNode(), Lease: k.q.lease, Handovers: grant.GetHandovers(),
		Lost: func(h *agents.Hold) { k.lost, k.moved = true, k.moved || h.Loss().Moved() },
	})
}

// admit follows Leader.admit.
func (k *keeper) admit(deadline time.Time) {
	w := k.w
	for doubtful := false; w.now.Before(deadline) && !k.lost; k.sleep(20*time.Millisecond + w.upTo(200*time.Millisecond)) {
		k.book.Ask(w.now, &k.seat)
		k.await(deadline.Sub(w.now), func() bool { return k.answered() || k.book.Placed(&k.seat).Grant != nil })
		if placed := k.book.Placed(&k.seat); placed.Grant != nil {
			hold := k.holdFor(placed)
			validUntil, err := hold.Take(context.Background(), placed.StartBy, func(wait time.Duration) bool {
				return k.await(wait, func() bool { grant, _ := k.book.Granted(&k.seat); return grant.Grant == placed.Grant })
			})
			if k.begin(hold, validUntil, err) {
				w.count("early starts")
				return
			}
		}
		hold, grant := k.awaitGrant(deadline.Sub(w.now))
		if hold == nil {
			break
		}
		hold.Doubtful, doubtful = doubtful, true
		if validUntil, err := hold.Take(context.Background(), grant.StartBy, nil); k.begin(hold, validUntil, err) {
			return
		}
	}
	k.book.Leave(k.w.now, &k.seat)
}

// begin runs the query to its end, if its nodes were taken.
func (k *keeper) begin(hold *agents.Hold, validUntil time.Time, err error) (ran bool) {
	switch w, q := k.w, k.q; {
	case err != nil:
		w.checkRollback(k, hold.Nodes)
	case k.lost:
		hold.Release()
	default:
		q.nodes, q.slots, q.until, q.doneAt, q.keeper = hold.Nodes, int(hold.SlotsPerNode), validUntil, w.now.Add(q.length), k
		q.serial = k.book.Witness().GetSerial()
		w.checkRenewal(k)
		w.checkStart(q)
		w.every(q.lease/5, nil, func() bool { return w.failOver(q) })
		k.run(hold, validUntil)
		return true
	}
	return false
}

// failOver has a query whose renewals fail turn to another leader.
func (w *world) failOver(q *query) bool {
	if !q.runs(w.now) {
		w.checkEnd(q)
		return false
	}
	l := w.leaders[w.random.IntN(len(w.leaders))]
	// A call can also be slow for reasons of the holder's own.
	if (q.until.Sub(w.now) < q.lease/2 || w.enabled[split] && w.now.Before(w.healAt.Add(maxFault))) && l.keepers[q.id] == nil {
		l.keep(q, (*keeper).adopt)
	}
	return true
}

// adopt follows Leader.adopt.
func (k *keeper) adopt() {
	k.book.Adopt(k.w.now, &k.seat)
	hold, grant := k.awaitGrant(time.Hour)
	if hold == nil {
		return
	}
	validUntil := k.w.now.Add(k.q.lease)
	k.cancelled = grant.Sealed
	serial := k.book.Witness().GetSerial()
	if renewed, err := hold.Renew(context.Background()); err == nil && !k.lost && !k.cancelled && k.q.runs(k.w.now) {
		k.w.checkRenewal(k)
		k.q.serial = serial
		k.w.count("adoptions")
		k.w.logf("%s now renews through %s", k.q.id, k.instance)
		k.q.keeper, k.q.until = k, slices.MaxFunc([]time.Time{renewed, k.q.until}, time.Time.Compare)
	}
	k.run(hold, validUntil)
}

// run follows Ticket.renew, Ticket.end and Ticket.giveBack.
func (k *keeper) run(hold *agents.Hold, validUntil time.Time) {
	w, q := k.w, k.q
	attending := func() bool {
		return q.keeper == k && q.runs(w.now) && w.now.Before(validUntil) && !k.lost && !k.cancelled
	}
	for pause := q.lease / 3; !k.await(min(pause, q.doneAt.Sub(w.now)), func() bool { return !attending() }); {
		renewed, err := hold.Renew(context.Background())
		if pause = q.lease / 10; err == nil && attending() {
			w.checkRenewal(k)
			pause, validUntil, q.until = q.lease/3, renewed, renewed
		}
	}
	// Only a holder that is in touch with this leader hears of the end, and confirms.
	confirmed := q.keeper == k && !k.moved && !k.cancelled
	if confirmed {
		q.completed, q.told = !w.now.Before(q.doneAt), true
	} else {
		k.await(validUntil.Sub(w.now), func() bool { return k.lost })
	}
	if k.moved {
		k.book.Leave(k.w.now, &k.seat)
		return
	}
	if !confirmed {
		hold.Revoke()
		k.sleep(validUntil.Sub(w.now))
	}
	hold.Outlast(context.Background(), w.listed, func() bool { return confirmed })
	w.logf("%s gives back %s", k.instance, q.id)
	if confirmed && q.completed {
		hold.ReleaseWhile(func() { k.book.Leave(k.w.now, &k.seat) })
	} else {
		hold.Release()
		k.book.Leave(k.w.now, &k.seat)
	}
}
