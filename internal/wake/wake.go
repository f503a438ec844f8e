// Package wake has the small ways in which goroutines wake each other. It
// imports nothing of slotd.
package wake

import (
	"context"
	"sync"
	"time"
)

// Signal wakes one goroutine. Raising it twice before that has looked is the
// same as raising it once.
type Signal chan struct{}

// NewSignal returns a signal that is not raised.
func NewSignal() Signal { return make(Signal, 1) }

// Raise never blocks.
func (s Signal) Raise() {
	select {
	case s <- struct{}{}:
	default:
	}
}

// Lower takes back a Raise that nobody has seen yet.
func (s Signal) Lower() {
	select {
	case <-s:
	default:
	}
}

// Broadcast wakes any number of goroutines. The zero value is ready for use,
// and costs no allocation while nobody listens.
type Broadcast struct {
	mu   sync.Mutex
	next chan struct{}
}

// Next returns a channel that the next Notify closes. Call it before reading
// the state that Notify is about.
func (b *Broadcast) Next() <-chan struct{} {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next == nil {
		b.next = make(chan struct{})
	}
	return b.next
}

// Notify wakes everyone who has called Next.
func (b *Broadcast) Notify() {
	b.mu.Lock()
	defer b.mu.Unlock()
	if b.next != nil {
		close(b.next)
		b.next = nil
	}
}

// Await blocks until done reports true, asking it anew after each Notify. It
// returns false if ctx ends first.
func (b *Broadcast) Await(ctx context.Context, done func() bool) bool {
	for {
		next := b.Next()
		if done() {
			return true
		}
		select {
		case <-next:
		case <-ctx.Done():
			return false
		}
	}
}

// Sleep waits for d, and returns false if ctx ends first.
func Sleep(ctx context.Context, d time.Duration) bool {
	timer := time.NewTimer(d)
	defer timer.Stop()
	select {
	case <-timer.C:
		return true
	case <-ctx.Done():
		return false
	}
}

// Timers reuses the timers of waits that are many and seldom run out. The zero
// value is ready for use.
type Timers struct{ idle sync.Pool }

// Within waits at most d for done to be closed or raised, and reports whether it was.
func (ts *Timers) Within(ctx context.Context, d time.Duration, done <-chan struct{}) bool {
	select {
	case <-done:
		return true
	default:
	}
	timer, reused := ts.idle.Get().(*time.Timer)
	if reused {
		timer.Reset(d)
	} else {
		timer = time.NewTimer(d)
	}
	defer ts.idle.Put(timer)
	defer timer.Stop()
	select {
	case <-done:
		return true
	case <-timer.C:
	case <-ctx.Done():
	}
	return false
}

// Until returns a context that also ends when done is closed.
func Until(ctx context.Context, done <-chan struct{}) (context.Context, context.CancelFunc) {
	ctx, cancel := context.WithCancel(ctx)
	go func() {
		select {
		case <-done:
			cancel()
		case <-ctx.Done():
		}
	}()
	return ctx, cancel
}
