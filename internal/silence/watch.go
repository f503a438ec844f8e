// Package silence tells a peer that is frozen from one whose answer takes long.
//
// A timeout cannot, since a call may rightly wait for a day. So while calls are open, a
// [Watch] wants some sign of life every few seconds: an answer to any call, a heartbeat,
// or the answer to a probe. Where one address leads to several processes, the sign must
// come over the call's own connection. gRPC carries the probe there; HTTP/1 cannot, so
// its server sends heartbeats.
package silence

import (
	"context"
	"fmt"
	"sync"
	"time"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Limit is how long a peer may be silent.
const Limit = 3 * time.Second

// Time is counted in ticks, so that a process which was itself suspended does not blame
// its peers for that.
const (
	tick       = 250 * time.Millisecond
	limitTicks = int(Limit / tick)
	// probeTicks is a little more than the time between heartbeats, which spare the probes.
	probeTicks = int(beatEvery/tick) + 1
)

// ErrSilent ends the calls to a peer that has been silent for Limit.
var ErrSilent = fmt.Errorf("it has been silent for %v", Limit)

// Watch listens to one peer. It is safe for concurrent use.
type Watch struct {
	probe     func(context.Context) error
	onSilence func()
	life      context.Context //nolint:containedctx // It is the watch's own life.
	end       context.CancelFunc

	mu    sync.Mutex
	calls map[*Call]struct{}
	// quiet counts the ticks since the last sign of life.
	quiet int
	// owed is true from a call's start to the next sign of life. The watch goes on
	// meanwhile, or callers who give up early would never find out.
	owed    bool
	ticking bool
}

// NewWatch returns a watch that asks for a sign of life with probe. It calls onSilence
// before it ends the calls to a silent peer.
func NewWatch(probe func(context.Context) error, onSilence func()) *Watch {
	w := &Watch{probe: probe, onSilence: onSilence, calls: map[*Call]struct{}{}}
	w.life, w.end = context.WithCancel(context.Background())
	return w
}

// Close stops the watch, and leaves open calls to themselves.
func (w *Watch) Close() { w.end() }

// Call is a call under a watch.
type Call struct {
	watch  *Watch
	cancel context.CancelCauseFunc

	// These are guarded by watch.mu.
	beats bool
	quiet int
}

// Do runs call, and stops it with ErrSilent if the peer goes silent. A result that is
// nil or an API error counts as a sign of life.
func (w *Watch) Do(ctx context.Context, call func(context.Context, *Call) error) error {
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	c := &Call{watch: w, cancel: cancel}
	w.add(c)
	err := call(ctx, c)
	answered := err == nil || (ctx.Err() == nil && apiv1.AsError(err) != nil)
	w.remove(c, answered)
	if !answered && context.Cause(ctx) == ErrSilent { //nolint:errorlint // A caller's own cause may wrap it.
		return ErrSilent
	}
	return err
}

func (w *Watch) add(c *Call) {
	w.mu.Lock()
	defer w.mu.Unlock()
	w.calls[c] = struct{}{}
	w.owed = true
	if !w.ticking {
		w.ticking = true
		w.quiet = 0
		time.AfterFunc(tick, w.tick)
	}
}

func (w *Watch) remove(c *Call, answered bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	delete(w.calls, c)
	if answered {
		w.heardLocked()
	}
}

func (w *Watch) heardLocked() {
	w.quiet = 0
	w.owed = false
}

// Heard notes a sign of life on the call's own connection, and that more are due there.
// From now on, only those keep the call going.
func (c *Call) Heard() {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	c.beats = true
	c.quiet = 0
	c.watch.heardLocked()
}

// Expect is Heard for a call that is promised heartbeats, but has yet to get one.
func (c *Call) Expect() {
	c.watch.mu.Lock()
	defer c.watch.mu.Unlock()
	c.beats = true
	c.quiet = 0
}

func (w *Watch) tick() {
	lost, silent := w.count()
	if silent {
		w.onSilence()
	}
	for _, c := range lost {
		c.cancel(ErrSilent)
	}
}

// count returns the calls to give up on, and whether it has found a silence.
func (w *Watch) count() (lost []*Call, silent bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.life.Err() != nil || (len(w.calls) == 0 && !w.owed) {
		w.ticking = false
		return nil, false
	}
	time.AfterFunc(tick, w.tick)
	w.quiet++
	silent = w.quiet >= limitTicks
	for c := range w.calls {
		c.quiet++
		if silent || (c.beats && c.quiet >= limitTicks) {
			lost = append(lost, c)
		}
	}
	if silent {
		w.heardLocked() // Later calls give the peer a new chance.
	} else if w.quiet >= probeTicks {
		go w.ask()
	}
	return lost, silent || len(lost) > 0
}

// ask runs at each tick of a silence: a probe may have met another process that is frozen.
func (w *Watch) ask() {
	ctx, cancel := context.WithTimeout(w.life, Limit)
	defer cancel()
	if w.probe(ctx) != nil {
		return
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.heardLocked()
}
