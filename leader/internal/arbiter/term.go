package arbiter

import (
	"context"
	"errors"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/view"
)

const (
	tickEvery = 100 * time.Millisecond
	// lastCommitWait bounds the commits with which a stopping arbiter clears
	// the keys of released tickets.
	lastCommitWait = time.Second
	// auditEvery is how long a ticket's key can stay deleted by hand.
	auditEvery = time.Second
	// maxUnsent bounds the replies kept for a leader that does not read them.
	maxUnsent = 1 << 19
)

var (
	errSeatLost      = errors.New("its lease or its key in etcd is gone")
	errSessionClosed = errors.New("the session was silent, slow or replaced")
)

// term runs a Core against the clock, the streams and etcd.
type term struct {
	*Arbiter
	elected   *store.Term
	dirty     wake.Signal
	over      chan struct{}
	auditedAt time.Time

	mu      sync.Mutex
	core    *Core
	cluster *view.Snapshot // what the core has been told
	streams map[*Session]*stream
	space   spaceWatch
	// alarm fires at alarmAt, when a rate limit lets a waiter through.
	alarm   *time.Timer
	alarmAt time.Time
}

// stream is the sending half of a session.
type stream struct {
	outbox *transport.Outbox[*wire.Reply]
	cancel context.CancelCauseFunc
}

func newTerm(a *Arbiter, elected *store.Term, cluster *view.Snapshot, core *Core) *term {
	t := &term{
		Arbiter: a, elected: elected, core: core, cluster: cluster,
		space: spaceWatch{assumedQuota: a.etcdQuota}, dirty: wake.NewSignal(), over: make(chan struct{}), streams: map[*Session]*stream{},
	}
	t.alarm = time.AfterFunc(time.Hour, func() { t.step(func(time.Time) { t.alarmAt = time.Time{} }) })
	return t
}

// run returns why the term ended. It has not resigned yet.
func (t *term) run(parent context.Context) error {
	defer t.alarm.Stop()
	var running sync.WaitGroup
	defer running.Wait()
	ctx, end := context.WithCancelCause(parent)
	defer end(nil)
	context.AfterFunc(ctx, func() { close(t.over) })
	running.Go(func() {
		for more := true; more; more = wake.Sleep(ctx, spaceEvery) {
			if space, err := t.proc.Store.Space(ctx); err == nil {
				t.step(func(now time.Time) { t.space.observe(now, space) })
			}
		}
	})
	running.Go(func() {
		t.view.Changed.Await(ctx, func() bool { t.step(func(time.Time) {}); return false })
	})
	running.Go(func() {
		for wake.Sleep(ctx, tickEvery) {
			t.dirty.Raise() // For the audit.
			var probes []*Probe
			t.step(func(now time.Time) { probes = t.core.Tick(now) })
			for _, p := range probes {
				running.Go(func() { t.probe(ctx, p) })
			}
		}
	})

	// A stop is no reason to abandon a commit, so they have a context that
	// outlasts it.
	writing, stopWriting := context.WithCancel(context.WithoutCancel(ctx))
	defer stopWriting()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(lastCommitWait, stopWriting) })()
	for {
		select {
		case <-t.dirty:
			if err := t.commit(writing); err != nil {
				return err
			}
			t.audit(ctx)
		case <-ctx.Done():
			if !errors.Is(context.Cause(ctx), errSeatLost) {
				return t.commit(writing)
			}
			return context.Cause(ctx)
		}
	}
}

// commit writes until the journal is empty, or an audit is due. One commit is in flight at a time,
// and the next batch forms meanwhile.
func (t *term) commit(ctx context.Context) error {
	var changes []store.Change
	for {
		t.step(func(time.Time) {
			t.core.Committed(changes)
			changes = t.core.NextCommit()
		})
		if len(changes) == 0 {
			return nil
		}
		began := time.Now()
		if err := t.elected.Commit(ctx, changes); err != nil {
			return err
		}
		t.metrics.commitSeconds.Observe(time.Since(began).Seconds())
		t.metrics.commitWrites.Observe(float64(len(changes)))
		if time.Since(t.auditedAt) > auditEvery {
			t.dirty.Raise()
			t.step(func(time.Time) { t.core.Committed(changes) })
			return nil
		}
	}
}

// audit mends tickets' keys that were changed by hand, so that the next arbiter
// reads the truth. Counting them is far cheaper than watching every write. If
// etcd does not answer, the next commit finds out.
func (t *term) audit(ctx context.Context) {
	if time.Since(t.auditedAt) <= auditEvery {
		return
	}
	t.auditedAt = time.Now()
	ctx, cancel := context.WithTimeout(ctx, auditEvery)
	defer cancel()
	count, err := t.elected.CountTickets(ctx)
	stored := count
	if t.step(func(time.Time) { stored = t.core.Stored() }); err != nil || count == stored {
		return
	}
	tickets, present, err := t.elected.Tickets(ctx)
	if err != nil {
		return
	}
	for _, ticket := range tickets {
		present = append(present, ticket.ID)
	}
	t.proc.Log.Warn("tickets in etcd were changed by hand; putting them right", "found", count, "expected", stored)
	t.step(func(time.Time) { t.core.Repair(present) })
}

// step reports an event to the core and carries out what follows from it.
func (t *term) step(event func(now time.Time)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	now := time.Now()
	if latest := t.view.Now(); latest != t.cluster {
		if latest.Rules.Digest != t.cluster.Rules.Digest {
			t.core.SetPolicy(now, latest.Rules.Policy)
		}
		if latest.NodesVersion != t.cluster.NodesVersion {
			t.core.SetNodes(latest.Online)
		}
		t.cluster = latest
	}
	event(now)
	t.core.Decide(now)
	if at := t.core.WakeAt(); !at.IsZero() && (t.alarmAt.IsZero() || at.Before(t.alarmAt)) {
		t.alarmAt = at
		t.alarm.Reset(at.Sub(now))
	}
	for session, replies := range t.core.Flush() {
		if s := t.streams[session]; s != nil && (session.Closed || s.outbox.Put(replies...) > maxUnsent) {
			s.cancel(errSessionClosed)
		}
	}
	if len(t.core.journal.order) > 0 {
		t.dirty.Raise()
	}
}

func (t *term) probe(ctx context.Context, p *Probe) {
	dropped := agents.Dropped(ctx, t.agents, p.Ticket, p.Nodes, t.view.Lists)
	t.step(func(now time.Time) {
		if ctx.Err() == nil && t.core.Probed(now, p, dropped) {
			t.proc.Log.Info("freed the ticket of a lost leader", "ticket", p.Ticket)
		}
	})
}
