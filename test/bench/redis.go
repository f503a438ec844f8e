package main

import (
	"cmp"
	"context"
	"net"
	"os"
	"sync"

	"github.com/redis/go-redis/v9"

	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Each count is a sorted set of holders, scored by the end of their lease. Dead
// holders are swept only from a set that is full, which saves a call per set.
const acquireScript = `
local clock = redis.call('TIME')
local now = clock[1] * 1000 + math.floor(clock[2] / 1000)
for i, key in ipairs(KEYS) do
  local excess = redis.call('ZCARD', key) - ARGV[i + 2]
  if excess >= 0 and redis.call('ZREMRANGEBYSCORE', key, 0, now) <= excess then return 0 end
end
local ends = string.format('%d', now + ARGV[2])
for _, key in ipairs(KEYS) do redis.call('ZADD', key, ends, ARGV[1]) end
return 1`

const releaseScript = `
for _, key in ipairs(KEYS) do redis.call('ZREM', key, ARGV[1]) end
return 1`

var (
	durable  = []string{"--appendonly", "yes", "--appendfsync", "always"}
	volatile = []string{"--appendonly", "no"}
)

// redisSemaphore takes one script to acquire and one to release.
type redisSemaphore struct {
	*server
	*counting
	client           *redis.Client
	acquire, release string
}

func (r *rig) redis(ctx context.Context, l limits, callers int, persistence []string) (_ *redisSemaphore, err error) {
	dir, err := os.MkdirTemp(r.dir, "redis")
	if err != nil {
		return nil, err
	}
	free, err := transport.TCP{}.Listen(ctx, transport.FreeLoopback) // To Redis, port 0 means no port.
	if err != nil {
		return nil, err
	}
	address, s := free.Addr().String(), &redisSemaphore{counting: newCounting(l)}
	host, port, _ := net.SplitHostPort(address)
	_ = free.Close()
	flags := append([]string{"--bind", host, "--port", port, "--dir", dir, "--save", ""}, persistence...)
	if s.server, err = r.start(ctx, "Ready to accept connections", "redis-server", flags...); err != nil {
		return nil, err
	}
	s.client = redis.NewClient(&redis.Options{Addr: address, PoolSize: callers, Protocol: 2, ReadTimeout: patience})
	r.onClose(func() { _ = s.client.Close() })
	if s.acquire, err = s.client.ScriptLoad(ctx, acquireScript).Result(); err == nil {
		s.release, err = s.client.ScriptLoad(ctx, releaseScript).Result()
	}
	return s, err
}

// over sends the scripts with eval.
func (s *redisSemaphore) over(eval func(context.Context, func(redis.Cmdable) *redis.Cmd) *redis.Cmd) semaphore {
	return polling(func(ctx context.Context, _ int, q apiv1.Query) (func() error, error) {
		keys, most := s.countsOf(q)
		id := s.newID()
		taken, err := eval(ctx, func(c redis.Cmdable) *redis.Cmd {
			return c.EvalSha(ctx, s.acquire, keys, id, apiv1.DefaultLease.Milliseconds(), most[0], most[1], most[2], most[3], most[4], most[5])
		}).Bool()
		if err != nil || !taken {
			return nil, cmp.Or(err, errFull)
		}
		return func() error {
			return eval(ctx, func(c redis.Cmdable) *redis.Cmd { return c.EvalSha(ctx, s.release, keys, id) }).Err()
		}, nil
	})
}

// pooled gives each caller a connection, as Redis clients do by default.
func (s *redisSemaphore) pooled() semaphore {
	return s.over(func(_ context.Context, call func(redis.Cmdable) *redis.Cmd) *redis.Cmd { return call(s.client) })
}

// pipelined batches as slotd does: what gathers while two pipelines are under way
// goes out as the next.
func (s *redisSemaphore) pipelined() semaphore {
	type batch struct {
		redis.Pipeliner
		done chan struct{}
	}
	var mu sync.Mutex
	var open *batch
	underWay := make(chan struct{}, 2)
	return s.over(func(ctx context.Context, call func(redis.Cmdable) *redis.Cmd) *redis.Cmd {
		mu.Lock()
		first := open == nil
		if first {
			open = &batch{s.client.Pipeline(), make(chan struct{})}
		}
		b, cmd := open, call(open)
		if mu.Unlock(); first {
			underWay <- struct{}{}
			mu.Lock()
			open = nil
			mu.Unlock()
			_, _ = b.Exec(ctx) // Each command has its own error.
			<-underWay
			close(b.done)
		}
		<-b.done
		return cmd
	})
}
