package store

import (
	"context"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"
)

const tallyKey = "tally"

// Tally is written with every transaction of an arbiter. From it the next one learns
// whether etcd still has all the tickets, and whose may be missing.
type Tally struct {
	format
	// Serial grows with every commit, across terms, and even across a restore of etcd.
	Serial int64 `json:"serial"`
	// Digest covers the names of all keys under tickets/ and journal/. Commit sets it.
	Digest   uint64    `json:"digest,string"`
	Accounts []Account `json:"leaders,omitempty"`
	// RateLimited repeats the key rate-limited, which the digest does not cover.
	RateLimited bool `json:"rate_limited,omitempty"`
}

// Account is what the tally says of a leader that has, or may have, running tickets.
type Account struct {
	Name     string `json:"name"`
	Instance string `json:"instance"`
	// LeaseMillis is the longest lease of its tickets.
	LeaseMillis int64 `json:"lease_ms"`
	// AwayMillis is how long arbiters have been without a session with it.
	AwayMillis int64 `json:"away_ms,omitempty"`
	// Unaccounted is true if it may run tickets that etcd does not have.
	Unaccounted bool `json:"unaccounted,omitempty"`
}

func (t *Tally) check() error {
	const maxMillis = 1 << 40
	for _, a := range t.Accounts {
		if a.Instance == "" || min(a.LeaseMillis, a.AwayMillis) < 0 || max(a.LeaseMillis, a.AwayMillis) > maxMillis {
			return errors.New("a leader's instance is missing, or its times are out of range")
		}
	}
	if t.Serial < 0 || t.Serial > 1<<60 {
		return errors.New("its serial is out of range")
	}
	return nil
}

// readTally returns nil if the tally is missing or junk.
func (t *Term) readTally(ctx context.Context) (*Tally, error) {
	var tally *Tally
	err := readAll(ctx, t.store, tallyKey, func(_ string, found *Tally) { tally = found })
	return tally, err
}

// HasTally reports whether the tally's key exists.
func (t *Term) HasTally(ctx context.Context) (bool, error) {
	count, err := t.store.kv.count(ctx, t.store.span(tallyKey))
	if err != nil {
		return false, fmt.Errorf("reading the tally from etcd: %w", err)
	}
	return count > 0, nil
}

// DropTally deletes the tally, which must be the term's last write.
func (t *Term) DropTally(ctx context.Context) error {
	return t.write(ctx, []write{{key: t.store.prefix + tallyKey}})
}

// keySet is the keys of tickets and of the journal that etcd should have. The zero
// value is empty and ready for use.
type keySet struct {
	hashes map[uint64]struct{}
	// digest is the XOR of the hashes, so it does not depend on the order of changes.
	digest uint64
}

// set adds or removes a key, which is named without the cluster's prefix.
func (s *keySet) set(key string, present bool) {
	hash := xxhash.Sum64String(key)
	if _, was := s.hashes[hash]; was == present {
		return
	}
	s.digest ^= hash
	if !present {
		delete(s.hashes, hash)
		return
	}
	if s.hashes == nil {
		s.hashes = map[uint64]struct{}{}
	}
	s.hashes[hash] = struct{}{}
}
