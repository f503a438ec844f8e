package arbiter

import (
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
)

// An orphan is a granted ticket whose leader has no session. The leader may be
// dead, or only cut off and still renewing on the agents. So the ticket counts
// until its lease has passed and its agents have dropped it.

const (
	reprobeAfter = 250 * time.Millisecond
	// maxNewProbes bounds the probes that one tick begins for one leader.
	maxNewProbes = 1024
)

// Probe asks whether an orphan still holds slots on any of its nodes.
type Probe struct {
	Ticket string
	Nodes  []*wire.Node
}

// countedFor returns how long a ticket counts after its leader's session has ended.
// The leader stops trusting a grant after GrantLife by its own clock. The margin
// covers a difference in the clocks' speeds.
func countedFor(lease time.Duration) time.Duration {
	life := wire.GrantLife(lease)
	return life + life/50
}

// Tick closes silent sessions, and returns the probes that are due. Answer each
// with Probed.
func (c *Core) Tick(now time.Time) (probes []*Probe) {
	c.forgetTombstones(now)
	for _, l := range c.sortedLeaders() {
		if l.session != nil && now.Sub(l.session.heard) > maxSilence {
			c.Disconnect(now, l.session)
		}
		c.tickAccount(now, l)
		if l.session != nil || !c.granting { // Until then the leader may be about to connect.
			continue
		}
		away := now.Sub(l.awaySince)
		due := l.sortedTickets(func(t *ticket) bool { return away >= countedFor(t.lease) && t.probe == nil && !now.Before(t.probeAt) })
		for _, t := range due[:min(len(due), maxNewProbes)] {
			if t.record.Slots == 0 {
				c.remove(now, t) // No agent could stop it, so none is asked.
			} else {
				t.probe = &Probe{t.id, nodesOf(t.record)}
				probes = append(probes, t.probe)
			}
		}
	}
	return probes
}

// Probed frees the orphan if all its agents have dropped it, and reports
// whether it did.
func (c *Core) Probed(now time.Time, p *Probe, dropped bool) (freed bool) {
	t := c.tickets[p.Ticket]
	if t == nil || t.granted == nil || t.probe != p || t.owner.session != nil {
		return false // Its leader has come back since.
	}
	if t.probe, t.probeAt = nil, now.Add(reprobeAfter); dropped {
		c.remove(now, t)
	}
	return dropped
}

// Orphans returns the records of all orphans.
func (c *Core) Orphans() (records []*store.Ticket) {
	for _, l := range c.leaders {
		if l.session == nil {
			for _, t := range l.tickets {
				records = append(records, t.record)
			}
		}
	}
	return records
}

// Orphan returns one orphan's record, or nil.
func (c *Core) Orphan(id string) *store.Ticket {
	if t := c.tickets[id]; t != nil && t.owner.session == nil {
		return t.record
	}
	return nil
}
