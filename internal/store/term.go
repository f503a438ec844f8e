package store

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"
)

const (
	// electionTTL is how long a dead arbiter keeps its seat.
	electionTTL = 3 * time.Second

	// MaxCommitWrites and maxCommitBytes keep a commit within etcd's default
	// limits of 128 operations and 1.5 MiB.
	MaxCommitWrites = 128
	maxCommitBytes  = 1 << 20
)

// ErrDeposed says that a term is over.
var ErrDeposed = errors.New("the election key is gone or belongs to a later term")

// Term is one leader's time as the arbiter.
type Term struct {
	// Number is the create revision of the election key.
	Number int64
	store  *Store
	held   lease
	value  []byte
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

func isLeftover(seat pair, self Process) bool {
	var holder Arbiter
	err := decode(seat.value, &holder)
	return holder.Instance == self.Instance || err != nil && !errors.Is(err, errNewerFormat)
}

// Resign frees the seat.
func (t *Term) Resign() { t.held.revoke() }

// Tickets reads all grants. No earlier term can write once this one has begun,
// so the answer is complete. Keys that hold no ticket are returned as junk.
func (t *Term) Tickets(ctx context.Context) (tickets []*Ticket, junk []string, err error) {
	s := t.store
	pairs, err := s.kv.list(ctx, s.span(ticketsDir))
	if err != nil {
		return nil, nil, fmt.Errorf("reading tickets from etcd: %w", err)
	}
	for _, p := range pairs {
		id, ticket := strings.TrimPrefix(p.key, s.prefix+ticketsDir), &Ticket{}
		switch err := decode(p.value, ticket); {
		case errors.Is(err, errNewerFormat):
			// Granting without counting it could pass a limit.
			return nil, nil, fmt.Errorf("cannot read %s: %w", p.key, err)
		case err != nil:
			s.log.Warn("ignoring a key in etcd", "key", p.key, "error", err)
			junk = append(junk, id)
		default:
			ticket.ID = id
			tickets = append(tickets, ticket)
		}
	}
	return tickets, junk, nil
}

// CountTickets returns the number of keys that Tickets would read.
func (t *Term) CountTickets(ctx context.Context) (int, error) {
	return t.store.kv.count(ctx, t.store.span(ticketsDir))
}

// Change puts a ticket or, if Ticket is nil, deletes it.
type Change struct {
	ID     string
	Ticket *Ticket
	// RateLimited, instead of a ticket, records what Term.RateLimited asks.
	RateLimited bool
}

// RateLimited reports whether any arbiter has granted under a rate limit. If none
// has, token buckets can start full.
func (t *Term) RateLimited(ctx context.Context) (bool, error) {
	found, err := t.store.kv.list(ctx, t.store.span(rateLimitedKey))
	return len(found) > 0, err
}

// Commit writes the changes in order, in as few transactions as fit, each only
// if the term still runs. No ticket may be named twice.
//
// After any error the caller must resign. The write may still land, and nothing
// but the end of the term stops it from landing after later ones.
func (t *Term) Commit(ctx context.Context, changes []Change) error {
	var writes []write
	size := 0
	for _, c := range changes {
		w := write{key: t.store.prefix + ticketsDir + c.ID}
		if c.RateLimited {
			w = write{key: t.store.prefix + rateLimitedKey, value: fmt.Appendf(nil, `{"format_version":%d}`, formatVersion)}
		} else if c.Ticket != nil {
			var err error
			record := *c.Ticket
			if w.value, err = encode(&record); err != nil {
				return err
			}
		}
		if len(writes) == MaxCommitWrites || len(writes) > 0 && size+len(w.value) > maxCommitBytes {
			if err := t.write(ctx, writes); err != nil {
				return err
			}
			writes, size = nil, 0
		}
		writes, size = append(writes, w), size+len(w.value)
	}
	return t.write(ctx, writes)
}

func (t *Term) write(ctx context.Context, writes []write) error {
	result, err := t.store.kv.txn(ctx, guard{key: t.store.prefix + arbiterKey, revision: t.Number}, writes...)
	if err != nil {
		return fmt.Errorf("writing to etcd: %w", err)
	}
	if !result.applied {
		return ErrDeposed
	}
	return nil
}
