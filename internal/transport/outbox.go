package transport

import (
	"context"
	"runtime"
	"slices"
	"sync"

	"github.com/slotd/slotd/internal/wake"
)

// MaxBatch bounds the items of one batch. That keeps calls to an agent, each under a
// kilobyte, within a message. A sender of larger items splits a batch again by bytes.
const MaxBatch = 1024

// Outbox is a queue whose reader takes all that has gathered at once. Batches
// form by themselves while the reader is busy sending, so no timer delays a
// message that is alone.
type Outbox[T any] struct {
	wake wake.Signal

	mu    sync.Mutex
	items []T
}

// NewOutbox returns an empty outbox.
func NewOutbox[T any]() *Outbox[T] { return &Outbox[T]{wake: wake.NewSignal()} }

// Put adds items without blocking, and returns how many now wait. With no items
// it makes the reader send a batch all the same, which may be empty.
func (o *Outbox[T]) Put(items ...T) (waiting int) {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.items = append(o.items, items...)
	o.wake.Raise()
	return len(o.items)
}

// Drain passes batches to send, in order, until that fails or ctx ends.
func (o *Outbox[T]) Drain(ctx context.Context, send func([]T) error) error {
	for {
		select {
		case <-ctx.Done():
			return context.Cause(ctx)
		case <-o.wake:
		}
		// Whoever put the first item has just woken this goroutine. Others that are
		// ready to run may have more, and a message costs far more than an item.
		runtime.Gosched()
		items := o.take()
		if len(items) == 0 {
			if err := send(nil); err != nil {
				return err
			}
		}
		for batch := range slices.Chunk(items, MaxBatch) {
			if err := send(batch); err != nil {
				return err
			}
		}
	}
}

func (o *Outbox[T]) take() []T {
	o.mu.Lock()
	defer o.mu.Unlock()
	o.wake.Lower() // It was raised for items that are taken now.
	items := o.items
	o.items = make([]T, 0, min(len(items), MaxBatch))
	return items
}
