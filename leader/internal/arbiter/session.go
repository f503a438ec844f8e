package arbiter

import (
	"cmp"
	"errors"
	"iter"
	"maps"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/wire"
)

// maxSilence is how long a session may go without a heartbeat. A frozen leader
// would otherwise be granted slots that it cannot use.
const maxSilence = 3 * time.Second

// justGranted is longer than a healthy cluster takes from a grant to a start.
const justGranted = 500 * time.Millisecond

var (
	errWrongTerm  = errors.New("the arbiter is in another term")
	errOldSession = errors.New("the leader has a newer session")
)

// leader is one process of a leader.
type leader struct {
	name, instance string
	epoch          uint64
	session        *Session // nil while it is cut off
	tickets        map[string]*ticket
	account
}

// Session is one stream from a leader.
type Session struct {
	leader      *leader
	understands feature.Set
	stamp       int64
	// toldSerial is the latest serial that it has been sent.
	toldSerial int64
	// heard is when the last batch came, and answered when the last heartbeat went.
	heard, answered time.Time
	received, sent  uint64
	synced          bool
	// Closed is true once the core has ended the session.
	Closed  bool
	replies []*wire.Reply
	flushed bool
}

func (c *Core) leader(now time.Time, name, instance string) *leader {
	l := c.leaders[instance]
	if l == nil {
		l = &leader{name: name, instance: instance, tickets: map[string]*ticket{}, account: account{leases: map[time.Duration]int{}, awaySince: now}}
		c.leaders[instance] = l
		c.rosterChanged = true
	}
	return l
}

func (c *Core) forgetIfIdle(l *leader) {
	idle := l.session == nil && len(l.tickets) == 0 && !l.unaccounted && !l.unwritten
	if idle && c.leaders[l.instance] == l {
		delete(c.leaders, l.instance)
		c.rosterChanged = true
	}
}

// sortedLeaders and sortedTickets keep the core's decisions free of map order.
func (c *Core) sortedLeaders() []*leader {
	return slices.SortedFunc(maps.Values(c.leaders), func(a, b *leader) int { return cmp.Compare(a.instance, b.instance) })
}

func (l *leader) sortedTickets(keep func(*ticket) bool) []*ticket {
	var kept []*ticket
	for _, t := range l.tickets {
		if keep(t) {
			kept = append(kept, t)
		}
	}
	slices.SortFunc(kept, func(a, b *ticket) int { return cmp.Compare(a.id, b.id) })
	return kept
}

// Connect opens a session, and closes any earlier one of that leader.
func (c *Core) Connect(now time.Time, hello *wire.Hello) (*Session, error) {
	if hello.GetTerm() != c.term {
		return nil, errWrongTerm
	}
	if l := c.leaders[hello.GetInstance()]; l != nil {
		if l.epoch >= hello.GetEpoch() {
			return nil, errOldSession
		}
		if l.session != nil {
			c.Disconnect(now, l.session)
		}
	}
	l := c.leader(now, hello.GetLeader(), hello.GetInstance())
	l.epoch = hello.GetEpoch()
	l.session = &Session{leader: l, understands: hello.GetUnderstands(), heard: now, flushed: true}
	if len(l.leases) > 0 {
		c.journal.tallyDue = true // It may say that the leader is away.
	}
	c.rosterChanged = true // The new session needs it.
	c.hearWitness(now, hello.GetWitness())
	return l.session, nil
}

// Disconnect ends a session. Its waiters are dropped, and come back in their
// old places if the leader does. Grants that it may have heard of stay counted.
func (c *Core) Disconnect(now time.Time, s *Session) {
	if s.Closed {
		return
	}
	s.Closed, s.leader.session = true, nil
	s.leader.awaySince = now
	c.touch(s)
	for _, t := range s.leader.sortedTickets(func(t *ticket) bool { return t.session == s }) {
		if !t.announced && (t.granted == nil || !t.placed) {
			c.remove(now, t)
		}
	}
	for _, t := range s.leader.tickets {
		t.probe = nil // An answer from before the session is out of date.
	}
	c.forgetIfIdle(s.leader)
}

// Receive takes a batch of a session's requests.
func (c *Core) Receive(now time.Time, s *Session, batch *wire.Requests) {
	if s.Closed || batch.GetSeq() <= s.received {
		return
	}
	if s.received++; batch.GetSeq() != s.received {
		c.Disconnect(now, s)
		return
	}
	if s.stamp, s.heard = batch.GetStamp(), now; now.Sub(s.answered) >= wire.HeartbeatEvery/2 {
		s.answered = now
		c.send(s, &wire.Reply{Heard: s.stamp})
	}
	for _, request := range batch.GetRequests() {
		switch ask := request.GetAsk(); {
		case ask.GetAdopt():
			c.adopt(now, s, ask)
		case ask.GetRunning() != nil:
			c.claim(now, s, ask)
		case ask != nil:
			c.ask(now, s, ask)
		case request.GetRelease() != "":
			c.release(now, s, request.GetRelease())
		case request.GetSeal() != "":
			c.seal(now, s, request.GetSeal())
		case request.GetEnded() != nil:
			c.learnEnd(now, request.GetEnded())
		case request.GetSynced() != nil:
			c.sync(now, s)
		}
	}
}

// explain says what holds a waiter in the queue. In a stall no limit does, and the
// waiter's leader gives the reason from the roster.
func (c *Core) explain(now time.Time, id string) (scheduler.Wait, bool) {
	if c.stalled() {
		return scheduler.Wait{}, false
	}
	return c.scheduler.Explain(now, id)
}

func (c *Core) release(now time.Time, s *Session, id string) {
	wait, _ := c.explain(now, id)
	if t := s.leader.tickets[id]; t != nil {
		// Under overload the head of the queue is the waiter about to time out.
		// That it was granted a moment too late is no sign of an outage.
		if t.queued && t.granted != nil && now.Sub(t.record.StartedAt) < justGranted {
			wait.Reason = "its turn came only as the time ran out"
		}
		c.remove(now, t)
	}
	c.send(s, &wire.Reply{Id: id, Released: &wire.Released{Reason: wait.Reason}})
}

func (c *Core) sync(now time.Time, s *Session) {
	for _, t := range s.leader.sortedTickets(func(t *ticket) bool { return t.session != s }) {
		c.remove(now, t)
	}
	delete(c.awaited, s.leader.instance)
	c.endDoubt(now, s.leader)
	s.synced = true
	if c.granting {
		c.ready(now, s)
	}
}

// ready follows the denials of the session's claims.
func (c *Core) ready(now time.Time, s *Session) {
	c.sendAfterCommit(now, s, &wire.Reply{Ready: &wire.Synced{}})
}

func (c *Core) reply(t *ticket, reply *wire.Reply) {
	reply.Id, reply.Round = t.id, t.round
	c.send(t.session, reply)
}

func (c *Core) send(s *Session, reply *wire.Reply) {
	if s.toldSerial < c.committedSerial {
		s.toldSerial = c.committedSerial
		reply.Serial = c.committedSerial
	}
	s.replies = append(s.replies, reply)
	c.touch(s)
}

func (c *Core) touch(s *Session) {
	if s.flushed {
		s.flushed, c.unflushed = false, append(c.unflushed, s)
	}
}

// Flush yields each session that has replies to send or has been closed.
func (c *Core) Flush() iter.Seq2[*Session, []*wire.Reply] {
	return func(yield func(*Session, []*wire.Reply) bool) {
		for len(c.unflushed) > 0 {
			s := c.unflushed[0]
			replies := s.replies
			c.unflushed, s.replies, s.flushed = c.unflushed[1:], nil, true
			if !yield(s, replies) {
				return
			}
		}
	}
}

// Batches wraps replies of the session for sending. Only its one sender may call it.
func (s *Session) Batches(replies []*wire.Reply) (batches []*wire.Replies) {
	for part := range wire.Batches(replies) {
		s.sent++
		batches = append(batches, &wire.Replies{Seq: s.sent, Replies: part})
	}
	return batches
}

// InTouch reports whether at least half of so many leaders have lately been
// heard from, or have not had the time.
func (c *Core) InTouch(now time.Time, leaders int) bool {
	heard := 0
	for _, l := range c.leaders {
		if l.session != nil && now.Sub(l.session.heard) < wire.MaxQuiet {
			heard++
		}
	}
	return 2*heard >= leaders || now.Sub(c.began) < 2*wire.MaxQuiet
}
