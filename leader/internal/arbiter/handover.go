package arbiter

import (
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/wire"
)

// hold takes a leader's word that a ticket runs.
func (c *Core) hold(now time.Time, s *Session, ask *wire.Ask) {
	t, running := c.tickets[ask.GetId()], ask.GetRunning()
	switch {
	case t != nil && t.owner == s.leader && t.announced:
		t.session, t.round, t.probe = s, ask.GetRound(), nil
	case t == nil && (running.GetBypass() || ask.GetUnfreed()):
		// It never asked, or someone has deleted its key.
		t = c.addAsked(s, ask)
		record := t.recordOf(scheduler.Grant{Query: queryOf(ask), SlotsPerNode: int(running.GetSlotsPerNode()), Since: now, Bypass: running.GetBypass()}, running.GetNodes())
		record.Handovers = running.GetHandovers()
		c.restore(t, record)
		c.journal.put(now, record)
	default:
		c.deny(s, t, &wire.Reply{Id: ask.GetId(), Round: ask.GetRound(), Revoked: &wire.Revoked{Moved: t != nil}})
	}
}

// deny tells a leader that a ticket is not its own. While a move is on its way to
// etcd, that has to wait: etcd may still name this leader, and the next arbiter
// would take its silence about the ticket for the ticket's end.
func (c *Core) deny(s *Session, t *ticket, reply *wire.Reply) {
	if t != nil && t.granted != nil && t.adopted {
		t.denials = append(t.denials, denial{s, reply})
	} else {
		c.send(s, reply)
	}
}

type denial struct {
	to    *Session
	reply *wire.Reply
}

func (c *Core) sendDenials(t *ticket) {
	for _, d := range t.denials {
		c.send(d.to, d.reply)
	}
	t.denials = nil
}

// adopt gives an orphan to the leader that its holder has turned to. The ticket
// counts all the while, and the leader hears once etcd knows of the move.
func (c *Core) adopt(now time.Time, s *Session, ask *wire.Ask) {
	t := c.tickets[ask.GetId()]
	if t == nil || !t.announced || t.owner != s.leader && t.owner.session != nil {
		c.deny(s, t, &wire.Reply{Id: ask.GetId(), Round: ask.GetRound(), Refused: apierr.Unavailable("the ticket is no orphan")})
		return
	}
	delete(t.owner.tickets, t.id)
	c.forgetIfIdle(t.owner)
	record := *t.record
	record.Leader, record.LeaderInstance, record.Handovers = s.leader.name, s.leader.instance, record.Handovers+1
	t.owner, t.session, t.round, t.probe, t.record, t.adopted = s.leader, s, ask.GetRound(), nil, &record, true
	s.leader.tickets[t.id] = t
	c.journal.put(now, t.record)
}

// Keeper returns the instance of the leader that has the ticket and a session.
func (c *Core) Keeper(id string) string {
	if t := c.tickets[id]; t != nil && t.owner.session != nil {
		return t.owner.instance
	}
	return ""
}
