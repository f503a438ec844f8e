package main

import (
	"cmp"
	"context"
	"time"

	"github.com/slotd/slotd/internal/wake"
)

const idleMemory, idleCPU = "idle agent: resident memory", "idle agent: CPU"

// idle takes the mean of ten agents that gossip, and have served both leaders.
func idle(ctx context.Context, r *run, servers *rig) error {
	c, err := servers.cluster(ctx, roomy)
	if err != nil {
		return err
	}
	if _, _, err := semaphore(c.embedded).cycle(ctx, 2, r.sample/3); err != nil {
		return err
	}
	return r.interleave(func() error {
		began := time.Now()
		before, err := usageOf(c.agents...)
		if err != nil || !wake.Sleep(ctx, 2*r.sample) {
			return cmp.Or(err, ctx.Err())
		}
		after, err := usageOf(c.agents...)
		r.add(idleMemory, "MiB", float64(after.residentBytes)/nodes/(1<<20))
		r.add(idleCPU, "% of a core", 100*(after.cpuSeconds-before.cpuSeconds)/nodes/time.Since(began).Seconds())
		return err
	})
}
