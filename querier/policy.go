package querier

import (
	"cmp"
	"context"
	"reflect"
	"sync"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/querier/internal/governor"
)

// followPolicy keeps the governor on the cluster's policy, from before it returns.
// Until a leader has published one, nothing is limited.
func followPolicy(ctx context.Context, proc *process.Process, g *governor.Governor) (stop func(), _ error) {
	var current *policy.Policy
	apply := func(stored store.Policies) {
		if stored.Startup == nil {
			return
		}
		if p, _, _ := stored.InForce(); !reflect.DeepEqual(p, current) { // Leaders warn of what is amiss.
			current = p
			g.SetPolicy(p)
		}
	}
	stored, err := proc.Store.ReadPolicies(ctx, store.Policies{})
	if err := cmp.Or(err, stored.TooNew); err != nil {
		return nil, err
	}
	apply(stored)
	life, cancel := context.WithCancel(context.WithoutCancel(ctx))
	var following sync.WaitGroup
	following.Go(func() { proc.Store.WatchPolicies(life, stored, apply) })
	return func() { cancel(); following.Wait() }, nil
}
