package intake

import (
	"sync"

	"github.com/slotd/slotd/internal/apierr"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// callBytes is charged for each call besides what it sends, which bounds their number.
	callBytes = 2 << 10
	// smallBytes is what a connection may hold however short the budget is. It is
	// enough for a few renewals or probes.
	smallBytes = 32 << 10
)

// Class is how far a caller is trusted. Each class has its own budget, so that those
// without credentials cannot starve those with.
type Class int

// The classes.
const (
	// Stranger has shown no credentials yet, or makes a call that needs none.
	Stranger Class = iota
	// Caller may use the API.
	Caller
	// Member is one of the cluster's own processes.
	Member
)

// Intake is the budgets that the listeners of one process share.
type Intake struct {
	budgets [Member + 1]budget
	turns   turns
}

// New returns budgets of which nothing is spent.
func New() *Intake {
	return &Intake{
		budgets: [...]budget{Stranger: {size: 32 << 20}, Caller: {size: 64 << 20}, Member: {size: 256 << 20}},
		turns:   newTurns(),
	}
}

// budget counts the bytes that each connection makes the process hold.
type budget struct {
	size int

	mu    sync.Mutex
	total int
	held  map[*Conn]int
}

// take charges bytes that the process can still decline to hold. It leaves the last
// quarter of the budget to connections that hold little.
func (b *budget) take(conn *Conn, bytes int) *apiv1.Error {
	b.mu.Lock()
	defer b.mu.Unlock()
	short := b.total > b.size/4*3 || b.total+bytes > b.size
	if short && b.held[conn]+bytes > smallBytes {
		return apierr.Unavailable("this process has no room beside the %d MiB of requests and replies that it holds: try again, or use another", b.total>>20)
	}
	b.forceLocked(conn, bytes)
	return nil
}

// force charges bytes that the process holds already.
func (b *budget) force(conn *Conn, bytes int) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.forceLocked(conn, bytes)
}

func (b *budget) forceLocked(conn *Conn, bytes int) {
	if bytes == 0 {
		return
	}
	if b.held == nil {
		b.held = map[*Conn]int{}
	}
	b.held[conn] += bytes
	b.total += bytes
	for b.total > b.size {
		largest := b.largestLocked()
		b.total -= b.held[largest]
		delete(b.held, largest)
		largest.shed()
	}
}

func (b *budget) largestLocked() *Conn {
	var largest *Conn
	most := 0
	for conn, held := range b.held {
		if held > most {
			largest = conn
			most = held
		}
	}
	return largest
}

// give takes back a charge, unless that went with its connection.
func (b *budget) give(conn *Conn, bytes int) {
	if bytes == 0 {
		return
	}
	b.mu.Lock()
	defer b.mu.Unlock()
	held := b.held[conn]
	b.total -= min(bytes, held)
	if bytes < held {
		b.held[conn] = held - bytes
	} else {
		delete(b.held, conn)
	}
}
