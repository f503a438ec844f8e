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
	// maxUnsent bounds the replies kept for a leader that does not read them.
	maxUnsent = 1 << 19
)

var (
	errSeatLost      = errors.New("its lease or its key in etcd is gone, or etcd is down or was restored")
	errSessionClosed = errors.New("the session was silent, slow or replaced")
)

// term runs a Core against the clock, the streams and etcd.
type term struct {
	*Arbiter
	elected *store.Term
	dirty   wake.Signal
	over    chan struct{}

	mu      sync.Mutex
	core    *Core
	cluster *view.Snapshot // what the core has been told
	streams map[*Session]*stream
	space   spaceWatch
	journal journalSwitch
	// alarm fires at alarmAt, when the core wants to be woken.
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
	core.UseJournal(t.journal.from(time.Now(), cluster.KnownLeaders()))
	core.SetListed(instancesOf(cluster.Leaders))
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
			t.measureSpace(ctx)
		}
	})
	running.Go(func() {
		t.view.Changed.Await(ctx, func() bool { t.step(func(time.Time) {}); return false })
	})
	running.Go(func() {
		for wake.Sleep(ctx, tickEvery) {
			var probes []*Probe
			t.step(func(now time.Time) {
				t.core.UseJournal(t.journal.from(now, t.cluster.Leaders))
				probes = t.core.Tick(now)
			})
			for _, p := range probes {
				running.Go(func() { t.probe(ctx, p) })
			}
		}
	})

	return t.write(ctx)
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
		t.core.SetListed(instancesOf(latest.Leaders))
		t.core.UseJournal(t.journal.from(now, latest.Leaders))
	}
	event(now)
	t.core.Decide(now)
	if at := t.core.WakeAt(now); !at.IsZero() && (t.alarmAt.IsZero() || at.Before(t.alarmAt)) {
		t.alarmAt = at
		t.alarm.Reset(at.Sub(now))
	}
	for session, replies := range t.core.Flush() {
		if s := t.streams[session]; s != nil && (session.Closed || s.outbox.Put(replies...) > maxUnsent) {
			s.cancel(errSessionClosed)
		}
	}
	if t.core.CommitDue(now) {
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
