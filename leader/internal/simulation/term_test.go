package simulation

import (
	"context"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/arbiter"
)

// term is a leader's belief that it is the arbiter, which can outlast the fact.
type term struct {
	*leader
	elected          *store.Term
	core             *arbiter.Core
	sessions         map[*arbiter.Session]*session
	committing, over bool
	// written is the tickets that etcd had after this term's last commit.
	written []string
	// erased is those that etcd had until it was damaged.
	erased  []string
	alarmAt time.Time
}

func (w *world) vacate(t *term) {
	if t != nil && w.seat == t {
		w.logf("the seat of %s is vacant", t.instance)
		t.elected.Resign()
		w.seat = nil
	}
}

func (l *leader) campaign() {
	w, ctx := l.w, context.Background()
	elected, err := w.store.Campaign(ctx, store.Process{Name: l.name, Instance: l.instance, Address: l.name})
	if w.must(err); elected == nil {
		return
	}
	grants, err := elected.Load(ctx)
	w.must(err)
	takeover := arbiter.Takeover{Term: elected.Number, TermID: elected.ID(), Policy: w.policy, Nodes: w.nodes, Grants: grants, Witness: l.book.Witness()}
	for _, other := range w.leaders {
		takeover.Leaders = append(takeover.Leaders, other.instance)
	}
	t := &term{leader: l, elected: elected, core: arbiter.NewCore(w.now, takeover), sessions: map[*arbiter.Session]*session{}, written: idsOf(grants)}
	t.core.UseJournal(w.random.IntN(3)) // Few queries run at once here, so a batch of one must do.
	if len(grants.Journaled) > 0 {
		w.count("takeovers from the journal")
	}
	if t.core.Stall() != "" {
		w.count("stalls")
	}
	w.excuseUnwitnessed(l, grants)
	if w.enabled[churn] {
		w.after(time.Second+w.upTo(time.Second), nil, func() { w.vacate(t) })
	}
	w.seat, w.latest, l.term, w.terms = t, t, t, append(w.terms, t)
	w.count("terms")
	w.logf("%s is the arbiter of term %d, with %v", l.instance, elected.Number, t.written)
	w.every(200*time.Millisecond, l.process, t.tick)
	w.every(time.Second, nil, func() bool { // Its lease in etcd, or a challenge.
		if l.dead || t.over || w.now.Before(l.pausedUntil) {
			w.vacate(t)
		}
		return w.seat == t
	})
}

func (t *term) tick() bool {
	w := t.w
	if w.seat != t && w.random.IntN(10) == 0 {
		t.over = true // Its watch has caught up.
	}
	t.step(func() {
		t.core.SetListed(w.listedLeaders())
		for _, p := range t.core.Tick(w.now) {
			w.spawn(t.process, func(task *task) {
				dropped := agents.Dropped(context.Background(), &caller{leader: t.leader, task: task}, p.Ticket, p.Nodes, w.listed)
				t.step(func() {
					if t.core.Probed(w.now, p, dropped) {
						w.count("orphans freed")
						w.logf("%s frees the orphan %s", t.instance, p.Ticket)
					}
				})
			})
		}
	})
	return !t.over
}

func (t *term) step(event func()) {
	if t.over {
		return
	}
	event()
	if t.core.Decide(t.w.now); !t.committing {
		t.commit(t.core.NextCommit(t.w.now))
	}
	if at := t.core.WakeAt(t.w.now); !at.IsZero() && !at.Equal(t.alarmAt) {
		t.alarmAt = at
		t.w.after(at.Sub(t.w.now), t.process, func() { t.step(func() {}) })
	}
	for open, replies := range t.core.Flush() {
		if s := t.sessions[open]; open.Closed {
			t.w.send(lossySessions, t.process, s.leader.process, s.close)
		} else {
			t.w.checkReplies(t, replies)
			for _, batch := range open.Batches(replies) {
				t.w.checkSize(batch)
				t.w.send(lossySessions, t.process, s.leader.process, func() { s.receive(batch) })
			}
		}
	}
}

func (t *term) commit(batch *store.Batch) {
	if batch == nil {
		return
	}
	w, answered := t.w, false
	t.committing = true
	w.after(time.Second, t.process, func() { t.over = t.over || !answered }) // It may still land.
	w.send(lossyEtcd, t.process, w.etcd, func() {
		err := t.elected.Commit(context.Background(), batch)
		w.checkCommit(t, batch, err)
		w.send(lossyEtcd, w.etcd, t.process, func() {
			answered, t.committing, t.over = true, false, t.over || err != nil
			t.step(func() { t.core.Committed(batch) })
		})
	})
}

func (t *term) receive(s *session, batch *wire.Requests) {
	t.step(func() {
		if s.open == nil {
			if !slices.ContainsFunc(batch.GetRequests(), func(r *wire.Request) bool { return r.GetHello() != nil }) {
				return
			}
			var err error
			if s.open, err = t.core.Connect(t.w.now, batch.GetRequests()[0].GetHello()); err != nil {
				return
			}
			t.sessions[s.open] = s
		}
		t.core.Receive(t.w.now, s.open, batch)
	})
}
