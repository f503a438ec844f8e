package store

import (
	"context"
	"time"
)

// kv is the part of etcd that the store uses.
type kv interface {
	// list returns the pairs in span.
	list(ctx context.Context, s span) ([]pair, error)
	// follow calls apply with all pairs in span and reset true, then with each
	// change. It starts over after a gap, and returns when ctx ends.
	follow(ctx context.Context, s span, apply func(changes []pair, reset bool))
	// txn makes the writes if the guard holds. An error leaves it unknown whether
	// they were or will be made.
	txn(ctx context.Context, g guard, writes ...write) (outcome, error)
	// put writes without a condition.
	put(ctx context.Context, key string, value []byte) error
	// lease returns a lease that is kept alive until it is revoked.
	lease(ctx context.Context, ttl time.Duration) (lease, error)
	count(ctx context.Context, s span) (int, error)
	space(ctx context.Context) (Space, error)
	// interruption returns a channel that is closed when the store has gone back in
	// time, or is down and may come back so.
	interruption() <-chan struct{}
	troubled() error
	close()
}

// span is one key or, if it ends in a slash, all keys below it.
type span string

// pair is a key with its value. In a change, created is 0 for a deletion.
type pair struct {
	key                      string
	value                    []byte
	created, modified, lease int64
}

// guard holds if the key was created, or last modified, at the revision. That is
// 0 for an absent key.
type guard struct {
	key      string
	revision int64
	modified bool
	// lease, unless 0, must be the key's too. A restored etcd gives out its
	// revisions a second time, but not its leases.
	lease int64
}

// write is a put, or with a nil value a deletion.
type write struct {
	key   string
	value []byte
	lease int64
}

type outcome struct {
	applied  bool
	revision int64
	// found is the guarded key if the writes were not applied.
	found pair
}

type lease struct {
	id int64
	// lost is closed when the lease could not be kept alive.
	lost <-chan struct{}
	// revoke deletes the lease's keys. If that fails, they expire.
	revoke func()
}
