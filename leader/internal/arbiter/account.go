package arbiter

import (
	"fmt"
	"math"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// A new arbiter grants at once only if etcd still has every running ticket. It has two
// ways to tell that etcd does not:
//
//   - Keys were deleted: they no longer match the digest in the tally.
//   - etcd was wiped or restored: a leader has heard of a later commit than the tally's.
//
// The leaders that had tickets are then unaccounted. The arbiter believes all that they
// claim, and grants nothing until each has named its tickets, or has been out of etcd for
// its longest lease, by when its holders have stopped.

// The tally says how long absent leaders have been away, so that their tickets' leases
// pass however often the arbiter changes. It is written again whenever the term's age has
// doubled, which credits at least half of any term, and at least every awayWriteEvery.
const awayWriteEvery = 5 * time.Second

// maxSettled bounds Core.settled in a long term. It is the first leaders that matter.
const maxSettled = 4096

// accounts is the part of a Core that knows whose tickets may be missing.
type accounts struct {
	termID int64
	// writeOffPrefix is only for the words of a stall.
	writeOffPrefix string
	// foundSerial is that of the tally which the term began with, lastSerial that of the
	// latest batch, and committedSerial that of the latest which etcd has.
	foundSerial, lastSerial, committedSerial int64
	// settled has the leaders that have named their tickets, or been waited out, in this
	// term. A witness who comes late casts no doubt on them.
	settled map[string]bool
	// untallied is true if the term began without a tally to go by.
	untallied bool
	// unaccounted counts the leaders that are.
	unaccounted int
	// listed has the instances of the leaders that etcd lists.
	listed        []string
	rosterChanged bool
	awayWriteAt   time.Time
}

// account is the part of a leader that the tally and the roster show.
type account struct {
	// leases counts its granted tickets by their lease. None is longer than longest.
	leases  map[time.Duration]int
	longest time.Duration
	// awaySince is when it last had a session, by this arbiter's clock.
	awaySince time.Time
	// unaccounted is true while it may run tickets that the arbiter lacks, and
	// unwritten until those that it has then named are in etcd.
	unaccounted, unwritten bool
}

func (c *Core) openAccounts(now time.Time, t Takeover) {
	tally := t.Grants.Tally
	c.untallied = tally == nil || t.StaleTally
	if c.untallied {
		tally = &store.Tally{}
	}
	c.foundSerial = tally.Serial
	// Serials go on from the highest that any leader shows. The clock only helps if the
	// one that remembers the highest stays away for this whole term.
	c.lastSerial = max(tally.Serial, now.UnixMicro())
	c.termID = t.TermID
	c.writeOffPrefix = t.WriteOffPrefix
	c.settled = map[string]bool{}
	c.journal.tallyDue = true
	if t.StaleTally {
		c.foundSerial = math.MaxInt64 // What leaders remember is as stale as the tally.
	}
	for _, a := range tally.Accounts {
		l := c.leader(now, a.Name, a.Instance)
		if a.Unaccounted || t.Grants.Damaged {
			c.doubt(now, l, time.Duration(a.LeaseMillis)*time.Millisecond)
		}
		if a.Unaccounted == l.unaccounted { // Otherwise the doubt is new, and so is its wait.
			l.awaySince = now.Add(-time.Duration(a.AwayMillis) * time.Millisecond)
		}
		c.forgetIfIdle(l)
	}
	c.hearWitness(now, t.Witness)
}

// hearWitness doubts every leader that the witness knew of, if etcd has lost a commit.
func (c *Core) hearWitness(now time.Time, w *wire.Witness) {
	roster := w.GetRoster()
	if roster == nil || roster.GetTermId() == c.termID {
		return
	}
	if roster.GetOrderTerm() >= c.lastOrder.Term {
		c.lastOrder.Term = roster.GetOrderTerm() + 1
		c.rosterChanged = true
	}
	if w.GetSerial() > c.lastSerial {
		c.lastSerial = w.GetSerial()
		c.journal.tallyDue = true
	}
	if w.GetSerial() <= c.foundSerial {
		return
	}
	if !c.untallied {
		c.dropSnapshot(now)
	}
	for _, entry := range roster.GetLeaders() {
		if !c.settled[entry.GetInstance()] {
			c.doubt(now, c.leader(now, entry.GetName(), entry.GetInstance()), time.Duration(entry.GetLeaseMs())*time.Millisecond)
		}
	}
}

// dropSnapshot drops the tickets that were read from a restored etcd and that no leader
// has claimed. Any of them may have ended since; the leaders name those that have not.
func (c *Core) dropSnapshot(now time.Time) {
	for _, l := range c.sortedLeaders() {
		for _, old := range l.sortedTickets(func(t *ticket) bool { return t.session == nil }) {
			c.remove(now, old)
			delete(c.ended, old.id) // Removing an adopted ticket buries it, but it may well run.
		}
	}
}

func (c *Core) doubt(now time.Time, l *leader, lease time.Duration) {
	if !l.unaccounted {
		l.awaySince = now // It may have been renewing on its agents all the while.
		l.unaccounted = true
		c.unaccounted++
	}
	l.longest = max(l.longest, lease)
	c.rosterChanged = true
	c.journal.tallyDue = true
}

// endDoubt is called when the leader has named its tickets, or they must have stopped.
func (c *Core) endDoubt(now time.Time, l *leader) {
	if len(c.settled) < maxSettled {
		c.settled[l.instance] = true
	}
	if !l.unaccounted {
		return
	}
	l.unaccounted = false
	l.unwritten = true
	c.unaccounted--
	c.rosterChanged = true
	c.AfterCommit(now, func() {
		l.unwritten = false
		c.journal.tallyDue = true
		c.forgetIfIdle(l)
	})
}

// WriteOff takes an operator's word that an unaccounted leader runs nothing, and
// reports whether there is such a leader.
func (c *Core) WriteOff(now time.Time, instance string) (found bool) {
	l := c.leaders[instance]
	if l == nil || !l.unaccounted {
		return false
	}
	c.endDoubt(now, l)
	return true
}

// SetListed says which leaders etcd lists, by instance.
func (c *Core) SetListed(instances []string) { c.listed = instances }

// tickAccount waits out an unaccounted leader, and keeps the account current.
func (c *Core) tickAccount(now time.Time, l *leader) {
	if l.unaccounted && l.session == nil {
		if slices.Contains(c.listed, l.instance) {
			l.awaySince = now // It is alive, and may be renewing.
		} else if now.Sub(l.awaySince) >= countedFor(l.longest) {
			c.endDoubt(now, l)
		}
	}
	if !l.unaccounted && !l.unwritten && l.leases[l.longest] == 0 {
		was := l.rosterLease()
		l.longest = 0
		for lease := range l.leases {
			l.longest = max(l.longest, lease)
		}
		c.rosterChanged = c.rosterChanged || l.rosterLease() != was
	}
	if l.session == nil && !now.Before(c.awayWriteAt) {
		c.awayWriteAt = now.Add(min(now.Sub(c.began), awayWriteEvery))
		c.journal.tallyDue = true
	}
}

func (c *Core) addLease(l *leader, lease time.Duration) {
	c.rosterChanged = c.rosterChanged || lease > l.rosterLease()
	l.leases[lease]++
	l.longest = max(l.longest, lease)
}

func (a *account) dropLease(lease time.Duration) {
	a.leases[lease]--
	if a.leases[lease] == 0 {
		delete(a.leases, lease)
	}
}

// rosterLease is at least the default, so that ordinary tickets never change the roster.
func (a *account) rosterLease() time.Duration { return max(a.longest, apiv1.DefaultLease) }

func (c *Core) stalled() bool { return c.unaccounted > 0 }

// Stall says why the arbiter grants nothing, or returns "".
func (c *Core) Stall() string {
	if !c.stalled() {
		return ""
	}
	leaders := c.sortedLeaders()
	l := leaders[slices.IndexFunc(leaders, func(l *leader) bool { return l.unaccounted })]
	return fmt.Sprintf("etcd has lost keys or gone back in time, and leader %s has not said which queries it runs; "+
		"none starts until it does, or until it has been stopped for its longest lease of %v; "+
		"if you know that its queries have stopped, `etcdctl put %s%s yes` ends the wait", l.name, wire.GrantLife(l.longest), c.writeOffPrefix, l.instance)
}

func (c *Core) nextTally(now time.Time) store.Tally {
	c.lastSerial++
	tally := store.Tally{Serial: c.lastSerial, RateLimited: c.rateLimited}
	for _, l := range c.sortedLeaders() {
		a := store.Account{Name: l.name, Instance: l.instance, LeaseMillis: l.longest.Milliseconds(), Unaccounted: l.unaccounted || l.unwritten}
		if l.session == nil {
			a.AwayMillis = now.Sub(l.awaySince).Milliseconds()
		}
		if a.Unaccounted || len(l.leases) > 0 {
			tally.Accounts = append(tally.Accounts, a)
		}
	}
	return tally
}

// sendRoster tells all leaders of a change in the roster, if there has been one.
func (c *Core) sendRoster() {
	if !c.rosterChanged {
		return
	}
	c.rosterChanged = false
	leaders := c.sortedLeaders()
	roster := &wire.Roster{TermId: c.termID, OrderTerm: c.lastOrder.Term, Stall: c.Stall()}
	for _, l := range leaders {
		roster.Leaders = append(roster.Leaders, &wire.RosterEntry{Name: l.name, Instance: l.instance, LeaseMs: l.rosterLease().Milliseconds()})
	}
	for _, l := range leaders {
		if l.session != nil {
			c.send(l.session, &wire.Reply{Roster: roster})
		}
	}
}
