package main

import (
	"context"
	"strings"
	"sync"
	"time"
)

const (
	etcdPut       = "one etcd put"
	admitAlone    = "admit, one caller"
	admitOverGRPC = "admit over gRPC, one caller"
	admitOverHTTP = "admit over HTTP, one caller"
	handOver      = "release to the next waiter running"
)

func latency(ctx context.Context, r *run, servers *rig) error {
	alone := roomy
	alone.user = 1
	c, err := servers.cluster(ctx, alone)
	if err != nil {
		return err
	}
	overGRPC, err := servers.remote(c, "grpc")
	if err != nil {
		return err
	}
	overHTTP, err := servers.remote(c, "http")
	if err != nil {
		return err
	}
	value := strings.Repeat("x", 256)
	return r.interleave(
		r.medianOf(etcdPut, func() (time.Duration, error) {
			began := time.Now()
			_, err := c.etcd.client.Put(ctx, "/put", value)
			return time.Since(began), err
		}),
		r.medianOf(admitAlone, admitting(ctx, c.embedded)),
		func() error { return r.handingOver(ctx, c.embedded) },
		r.medianOf(admitOverGRPC, admitting(ctx, overGRPC)),
		r.medianOf(admitOverHTTP, admitting(ctx, overHTTP)))
}

// medianOf makes a sample of the median of many timings, one after another.
func (r *run) medianOf(name string, timing func() (time.Duration, error)) func() error {
	return func() error {
		var millis []float64
		err := repeat(1, r.sample/3, func(int) func() error {
			return func() error {
				took, err := timing()
				millis = append(millis, took.Seconds()*1000)
				return err
			}
		})
		r.add(name, "ms", quantile(millis, 0.5))
		return err
	}
}

// admitting goes through the leader that is not the arbiter.
func admitting(ctx context.Context, admit semaphore) func() (time.Duration, error) {
	next := queries(1)
	return func() (time.Duration, error) {
		began := time.Now()
		release, err := admit(ctx, 1, next())
		if took := time.Since(began); err == nil {
			return took, release()
		}
		return 0, err
	}
}

// handingOver has three callers, on both leaders, share a user's one place. Each
// releases as soon as it runs, so another is always waiting.
func (r *run) handingOver(ctx context.Context, admit semaphore) error {
	var mu sync.Mutex
	var releasedAt time.Time
	var millis []float64
	err := repeat(3, r.sample/3, func(caller int) func() error {
		next := queries(0)
		return func() error {
			release, err := admit(ctx, caller, next())
			if err != nil {
				return err
			}
			mu.Lock()
			if !releasedAt.IsZero() {
				millis = append(millis, time.Since(releasedAt).Seconds()*1000)
			}
			releasedAt = time.Now()
			mu.Unlock()
			return release()
		}
	})
	r.add(handOver, "ms", quantile(millis, 0.5))
	return err
}
