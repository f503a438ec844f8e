package main

import (
	"cmp"
	"context"
	"time"
)

const (
	fewAgents  = "10 agents"
	manyAgents = "1,000 agents"
	oneCycle   = ": a cycle of one caller"
)

// scale compares two fleets. Each is stopped while the other runs, since a thousand
// agents renew their leases on the same cores.
func scale(ctx context.Context, r *run, servers *rig) error {
	sample := func(name string, agents int) func() error {
		return func() error {
			defer servers.scope()()
			store, err := servers.etcd(ctx)
			if err != nil {
				return err
			}
			c, err := servers.fleet(ctx, store, "bench", agents)
			if err == nil {
				err = servers.lead(ctx, c)
			}
			if err != nil {
				return err
			}
			fleet := contender{name, c.embedded, []meter{cpuMeter("callers and leaders", self), cpuMeter("agents", c.agents...)}}
			if _, _, err := fleet.cycle(ctx, r.callers, max(r.sample, 2*time.Second)); err != nil { // It opens the streams.
				return err
			}
			next := queries(1)
			return cmp.Or(r.lap(ctx, fleet), r.medianOf(name+oneCycle, func() (time.Duration, error) {
				began := time.Now()
				release, err := c.embedded(ctx, 1, next())
				if err == nil {
					err = release()
				}
				return time.Since(began), err
			})())
		}
	}
	return r.interleave(sample(fewAgents, nodes), sample(manyAgents, 1000))
}
