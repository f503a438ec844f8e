package arbiter

import "github.com/slotd/slotd/internal/store"

// journal is the changes that etcd has yet to get, oldest first. A ticket is in
// it once, with its latest state, since a transaction may name a key only once.
type journal struct {
	order []string
	// pending has a nil record for a deletion.
	pending map[string]*store.Ticket
	// stored is the tickets that etcd has, or will have after the commit in flight.
	stored map[string]bool
	// rateLimited is true while etcd has to be told that tokens are being spent.
	rateLimited bool
}

func newJournal() journal {
	return journal{pending: map[string]*store.Ticket{}, stored: map[string]bool{}}
}

func (j *journal) put(record *store.Ticket) { j.set(record.ID, record) }
func (j *journal) delete(id string)         { j.set(id, nil) }

func (j *journal) set(id string, record *store.Ticket) {
	if _, queued := j.pending[id]; !queued {
		j.order = append(j.order, id)
	}
	j.pending[id] = record
}

func (j *journal) take(most int) (changes []store.Change) {
	if j.rateLimited {
		j.rateLimited, changes = false, append(changes, store.Change{RateLimited: true})
	}
	for ; len(j.order) > 0 && len(changes) < most; j.order = j.order[1:] {
		id := j.order[0]
		record := j.pending[id]
		delete(j.pending, id)
		if record != nil || j.stored[id] {
			changes = append(changes, store.Change{ID: id, Ticket: record})
		}
		if record != nil {
			j.stored[id] = true
		} else {
			delete(j.stored, id)
		}
	}
	return changes
}
