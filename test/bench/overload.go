package main

import (
	"context"
	"sync"
	"time"
)

const (
	slotdBusy = "slotd: slots busy"
	// The budget is the preset's 80% of ten nodes of 16 slots.
	smallNode, slotBudget = 16, 128
)

// overload has far more callers than the slot budget has room for.
func overload(ctx context.Context, r *run, servers *rig) error {
	tight := roomy
	tight.node = smallNode
	c, err := servers.cluster(ctx, tight)
	if err != nil {
		return err
	}
	plain, err := servers.reserver(c, slotBudget)
	if err != nil {
		return err
	}
	return r.interleave(
		func() error { return r.saturate(ctx, slotdEmbedded, c.embedded, 20*time.Millisecond) },
		func() error { return r.saturate(ctx, "slotd, 200 ms queries", c.embedded, 200*time.Millisecond) },
		func() error { return r.saturate(ctx, "reserve-and-retry", plain, 20*time.Millisecond) })
}

// saturate counts a slot as busy from when its holder is let in until it begins to
// release. A wait is counted if it began within the sample, however late it ends.
func (r *run) saturate(ctx context.Context, name string, admit semaphore, queryTime time.Duration) error {
	warmUp := r.sample / 6
	from := time.Now().Add(warmUp)
	var mu sync.Mutex
	var busy time.Duration
	var waits []float64
	err := repeat(r.callers, warmUp+r.sample, func(caller int) func() error {
		next := queries(caller)
		return func() error {
			asked := time.Since(from)
			release, err := admit(ctx, caller, next())
			if err != nil {
				return err
			}
			started := time.Since(from)
			time.Sleep(queryTime)
			ended := time.Since(from)
			mu.Lock()
			if busy += max(min(ended, r.sample)-max(started, 0), 0); asked >= 0 {
				waits = append(waits, (started-asked).Seconds()*1000)
			}
			mu.Unlock()
			return release()
		}
	})
	r.add(name+": slots busy", "% of the budget", 100*busy.Seconds()*nodesPerQuery/(slotBudget*r.sample.Seconds()))
	r.add(name+": median wait", "ms", quantile(waits, 0.5))
	r.add(name+": p99 wait", "ms", quantile(waits, 0.99))
	r.add(name+": longest wait", "ms", quantile(waits, 1))
	return err
}
