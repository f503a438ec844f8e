package arbiter

import (
	"iter"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
)

// UseJournal has batches of at least so many grants written as one entry. With 0,
// which is how a term begins, every ticket gets a key at once.
func (c *Core) UseJournal(from int) { c.journal.from = from }

// CommitDue reports whether NextCommit has something to look at.
func (c *Core) CommitDue(now time.Time) bool {
	at := c.journal.nextAt(now)
	return !at.IsZero() && !at.After(now)
}

// NextCommit returns what to write now, or nil. Report it with Committed before
// asking again; if it fails, the term is over.
func (c *Core) NextCommit(now time.Time) *store.Batch {
	for c.CommitDue(now) {
		tallyDue := c.journal.tallyDue
		batch := c.journal.take(now)
		if batch.Writes() > 0 || tallyDue {
			batch.Tally = c.nextTally(now)
			c.placeEarly(batch)
			return batch
		}
		c.runDeferred() // The changes cancelled each other out, so etcd is up to date.
	}
	return nil
}

// deferred is something to do once etcd has the first so many changes of the term.
type deferred struct {
	changes uint64
	do      func()
}

// AfterCommit calls do once etcd has every change made so far, which may be at once.
// What do says is then true for the next arbiter too.
func (c *Core) AfterCommit(now time.Time, do func()) {
	if c.written == c.journal.queued {
		do()
		return
	}
	c.journal.hasten(now)
	c.deferred = append(c.deferred, deferred{c.journal.queued, do})
}

// sendAfterCommit is for a reply that etcd must not contradict.
func (c *Core) sendAfterCommit(now time.Time, s *Session, reply *wire.Reply) {
	c.AfterCommit(now, func() { c.send(s, reply) })
}

// runDeferred is called when etcd has all that the journal has handed out.
func (c *Core) runDeferred() {
	c.written = c.journal.taken
	for len(c.deferred) > 0 && c.deferred[0].changes <= c.written {
		do := c.deferred[0].do
		c.deferred[0] = deferred{}
		c.deferred = c.deferred[1:]
		do()
	}
}

// unannounced yields the tickets that wait for the batch.
func (c *Core) unannounced(batch *store.Batch) iter.Seq[*ticket] {
	return func(yield func(*ticket) bool) {
		for _, records := range [][]*store.Ticket{batch.Put, batch.Entry.Granted} {
			for _, r := range records {
				if t := c.tickets[r.ID]; t != nil && t.granted != nil && t.record == r && (!t.announced || t.adopted) && !yield(t) {
					return
				}
			}
		}
	}
}

// placeEarly lets leaders take their nodes while the commit is in flight. A large
// batch is a sign that CPU is scarcer than time, and is spared the extra replies.
func (c *Core) placeEarly(batch *store.Batch) {
	const mostEarly = 16
	if len(batch.Entry.Granted) > mostEarly {
		return
	}
	for t := range c.unannounced(batch) {
		if t.placed = t.early && !t.adopted; t.placed {
			c.reply(t, &wire.Reply{Placed: t.wireGrant()})
		}
	}
}

// Committed announces the grants of the batch that still stand.
func (c *Core) Committed(batch *store.Batch) {
	c.committedSerial = batch.Tally.Serial
	c.runDeferred()
	for t := range c.unannounced(batch) {
		reply := &wire.Reply{Committed: t.placed}
		if !t.placed {
			reply.Grant = t.wireGrant()
		}
		if r := t.record; t.adopted {
			reply.Adopted = &wire.Ask{
				Workload: r.Workload, Org: r.Org, User: r.User, Actor: r.Actor, Label: r.Label, LeaseMs: r.LeaseMillis, Attended: r.Attended, Sealed: r.Sealed,
			}
		}
		t.announced, t.adopted, t.placed, t.nodes = true, false, false, nil
		c.reply(t, reply)
	}
}

func (t *ticket) wireGrant() *wire.Grant {
	r, nodes := t.record, t.nodes
	if nodes == nil {
		nodes = nodesOf(r)
	}
	return &wire.Grant{
		Order: t.wireOrder(), Nodes: nodes, SlotsPerNode: int32(r.SlotsPerNode()), Stamp: t.stamp,
		Bypass: r.Bypass, Handovers: r.Handovers, StartedAtMs: r.StartedAt.UnixMilli(),
	}
}

// Keyed returns the number of tickets' keys that etcd has while no commit is in flight.
func (c *Core) Keyed() int { return len(c.journal.keyed) }

// RepairTally has the tally written again.
func (c *Core) RepairTally() { c.journal.tallyDue = true }

// Repair takes the IDs of the keys that etcd really has, while no commit is in
// flight. It puts back what someone has deleted, and deletes what someone has put.
// The journal needs no repair: none of its entries lasts.
func (c *Core) Repair(now time.Time, present []string) {
	j := &c.journal
	was := j.keyed
	j.keyed = make(map[string]bool, len(present))
	for _, id := range present {
		if j.keyed[id] = true; was[id] {
			continue
		}
		if t := c.tickets[id]; t != nil && t.granted != nil {
			j.put(now, t.record)
		} else {
			j.delete(now, id)
		}
	}
	for _, l := range c.sortedLeaders() {
		for _, t := range l.sortedTickets(func(t *ticket) bool { return t.granted != nil && was[t.id] && !j.keyed[t.id] }) {
			j.put(now, t.record)
		}
	}
}
