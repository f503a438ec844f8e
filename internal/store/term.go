package store

import (
	"context"
	"errors"
	"fmt"
	"time"
)

// electionTTL is how long a dead arbiter keeps its seat.
const electionTTL = 3 * time.Second

// ErrDeposed says that a term is over.
var ErrDeposed = errors.New("the election key is gone or belongs to a later term")

// Term is one leader's time as the arbiter.
type Term struct {
	// Number is the create revision of the election key.
	Number int64
	store  *Store
	held   lease
	value  []byte
	// The rest belongs to Load and Commit, which never run at the same time.
	keys         keySet
	bytesWritten int64
}

// Campaign makes self the arbiter if the seat is free, and otherwise returns
// nil. self must have no term running: a key in its name is a leftover, and is
// replaced, as is one that cannot be read.
func (s *Store) Campaign(ctx context.Context, self Process) (*Term, error) {
	key := s.prefix + arbiterKey
	value, err := encode(&Arbiter{Process: self})
	if err != nil {
		return nil, err
	}
	held, err := s.kv.lease(ctx, electionTTL)
	if err != nil {
		return nil, err
	}
	for {
		result, err := s.kv.txn(ctx, guard{key: key}, write{key, value, held.id})
		if result.applied {
			return &Term{Number: result.revision, store: s, held: held, value: value}, nil
		}
		if err != nil || !isLeftover(result.found, self) {
			held.revoke()
			return nil, err
		}
		if _, err := s.kv.txn(ctx, guard{key: key, revision: result.found.created}, write{key: key}); err != nil {
			held.revoke()
			return nil, err
		}
	}
}

// CurrentTerm reads afresh which term runs. It is 0 while there is no arbiter.
func (s *Store) CurrentTerm(ctx context.Context) (int64, error) {
	found, err := s.kv.list(ctx, s.span(arbiterKey))
	if len(found) == 0 {
		return 0, err
	}
	return found[0].created, nil
}

func isLeftover(seat pair, self Process) bool {
	var holder Arbiter
	err := decode(seat.value, &holder)
	return holder.Instance == self.Instance || err != nil && !errors.Is(err, errNewerFormat)
}

// ID tells the term from all others. Its number does not, after a restore of etcd.
func (t *Term) ID() int64 { return t.held.id }

// BytesWritten returns the size of all the term's writes that etcd has confirmed.
func (t *Term) BytesWritten() int64 { return t.bytesWritten }

// Resign frees the seat.
func (t *Term) Resign() { t.held.revoke() }

// RateLimited reports whether any arbiter has granted under a rate limit. If none
// has, token buckets can start full.
func (t *Term) RateLimited(ctx context.Context) (bool, error) {
	found, err := t.store.kv.list(ctx, t.store.span(rateLimitedKey))
	return len(found) > 0, err
}

func (t *Term) write(ctx context.Context, writes []write) error {
	result, err := t.store.kv.txn(ctx, guard{key: t.store.prefix + arbiterKey, revision: t.Number, lease: t.held.id}, writes...)
	if err != nil {
		return fmt.Errorf("writing to etcd: %w", err)
	}
	if !result.applied {
		return ErrDeposed
	}
	for _, w := range writes {
		t.bytesWritten += int64(len(w.key) + len(w.value))
	}
	return nil
}
