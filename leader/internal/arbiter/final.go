package arbiter

import (
	"maps"
	"time"

	"github.com/slotd/slotd/internal/wire"
)

// An end is final. Two things could undo one, and each has its guard here.
//
// The ticket's leader dies before etcd knows of the end, and another adopts the ticket.
// So a leader has the ticket sealed before it tells a caller that it has ended.
//
// A former leader wakes and claims the ticket. The arbiter denies what it lacks, but
// not while etcd may have lost keys. For that case it keeps tombstones, and the
// leaders that adopted the tickets give them to each new arbiter.

// seal marks the ticket as ended, if it still counts, and answers once etcd knows.
func (c *Core) seal(now time.Time, s *Session, id string) {
	reply := &wire.Reply{Id: id, Sealed: true}
	switch t := c.tickets[id]; {
	case t == nil || t.granted == nil:
	case t.owner == s.leader:
		c.markSealed(now, t)
	default:
		reply.Revoked = &wire.Revoked{Moved: true} // It was adopted while this leader was cut off.
	}
	c.sendAfterCommit(now, s, reply)
}

func (c *Core) markSealed(now time.Time, t *ticket) {
	if t.record.Sealed {
		return
	}
	record := *t.record // A commit in flight may be reading the old one.
	record.Sealed = true
	t.record = &record
	c.journal.put(now, t.record)
}

// tombstone voids the claims to a ticket that have no more handovers than it has.
type tombstone struct {
	handovers uint32
	// until is when the lease has passed on a former leader that is frozen.
	until time.Time
}

func (c *Core) bury(now time.Time, id string, handovers uint32, lease time.Duration) {
	c.ended[id] = tombstone{max(handovers, c.ended[id].handovers), now.Add(countedFor(lease))}
}

func (c *Core) isBuried(claim *wire.Ask) bool {
	stone, found := c.ended[claim.GetId()]
	return found && claim.GetRunning().GetHandovers() <= stone.handovers
}

// learnEnd takes a leader's tombstone, which may come after the claim that it voids.
func (c *Core) learnEnd(now time.Time, ended *wire.Ended) {
	if t := c.tickets[ended.GetId()]; t != nil && t.granted != nil && t.record.Handovers < ended.GetHandovers() {
		c.revoke(now, t, false)
	}
	c.bury(now, ended.GetId(), ended.GetHandovers(), time.Duration(ended.GetLeaseMs())*time.Millisecond)
}

func (c *Core) forgetTombstones(now time.Time) {
	maps.DeleteFunc(c.ended, func(_ string, stone tombstone) bool { return now.After(stone.until) })
}
