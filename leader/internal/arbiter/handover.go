package arbiter

import (
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/wire"
)

// claim answers a leader's word that a ticket runs.
//
// The leader may have been frozen while another adopted the ticket and ended it. So a
// ticket that the arbiter lacks has ended, unless there is a reason why it would be
// missing. Every denial waits for etcd: if etcd still named this leader, the next
// arbiter would take its silence about the ticket for the ticket's end.
func (c *Core) claim(now time.Time, s *Session, ask *wire.Ask) {
	t, running := c.tickets[ask.GetId()], ask.GetRunning()
	switch {
	case t != nil && t.granted != nil && running.GetHandovers() > t.record.Handovers:
		// etcd has lost the move to this leader, and a former one was believed first.
		c.revoke(now, t, true)
		c.recount(now, s, ask)
	case t != nil && t.owner == s.leader && t.announced:
		t.session = s
		t.round = ask.GetRound()
		t.probe = nil
	case t == nil && c.mayBeMissing(s.leader, ask) && !c.isBuried(ask):
		c.recount(now, s, ask)
	default:
		c.sendAfterCommit(now, s, &wire.Reply{Id: ask.GetId(), Round: ask.GetRound(), Revoked: &wire.Revoked{Moved: t != nil}})
		return
	}
	if ask.GetSealed() {
		c.markSealed(now, c.tickets[ask.GetId()])
	}
	if running.GetBypass() && !ask.GetWritten() {
		c.sendAfterCommit(now, s, &wire.Reply{Id: ask.GetId(), Round: ask.GetRound(), Committed: true})
	}
}

// mayBeMissing reports whether a ticket could run although the arbiter lacks it.
func (c *Core) mayBeMissing(l *leader, ask *wire.Ask) bool {
	switch {
	case l.unaccounted:
		return true // etcd has lost keys.
	case ask.GetRunning().GetBypass() && !ask.GetWritten():
		return true // It never asked.
	default:
		return c.untallied && c.awaited[l.instance] && ask.GetUnfreed() // There is no telling whether etcd has lost keys.
	}
}

// recount counts a claimed ticket, and puts it in etcd.
func (c *Core) recount(now time.Time, s *Session, ask *wire.Ask) {
	t, running := c.addAsked(s, ask), ask.GetRunning()
	grant := scheduler.Grant{Query: queryOf(ask), SlotsPerNode: int(running.GetSlotsPerNode()), Since: now, Bypass: running.GetBypass()}
	record := t.recordOf(grant, running.GetNodes())
	record.Handovers = running.GetHandovers()
	c.restore(t, record)
	c.journal.put(now, record)
}

// revoke stops counting a ticket whose leader holds it in error, and tells that leader.
func (c *Core) revoke(now time.Time, t *ticket, moved bool) {
	c.remove(now, t)
	if t.session != nil {
		c.sendAfterCommit(now, t.session, &wire.Reply{Id: t.id, Round: t.round, Revoked: &wire.Revoked{Moved: moved}})
	}
}

// adoption is a request to adopt that came before the arbiter began to grant.
type adoption struct {
	session *Session
	ask     *wire.Ask
}

func (c *Core) resumeAdoptions(now time.Time) {
	for _, a := range c.adoptions {
		if !a.session.Closed {
			c.adopt(now, a.session, a.ask)
		}
	}
	c.adoptions = nil
}

// adopt gives an orphan to the leader that its holder has turned to. The ticket
// counts all the while, and the leader hears once etcd knows of the move.
func (c *Core) adopt(now time.Time, s *Session, ask *wire.Ask) {
	t := c.tickets[ask.GetId()]
	// One that is the leader's own already cannot wait: its sync would free the ticket.
	if !c.granting && (t == nil || t.owner != s.leader) {
		c.adoptions = append(c.adoptions, adoption{s, ask})
		return
	}
	refuse := func(why string) {
		c.sendAfterCommit(now, s, &wire.Reply{Id: ask.GetId(), Round: ask.GetRound(), Refused: apierr.Unavailable("%s", why)})
	}
	if t == nil || !t.announced || (t.owner != s.leader && t.owner.session != nil) {
		refuse("the ticket is no orphan")
		return
	}
	if t.record.Sealed {
		// A leader that missed the seal would let the ticket run again.
		if err := s.understands.Require("leader "+s.leader.name, feature.Seal); err != nil {
			refuse(err.Error())
			return
		}
	}
	former := t.owner
	former.dropLease(t.lease)
	delete(former.tickets, t.id)
	c.forgetIfIdle(former)

	record := *t.record
	record.Leader = s.leader.name
	record.LeaderInstance = s.leader.instance
	record.Handovers++
	t.record = &record
	t.owner = s.leader
	t.session = s
	t.round = ask.GetRound()
	t.probe = nil
	t.adopted = true
	s.leader.tickets[t.id] = t
	c.addLease(s.leader, t.lease)
	c.journal.put(now, t.record)
}

// Keeper returns the instance of the leader that has the ticket and a session.
func (c *Core) Keeper(id string) string {
	if t := c.tickets[id]; t != nil && t.owner.session != nil {
		return t.owner.instance
	}
	return ""
}
