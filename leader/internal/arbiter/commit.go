package arbiter

import (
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
		if batch := c.journal.take(now); batch.Writes() > 0 {
			return batch
		}
	}
	return nil
}

// Committed announces the grants of the batch that still stand.
func (c *Core) Committed(batch *store.Batch) {
	for _, records := range [][]*store.Ticket{batch.Put, batch.Entry.Granted} {
		for _, r := range records {
			if t := c.tickets[r.ID]; t != nil && t.record == r && (!t.announced || t.adopted) {
				c.announce(t)
			}
		}
	}
}

func (c *Core) announce(t *ticket) {
	r := t.record
	reply := &wire.Reply{Reply: &wire.Reply_Grant{Grant: &wire.Grant{
		Order: t.wireOrder(), Nodes: nodesOf(r), SlotsPerNode: int32(r.SlotsPerNode()), Stamp: t.stamp,
		Bypass: r.Bypass, Handovers: r.Handovers, StartedAtMs: r.StartedAt.UnixMilli(),
	}}}
	if t.adopted {
		reply.Adopted = &wire.Ask{Workload: r.Workload, Org: r.Org, User: r.User, Actor: r.Actor, Label: r.Label, LeaseMs: r.LeaseMillis, Attended: r.Attended}
	}
	c.sendDenials(t)
	t.announced, t.adopted = true, false
	c.reply(t, reply)
}

// Keyed returns the number of tickets' keys that etcd has while no commit is in flight.
func (c *Core) Keyed() int { return len(c.journal.keyed) }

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
		if t := c.tickets[id]; t != nil && t.record != nil {
			j.put(now, t.record)
		} else {
			j.delete(now, id)
		}
	}
	for _, l := range c.sortedLeaders() {
		for _, t := range l.sortedTickets(func(t *ticket) bool { return t.record != nil && was[t.id] && !j.keyed[t.id] }) {
			j.put(now, t.record)
		}
	}
}
