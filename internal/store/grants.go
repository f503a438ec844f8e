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
	Entries     []string
	junkEntries []string

	// Only Load sets the rest. Tally is nil if there is none.
	Tally *Tally
	// Damaged is true if keys have been deleted or spoilt since the tally was written.
	Damaged bool
}

// Load reads the grants and the tally. Call it before the term's first commit.
func (t *Term) Load(ctx context.Context) (Grants, error) {
	g, err := t.Grants(ctx)
	if err != nil {
		return g, err
	}
	g.Tally, err = t.readTally(ctx)
	if err != nil {
		return g, err
	}
	for _, ticket := range g.Keyed {
		t.keys.set(ticketsDir+ticket.ID, true)
	}
	// Junk is left out of the keys, so a ticket that was overwritten counts as deleted.
	for _, name := range g.Entries {
		t.keys.set(journalDir+name, !slices.Contains(g.junkEntries, name))
	}
	g.Damaged = g.Tally != nil && g.Tally.Digest != t.keys.digest
	return g, nil
}

// Grants reads all grants. No earlier term can write once this one has begun, so
// the answer is complete.
func (t *Term) Grants(ctx context.Context) (g Grants, err error) {
	journaled := map[string]*Ticket{}
	err = readAll(ctx, t.store, journalDir, func(name string, e *entryRecord) {
		g.Entries = append(g.Entries, name)
		if e == nil {
			g.junkEntries = append(g.junkEntries, name)
			return
		}
		e.replay(journaled)
	})
	if err != nil {
		return g, err
	}
	err = readAll(ctx, t.store, ticketsDir, func(id string, r *ticketRecord) {
		if r == nil {
			g.Junk = append(g.Junk, id)
			return
		}
		g.Keyed = append(g.Keyed, r.ticket(id))
		delete(journaled, id)
	})
	for _, id := range slices.Sorted(maps.Keys(journaled)) {
		g.Journaled = append(g.Journaled, journaled[id])
	}
	return g, err
}

// readAll passes on each record of a directory or a key, in key order, or nil for junk.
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
	// Tally goes with each of the batch's transactions.
	Tally Tally
}

// Writes returns the number of keys that the batch puts or deletes, besides the tally.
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
	if err != nil {
		return err
	}
	for {
		count := fitInTxn(writes)
		if err := t.writeTallied(ctx, writes[:count:count], b.Tally); err != nil {
			return err
		}
		writes = writes[count:]
		if len(writes) == 0 {
			return nil
		}
	}
}

// fitInTxn returns how many of the first writes go in one transaction with the tally.
func fitInTxn(writes []write) int {
	size := 0
	for i, w := range writes {
		size += len(w.value)
		if i == maxTxnWrites-1 || (i > 0 && size > maxTxnBytes) {
			return i
		}
	}
	return len(writes)
}

// writeTallied gives each transaction its own digest, so that a commit which stops
// halfway does not look like damage.
func (t *Term) writeTallied(ctx context.Context, writes []write, tally Tally) error {
	for _, w := range writes {
		if key := strings.TrimPrefix(w.key, t.store.prefix); key != rateLimitedKey {
			t.keys.set(key, w.value != nil)
		}
	}
	tally.Digest = t.keys.digest
	value, err := encode(&tally)
	if err != nil {
		return err
	}
	return t.write(ctx, append(writes, write{key: t.store.prefix + tallyKey, value: value}))
}

func (b *Batch) encode(prefix string) ([]write, error) {
	writes := make([]write, 0, b.Writes())
	if b.RateLimited {
		writes = append(writes, write{key: prefix + rateLimitedKey, value: fmt.Appendf(nil, `{"format_version":%d}`, formatVersion)})
	}
	for _, ticket := range b.Put {
		value, err := encode(ticket.record())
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
