package store

import (
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"strings"
)

// maxTxnWrites and maxTxnBytes keep a transaction within etcd's default limits of
// 128 operations and 1.5 MiB.
const maxTxnWrites, maxTxnBytes = 128, 1 << 20

// Grants is what earlier terms have left.
type Grants struct {
	// Keyed have a key of their own, and Journaled are only in the journal.
	Keyed, Journaled []*Ticket
	// Junk is the IDs under which etcd has something that is no ticket.
	Junk []string
	// Entries names all of the journal, oldest first.
	Entries []string
}

// Grants reads all grants. No earlier term can write once this one has begun, so
// the answer is complete.
func (t *Term) Grants(ctx context.Context) (g Grants, err error) {
	journaled := map[string]*Ticket{}
	err = readAll(ctx, t.store, journalDir, func(name string, e *entryRecord) {
		if g.Entries = append(g.Entries, name); e != nil {
			e.replay(journaled)
		}
	})
	if err != nil {
		return g, err
	}
	err = readAll(ctx, t.store, ticketsDir, func(id string, ticket *Ticket) {
		if ticket == nil {
			g.Junk = append(g.Junk, id)
			return
		}
		ticket.ID, g.Keyed = id, append(g.Keyed, ticket)
		delete(journaled, id)
	})
	for _, id := range slices.Sorted(maps.Keys(journaled)) {
		g.Journaled = append(g.Journaled, journaled[id])
	}
	return g, err
}

// readAll passes on each record of a directory in key order, or nil for junk.
func readAll[T any, P interface {
	*T
	record
}](ctx context.Context, s *Store, dir string, found func(name string, r P)) error {
	pairs, err := s.kv.list(ctx, s.span(dir))
	if err != nil {
		return fmt.Errorf("reading tickets from etcd: %w", err)
	}
	for _, p := range pairs {
		r := P(new(T))
		if err := decode(p.value, r); errors.Is(err, errNewerFormat) {
			// Granting without counting it could pass a limit.
			return fmt.Errorf("cannot read %s: %w", p.key, err)
		} else if err != nil {
			s.log.Warn("ignoring a key in etcd", "key", p.key, "error", err)
			r = nil
		}
		found(strings.TrimPrefix(p.key, s.prefix+dir), r)
	}
	return nil
}

// CountKeyed returns the number of keys that Grants would read as Keyed or Junk.
func (t *Term) CountKeyed(ctx context.Context) (int, error) {
	return t.store.kv.count(ctx, t.store.span(ticketsDir))
}

// Batch is the writes of one commit. They are made in the order of the fields, so
// a commit that stops halfway may count too much, but never too little.
type Batch struct {
	// RateLimited records what Term.RateLimited asks.
	RateLimited bool
	// Put get a key of their own, which overrides the journal.
	Put []*Ticket
	// Entry is added to the journal, unless it has no name.
	Entry Entry
	// Delete are the IDs of keys, of which none may be in Put.
	Delete []string
	// Trim names the oldest entries, in order.
	Trim []string
}

// Writes returns the number of keys that the batch puts or deletes.
func (b *Batch) Writes() int {
	writes := len(b.Put) + len(b.Delete) + len(b.Trim)
	if b.RateLimited {
		writes++
	}
	if b.Entry.Name != "" {
		writes++
	}
	return writes
}

// Commit writes the batch in as few transactions as fit, each only if the term
// still runs.
//
// After any error the caller must resign. The write may still land, and nothing
// but the end of the term stops it from landing after later ones.
func (t *Term) Commit(ctx context.Context, b *Batch) error {
	writes, err := b.encode(t.store.prefix)
	for err == nil && len(writes) > 0 {
		count := 1
		for size := len(writes[0].value); count < min(len(writes), maxTxnWrites); count++ {
			if size += len(writes[count].value); size > maxTxnBytes {
				break
			}
		}
		err, writes = t.write(ctx, writes[:count]), writes[count:]
	}
	return err
}

func (b *Batch) encode(prefix string) ([]write, error) {
	writes := make([]write, 0, b.Writes())
	if b.RateLimited {
		writes = append(writes, write{key: prefix + rateLimitedKey, value: fmt.Appendf(nil, `{"format_version":%d}`, formatVersion)})
	}
	for _, ticket := range b.Put {
		value, err := encode(new(*ticket)) // Others read it meanwhile, and encode sets its version.
		if err != nil {
			return nil, err
		}
		writes = append(writes, write{key: prefix + ticketsDir + ticket.ID, value: value})
	}
	if b.Entry.Name != "" {
		value, err := encode(b.Entry.record())
		if err != nil {
			return nil, err
		}
		writes = append(writes, write{key: prefix + journalDir + b.Entry.Name, value: value})
	}
	for _, id := range b.Delete {
		writes = append(writes, write{key: prefix + ticketsDir + id})
	}
	for _, name := range b.Trim {
		writes = append(writes, write{key: prefix + journalDir + name})
	}
	return writes, nil
}
