package simulation

import (
	"slices"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/arbiter"
	"github.com/slotd/slotd/leader/internal/uplink"
)

type leader struct {
	*process
	w        *world
	book     *uplink.Book
	keepers  map[string]*keeper
	session  *session
	term     *term
	attempts uint64
	diedAt   time.Time
}

// session is a stream from a leader to a term.
type session struct {
	leader  *leader
	to      *term
	open    *arbiter.Session
	unsent  []*wire.Request
	heardAt time.Time
}

func (w *world) newLeader(name string) *leader {
	l := &leader{process: w.newProcess(name), w: w, keepers: map[string]*keeper{}}
	w.everLeaders = append(w.everLeaders, l)
	l.book = uplink.NewBook(w.now, name, l.instance)
	w.every(wire.HeartbeatEvery-w.upTo(10*time.Millisecond), l.process, func() bool {
		if w.seat == nil && (l.term == nil || l.term.over) {
			l.campaign()
		}
		// It may stay with a deposed arbiter for a while.
		if s := l.session; s != nil && (w.now.Sub(s.heardAt) > 2*time.Second || s.to != w.latest && w.random.IntN(2) == 0) {
			s.close()
		}
		if l.session == nil && w.latest != nil {
			l.session = &session{leader: l, to: w.latest, heardAt: w.now}
			l.book.Open(w.now, w.latest.elected.Number, l.session.send)
		}
		if l.session != nil {
			l.session.flush()
		}
		return true
	})
	return l
}

func (s *session) send(request *wire.Request) {
	if s.unsent = append(s.unsent, request); len(s.unsent) == 1 {
		s.leader.w.after(0, s.leader.process, s.flush)
	}
}

func (s *session) flush() {
	if l := s.leader; l.session == s {
		for i, batch := range l.book.Batches(l.w.now, s.unsent) {
			if i == 1 {
				l.w.count("split batches")
			}
			l.w.checkSize(batch)
			l.w.send(lossySessions, l.process, s.to.process, func() { s.to.receive(s, batch) })
		}
		s.unsent = nil
	}
}

func (s *session) close() {
	if l := s.leader; l.session == s {
		l.w.logf("%s closes its session", l.instance)
		l.session = nil
		l.book.Close()
		l.w.send(lossySessions, l.process, s.to.process, func() {
			if s.open != nil {
				s.to.step(func() { s.to.core.Disconnect(l.w.now, s.open) })
			}
		})
	}
}

func (s *session) receive(batch *wire.Replies) {
	l := s.leader
	if l.session != s {
		return
	}
	s.heardAt = l.w.now
	events, err := l.book.Receive(batch)
	for _, e := range events {
		if k := l.keepers[e.GetId()]; k != nil && (e.GetSealed() || (e.Seat != nil && e.GetQueued() == nil)) {
			l.w.logf("%s hears %v", l.instance, e.Reply)
			k.hear(e.Reply)
		}
	}
	if err != nil {
		s.close()
	}
}

// inTouch reports whether the arbiter has a session with the leader, and etcd does not
// say otherwise.
func (l *leader) inTouch() bool {
	s := l.session
	away := slices.ContainsFunc(l.w.tally.Accounts, func(a store.Account) bool { return a.Instance == l.instance && a.AwayMillis > 0 })
	return s != nil && s.to == l.w.seat && s.open != nil && !s.open.Closed && !away
}

// listedLeaders includes those whose leases in etcd have yet to pass.
func (w *world) listedLeaders() (instances []string) {
	for _, l := range w.everLeaders {
		if !l.dead || w.now.Sub(l.diedAt) < time.Second {
			instances = append(instances, l.instance)
		}
	}
	return instances
}
