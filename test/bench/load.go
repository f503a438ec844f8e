package main

import (
	"context"
	"errors"
	"math/rand/v2"
	"slices"
	"strconv"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// semaphore waits until a query may run.
type semaphore func(ctx context.Context, caller int, q apiv1.Query) (release func() error, _ error)

// queries returns a caller's: of one of 16 organizations, on uniform streams.
func queries(caller int) func() apiv1.Query {
	random := rand.New(rand.NewPCG(uint64(caller), uint64(time.Now().UnixNano())))
	org, user := "org"+strconv.Itoa(caller%16), "user"+strconv.Itoa(caller)
	return func() apiv1.Query {
		return apiv1.Query{Org: org, User: user, Stream: strconv.Itoa(random.IntN(1_000_000)), Timeout: patience}
	}
}

// repeat has each caller run its loop's body until so long has passed.
func repeat(callers int, d time.Duration, bodyOf func(caller int) func() error) error {
	var over atomic.Bool
	defer time.AfterFunc(d, func() { over.Store(true) }).Stop()
	var running errgroup.Group
	for caller := range callers {
		running.Go(func() (err error) {
			for body := bodyOf(caller); err == nil && !over.Load(); {
				err = body()
			}
			return err
		})
	}
	return running.Wait()
}

// cycle admits and releases without a pause. The time includes that for the last
// cycles to end.
func (s semaphore) cycle(ctx context.Context, callers int, d time.Duration) (cycles float64, took time.Duration, _ error) {
	contexts := make([]context.Context, callers) // Real callers do not share one.
	for i := range contexts {
		var cancel context.CancelFunc
		contexts[i], cancel = context.WithCancel(ctx)
		defer cancel()
	}
	var done atomic.Int64
	began := time.Now()
	err := repeat(callers, d, func(caller int) func() error {
		ctx, next := contexts[caller], queries(caller)
		return func() error {
			release, err := s(ctx, caller, next())
			if err != nil {
				return err
			}
			done.Add(1)
			return release()
		}
	})
	return float64(done.Load()), time.Since(began), errors.Join(err, ctx.Err())
}

// meter is a count that grows with the work. Its growth per cycle is reported.
type meter struct {
	name, unit string
	scale      float64
	read       func() (float64, error)
}

func cpuMeter(who string, servers ...*server) meter {
	return meter{"CPU of " + who, "µs per query", 1e6, func() (float64, error) {
		used, err := usageOf(servers...)
		return used.cpuSeconds, err
	}}
}

// contender is a semaphore with what to meter while it runs.
type contender struct {
	name string
	semaphore
	meters []meter
}

const cyclesPerSecond = "cycles/s"

// race takes samples of the contenders' cycles a second, after a warm-up.
func (r *run) race(ctx context.Context, contenders ...contender) error {
	var samples []func() error
	for _, c := range contenders {
		if len(r.only) > 0 && !slices.Contains(r.only, c.name) {
			continue
		}
		if _, _, err := c.cycle(ctx, r.callers, r.sample/3); err != nil {
			return err
		}
		samples = append(samples, func() error { return r.lap(ctx, c) })
	}
	return r.interleave(samples...)
}

func (r *run) lap(ctx context.Context, c contender) (err error) {
	before := make([]float64, len(c.meters))
	for i, m := range c.meters {
		if before[i], err = m.read(); err != nil {
			return err
		}
	}
	cycles, took, err := c.cycle(ctx, r.callers, r.sample)
	if err != nil {
		return err
	}
	r.add(c.name, cyclesPerSecond, cycles/took.Seconds())
	for i, m := range c.meters {
		after, err := m.read()
		if err != nil {
			return err
		}
		r.add(c.name+": "+m.name, m.unit, (after-before[i])*m.scale/cycles)
	}
	return nil
}
