package arbiter

import (
	"time"

	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/store"
)

// A key for each ticket costs etcd two writes a query, which is more CPU than all
// the rest of an admission. So a large batch of grants is one entry of a journal,
// and only tickets that outlive keyAfter get keys. Each later entry names those
// that have ended, so a new arbiter counts exactly what the last commit knew.

const (
	// JournalFrom is the fewest grants that are worth an entry. Long queries are
	// written twice if they go through one.
	JournalFrom = 4
	// keyAfter leaves a commit 50 ms to give a ticket of 250 ms its key.
	keyAfter = 200 * time.Millisecond
	// endsLinger is how long ends wait for a grant to be written with. A commit of
	// their own would hold up the next grant, and nobody waits for it.
	endsLinger = 5 * time.Millisecond
	// maxCommitTickets keeps the first of a flood from waiting for the last.
	maxCommitTickets = 2048
)

// journal is what etcd has of the tickets, and what it has yet to get.
type journal struct {
	term int64
	// from is the fewest grants that get an entry, or 0 if none may be kept.
	from int

	// pending has each changed ticket's latest record, or nil for an end. order has
	// their IDs, oldest first.
	pending map[string]*store.Ticket
	order   []string
	// dueAt is when to write them.
	dueAt time.Time
	// rateLimited is true while etcd has to be told that tokens are being spent.
	rateLimited bool
	// tallyDue is true while the tally has to be written, even with nothing else.
	tallyDue bool
	// queued counts all that has ever joined order, and taken all that has left it.
	queued, taken uint64

	// The rest includes the commit in flight. A ticket is keyed or logged, never both.
	keyed   map[string]bool
	logged  map[string]*entry
	entries []*entry // oldest first
	written uint64
}

// entry can be trimmed once it has no live ticket and is the oldest. Until then
// the ends that it names are needed.
type entry struct {
	name    string
	keyAt   time.Time
	granted []*store.Ticket
	live    int
}

// newJournal gives the tickets of earlier terms their keys with the first commit.
func newJournal(now time.Time, term int64, found store.Grants) journal {
	j := journal{term: term, pending: map[string]*store.Ticket{}, keyed: map[string]bool{}, logged: map[string]*entry{}}
	for _, record := range found.Keyed {
		j.keyed[record.ID] = true
	}
	for _, id := range found.Junk {
		j.keyed[id] = true
		j.delete(now, id)
	}
	for _, name := range found.Entries {
		j.log(name, now, found.Journaled)
		found.Journaled = nil
	}
	return j
}

func (j *journal) log(name string, keyAt time.Time, granted []*store.Ticket) {
	e := &entry{name, keyAt, granted, len(granted)}
	for _, record := range granted {
		j.logged[record.ID] = e
	}
	j.entries = append(j.entries, e)
}

func (j *journal) put(now time.Time, record *store.Ticket) { j.set(now, record.ID, record) }
func (j *journal) delete(now time.Time, id string)         { j.set(now.Add(endsLinger), id, nil) }

func (j *journal) set(due time.Time, id string, record *store.Ticket) {
	if len(j.order) == 0 || due.Before(j.dueAt) {
		j.dueAt = due
	}
	if _, queued := j.pending[id]; !queued {
		j.order = append(j.order, id)
		j.queued++
	}
	j.pending[id] = record
}

// hasten ends the wait of pending ends for a grant, because someone waits for them.
func (j *journal) hasten(now time.Time) { j.dueAt = scheduler.Earlier(j.dueAt, now) }

// nextAt returns when take has something to write, or the zero time.
func (j *journal) nextAt(now time.Time) (at time.Time) {
	if j.tallyDue {
		return now
	}
	if len(j.order) > 0 {
		at = j.dueAt
	}
	if len(j.entries) == 0 {
		return at
	}
	if j.from == 0 {
		return now
	}
	return scheduler.Earlier(at, j.entries[0].keyAt)
}

// leaver is a ticket that an entry no longer stands for.
type leaver struct {
	id   string
	from *entry
}

func (j *journal) take(now time.Time) *store.Batch {
	b := &store.Batch{RateLimited: j.rateLimited}
	j.rateLimited = false
	j.tallyDue = false
	fresh, leavers := j.takePending(b)
	if j.from == 0 || len(fresh) < j.from {
		for _, record := range fresh {
			j.key(b, record)
		}
		fresh = nil
	}
	j.trim(now, b)
	for _, l := range leavers {
		if l.from.name != "" {
			b.Entry.Ended = append(b.Entry.Ended, l.id)
		}
	}
	if b.Entry.Granted = fresh; len(fresh)+len(b.Entry.Ended) > 0 {
		j.written++
		b.Entry.Name = store.EntryName(j.term, j.written)
		j.log(b.Entry.Name, now.Add(keyAfter), fresh)
	}
	return b
}

// takePending adds the changes of keyed tickets to b, and returns the others.
func (j *journal) takePending(b *store.Batch) (fresh []*store.Ticket, leavers []leaver) {
	taken, room := 0, store.MaxEntryBytes
	for _, id := range j.order[:min(len(j.order), maxCommitTickets)] {
		record := j.pending[id]
		if room -= store.EndBytes(id); record != nil {
			room -= record.Bytes()
		}
		if room < 0 && taken > 0 {
			break
		}
		taken++
		delete(j.pending, id)
		if e := j.logged[id]; e != nil {
			e.live, leavers = e.live-1, append(leavers, leaver{id, e})
			delete(j.logged, id)
		}
		switch {
		case record != nil && j.keyed[id]:
			b.Put = append(b.Put, record)
		case record != nil:
			fresh = append(fresh, record)
		case j.keyed[id]:
			b.Delete = append(b.Delete, id)
			delete(j.keyed, id)
		}
	}
	j.taken += uint64(taken)
	if taken == len(j.order) {
		j.order = j.order[:0]
	} else {
		j.order = j.order[taken:]
	}
	return fresh, leavers
}

func (j *journal) key(b *store.Batch, record *store.Ticket) {
	b.Put, j.keyed[record.ID] = append(b.Put, record), true
}

// trim gives keys to the tickets that are due, and drops the entries that leaves
// without a use. It clears their names.
func (j *journal) trim(now time.Time, b *store.Batch) {
	for ; len(j.entries) > 0; j.entries[0], j.entries = nil, j.entries[1:] {
		e := j.entries[0]
		if e.live > 0 && j.from > 0 && now.Before(e.keyAt) {
			return
		}
		for i := 0; e.live > 0; i++ {
			if record := e.granted[i]; j.logged[record.ID] == e {
				delete(j.logged, record.ID)
				j.key(b, record)
				e.live--
			}
		}
		b.Trim, e.name = append(b.Trim, e.name), ""
	}
}
