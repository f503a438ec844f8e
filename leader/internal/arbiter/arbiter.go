package arbiter

import (
	"context"
	"errors"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/agents"
	"github.com/slotd/slotd/leader/internal/uplink"
	"github.com/slotd/slotd/leader/internal/view"
)

const (
	campaignPause = 50 * time.Millisecond
	// failurePause lets the other leaders try first after a term has failed.
	failurePause = 300 * time.Millisecond
	// challengePause is the time between one leader's challenges to one arbiter.
	challengePause = 500 * time.Millisecond
	// An arbiter that most leaders cannot reach gives way, but only once in
	// yieldEvery: if none can reach another, a change would help nobody. Until
	// then it stands for election only after yieldPause.
	yieldEvery, yieldPause = time.Minute, time.Second
)

// Arbiter stands for election, and serves the leaders while it holds a term.
type Arbiter struct {
	wire.UnimplementedArbiterServer
	proc      *process.Process
	view      *view.View
	agents    *agents.Pool
	uplink    *uplink.Uplink
	etcdQuota int64
	metrics   metrics

	// current is nil while another leader is the arbiter, or none is.
	current atomic.Pointer[term]
	began   wake.Broadcast
	// yieldedAt is used by one term at a time, and between terms.
	yieldedAt time.Time
	// failure is why the last campaign or term failed, or nil.
	failure atomic.Pointer[error]
	// oversizedAt is when a batch that was too large was last logged, in Unix seconds.
	oversizedAt atomic.Int64
}

// New registers the arbiter's service and metrics with the process. etcdQuota is
// for an etcd that does not tell its own, and may be 0.
func New(proc *process.Process, v *view.View, pool *agents.Pool, up *uplink.Uplink, etcdQuota int64) *Arbiter {
	a := &Arbiter{proc: proc, view: v, agents: pool, uplink: up, etcdQuota: etcdQuota}
	a.metrics = newMetrics(a)
	wire.RegisterArbiterServer(proc.GRPC, a)
	return a
}

// Failure returns why this leader's last campaign or term failed, unless an arbiter has
// served it since.
func (a *Arbiter) Failure() error {
	if failure := a.failure.Load(); failure != nil {
		return *failure
	}
	return nil
}

// Run campaigns whenever the seat is free, until ctx ends. It then resigns.
func (a *Arbiter) Run(ctx context.Context) {
	var running sync.WaitGroup
	defer running.Wait()
	running.Go(func() { a.challenge(ctx) })
	running.Go(func() {
		a.uplink.Changed.Await(ctx, func() bool {
			if a.uplink.Ready() {
				a.failure.Store(nil)
			}
			return false
		})
	})
	self := a.proc.Self
	var predecessor store.Process
	vacant := func() bool {
		seat := a.view.Now().Arbiter
		if seat.Term != 0 && seat.Instance != self.Instance {
			predecessor = seat.Process
			return false
		}
		return true
	}
	for pause := time.Duration(0); wake.Sleep(ctx, pause) && a.view.Changed.Await(ctx, vacant); {
		if time.Since(a.yieldedAt) < yieldEvery && (!wake.Sleep(ctx, yieldPause) || !vacant()) {
			continue
		}
		elected, err := a.proc.Store.Campaign(ctx, self)
		pause = failurePause
		switch {
		case err != nil:
			a.failure.Store(&err)
			a.proc.Log.Debug("cannot stand for election", "error", err)
		case elected == nil:
			pause = campaignPause
		default:
			err = a.serve(ctx, elected, predecessor)
			if !errors.Is(err, errSeatLost) && !errors.Is(err, store.ErrDeposed) {
				a.failure.Store(&err)
			}
			if elected.BytesWritten() > 0 {
				predecessor = store.Process{} // Until then the tally in etcd is still the predecessor's.
			}
			elected.Resign()
			if ctx.Err() == nil {
				a.proc.Log.Warn("no longer the arbiter", "term", elected.Number, "reason", err)
			}
		}
	}
}

// challenge asks etcd to depose an arbiter that does not answer this leader.
func (a *Arbiter) challenge(ctx context.Context) {
	var seat store.Arbiter
	unanswered := func() bool {
		seat = a.view.Now().Arbiter
		return seat.Term != 0 && seat.Instance != a.proc.Self.Instance && a.uplink.Unanswered(seat.Term)
	}
	for ctx.Err() == nil && a.uplink.Changed.Await(ctx, unanswered) {
		if deposed, _ := a.proc.Store.Challenge(ctx, seat.Term, a.proc.Self.Name); deposed {
			a.proc.Log.Warn("deposed an arbiter that answers neither this leader nor etcd", "arbiter", seat.Name, "term", seat.Term)
		}
		waiting, cancel := context.WithTimeout(ctx, challengePause)
		a.view.Changed.Await(waiting, func() bool { return a.view.Now().Arbiter.Term != seat.Term })
		cancel()
	}
}

// stay decides on a challenge.
func (a *Arbiter) stay() bool {
	t := a.current.Load()
	if t == nil || time.Since(a.yieldedAt) < yieldEvery {
		return true
	}
	var unfit string
	t.step(func(now time.Time) {
		if !t.core.InTouch(now, len(t.cluster.Leaders)) {
			unfit = "most leaders cannot reach this one"
		} else if t.cluster.RefusedByMost() {
			unfit = "another leader cannot reach this one, and most agents refuse its credentials"
		}
	})
	if unfit != "" {
		a.yieldedAt = time.Now()
		a.proc.Log.Warn("giving up the arbiter's seat, because " + unfit)
	}
	return unfit == ""
}

// serve rebuilds the state from etcd and runs the term to its end.
func (a *Arbiter) serve(parent context.Context, elected *store.Term, predecessor store.Process) error {
	var holding sync.WaitGroup
	defer holding.Wait()
	ctx, end := context.WithCancelCause(parent)
	defer end(nil)
	holding.Go(func() {
		elected.Hold(ctx, a.stay)
		end(errSeatLost)
	})
	grants, err := elected.Load(ctx)
	if err != nil {
		return err
	}
	rateLimited, err := elected.RateLimited(ctx)
	if err != nil {
		return err
	}
	cluster := a.view.Now()
	takeover := Takeover{
		Term: elected.Number, TermID: elected.ID(), Policy: cluster.Rules.Policy, Nodes: cluster.Online, Grants: grants, RateLimited: rateLimited,
		WriteOffPrefix: a.proc.Store.WriteOffPrefix(),
		Witness:        a.uplink.Witness(), StaleTally: predecessor.Instance != "" && !predecessor.Understands.Has(feature.Tally),
	}
	takeover.Leaders = a.awaited(cluster, grants.Tally == nil)
	t := newTerm(a, elected, cluster, NewCore(time.Now(), takeover))
	a.metrics.elections.Inc()
	a.proc.Log.Info("elected arbiter", "term", elected.Number, "tickets", len(grants.Keyed)+len(grants.Journaled))
	a.current.Store(t)
	defer a.current.Store(nil)
	a.began.Notify()
	return t.run(ctx)
}

// awaited returns the leaders to hear from before granting. A predecessor that seems
// dead is left out, though it is still listed. But without a tally etcd may have lost
// keys, the leaders' among them, and then only those leaders know what runs.
func (a *Arbiter) awaited(cluster *view.Snapshot, untallied bool) []string {
	if untallied {
		return instancesOf(cluster.KnownLeaders())
	}
	return slices.DeleteFunc(instancesOf(cluster.Leaders), a.uplink.SeemsDead)
}

func instancesOf(leaders []store.Leader) []string {
	instances := make([]string, len(leaders))
	for i, l := range leaders {
		instances[i] = l.Instance
	}
	return instances
}
