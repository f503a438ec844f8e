package main

import (
	"context"
	"errors"
)

// The contenders for cycles a second.
const (
	slotdEmbedded  = "slotd"
	slotdGRPC      = "slotd over gRPC"
	slotdHTTP      = "slotd over HTTP"
	redisDurable   = "durable Redis"
	redisVolatile  = "volatile Redis"
	redisPipelined = "volatile Redis, pipelined"
	etcdMutex      = "etcd mutex"
)

func throughput(ctx context.Context, r *run, servers *rig) error {
	c, err := servers.cluster(ctx, roomy)
	if err != nil {
		return err
	}
	overGRPC, grpcErr := servers.remote(c, "grpc")
	overHTTP, httpErr := servers.remote(c, "http")
	onDisk, diskErr := servers.redis(ctx, roomy, r.callers, durable)
	inMemory, memoryErr := servers.redis(ctx, roomy, r.callers, volatile)
	locking, lockErr := servers.etcd(ctx) // Its own, so that it does not wade through slotd's history.
	if err := errors.Join(grpcErr, httpErr, diskErr, memoryErr, lockErr); err != nil {
		return err
	}
	return r.race(ctx,
		contender{slotdEmbedded, c.embedded, c.meters(ctx)},
		contender{name: redisDurable, semaphore: onDisk.pooled()},
		contender{name: slotdGRPC, semaphore: overGRPC},
		contender{name: redisVolatile, semaphore: inMemory.pooled()},
		contender{name: slotdHTTP, semaphore: overHTTP},
		contender{name: redisPipelined, semaphore: inMemory.pipelined()},
		contender{name: etcdMutex, semaphore: locking.mutex(roomy, r.callers)})
}
