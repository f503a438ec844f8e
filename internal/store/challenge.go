package store

import (
	"context"
	"time"

	"github.com/slotd/slotd/internal/wake"
)

// A dead arbiter's lease takes seconds to pass. Writes are fenced, so another
// leader could safely take the seat at once; but leaders that merely cannot reach
// each other would then depose each other for ever. So etcd is the referee: a
// leader marks the election key, and deletes it only if the arbiter has not wiped
// the mark in time. One that is alive and can write is never deposed.

// answerWait is how long the arbiter has to wipe a mark.
const answerWait = 300 * time.Millisecond

// Challenge frees the seat of a term if its holder does not answer.
func (s *Store) Challenge(ctx context.Context, term int64, by string) (deposed bool, _ error) {
	found, err := s.kv.list(ctx, s.span(arbiterKey))
	var holder Arbiter
	if err != nil || len(found) == 0 || found[0].created != term || decode(found[0].value, &holder) != nil {
		return false, err
	}
	seat := found[0]
	marked := guard{key: seat.key, revision: seat.modified, modified: true}
	// Marking again would void another challenger's wait.
	if holder.ChallengedBy == "" {
		holder.ChallengedBy = by
		value, err := encode(&holder)
		if err != nil {
			return false, err
		}
		result, err := s.kv.txn(ctx, marked, write{seat.key, value, seat.lease})
		if marked.revision = result.revision; !result.applied {
			return false, err
		}
	}
	if !wake.Sleep(ctx, answerWait) {
		return false, ctx.Err()
	}
	result, err := s.kv.txn(ctx, marked, write{key: seat.key})
	return result.applied, err
}

// Hold answers challenges, and returns when the term is seen to be over, when
// stay says not to answer one, or when ctx ends. That may be late: only Commit
// can tell for sure.
//
// It also returns when etcd has gone back in time, or is down and may come back so.
// A snapshot can hold this very term's key and lease, beside tickets that are out of date.
func (t *Term) Hold(ctx context.Context, stay func() bool) {
	ctx, cancel := wake.Until(ctx, t.store.kv.interruption())
	defer cancel()
	key := t.store.prefix + arbiterKey
	t.store.hold(ctx, t.held, key, func(p pair) bool {
		var seat Arbiter
		if p.created != t.Number || p.lease != t.held.id || decode(p.value, &seat) != nil {
			return false
		}
		if seat.ChallengedBy == "" {
			return true
		}
		if !stay() {
			return false
		}
		_, _ = t.store.kv.txn(ctx, guard{key: key, revision: t.Number, lease: t.held.id}, write{key, t.value, t.held.id}) // If it fails, the challenge stands.
		return true
	})
}
