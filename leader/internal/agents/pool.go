// Package agents is a leader's side of the reservation protocol. It keeps one
// batching stream to each agent in use, and calls all of a query's nodes at once.
package agents

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/reservation"
)

const (
	// answerWait is how long an agent gets to answer.
	answerWait = 2 * time.Second
	// politeWait is for answers that can be done without: those to a release,
	// and those about a ticket that holds no slots.
	politeWait = time.Second
	// bypassWait is how long a frozen agent can hold up a query that must not wait.
	bypassWait = 300 * time.Millisecond
	// batchWait is how long calls are held back for the answer to the last batch.
	batchWait = 20 * time.Millisecond
	// commitWait is how long nodes are held for a grant that is not yet in etcd.
	commitWait = 100 * time.Millisecond
	// reprobeAfter is the pause between two questions whether a ticket is still held.
	reprobeAfter = 250 * time.Millisecond
	// idleLink is how long an unused stream is kept at least.
	idleLink = 5 * time.Minute
)

// Pool is the streams of one leader.
type Pool struct {
	proc    *process.Process
	timers  wake.Timers
	seq     atomic.Uint64
	ctx     context.Context //nolint:containedctx // It is the pool's own life, which its streams share.
	stop    context.CancelFunc
	running sync.WaitGroup

	mu    sync.RWMutex
	links map[string]*link // by the agent's instance
}

// NewPool returns the pool of a leader's process.
func NewPool(proc *process.Process) *Pool {
	p := &Pool{proc: proc, links: map[string]*link{}}
	p.ctx, p.stop = context.WithCancel(context.Background())
	p.running.Go(func() {
		for wake.Sleep(p.ctx, idleLink) {
			p.mu.Lock()
			maps.DeleteFunc(p.links, func(_ string, l *link) bool { return !l.wanted.Swap(false) && l.closeIfIdle() })
			p.mu.Unlock()
		}
	})
	return p
}

// Close ends all streams. Calls made later fail at once.
func (p *Pool) Close() {
	p.mu.Lock()
	p.stop()
	for _, l := range p.links {
		l.close()
	}
	p.mu.Unlock()
	p.running.Wait()
}

func (p *Pool) linkTo(node *wire.Node) *link {
	p.mu.RLock()
	l := p.links[node.GetInstance()]
	if l != nil {
		l.wanted.Store(true)
	}
	if p.mu.RUnlock(); l != nil {
		return l
	}
	p.mu.Lock()
	defer p.mu.Unlock()
	if l = p.links[node.GetInstance()]; l == nil {
		l = newLink(p, node)
		p.links[node.GetInstance()] = l
	}
	l.wanted.Store(true)
	return l
}

// Now implements Wire.
func (p *Pool) Now() time.Time { return time.Now() }

// Sleep implements Wire.
func (p *Pool) Sleep(ctx context.Context, d time.Duration) bool { return wake.Sleep(ctx, d) }

// NewAttempt implements Wire.
func (p *Pool) NewAttempt(ticket string) reservation.Attempt {
	return reservation.Attempt{Ticket: ticket, Issuer: p.proc.Self.Instance, Seq: p.seq.Add(1)}
}

// Track implements Wire.
func (p *Pool) Track(h *Hold, nodes []*wire.Node, track bool) {
	for _, node := range nodes {
		l := p.linkTo(node)
		l.locked(func() {
			if delete(l.watchers, h); track {
				l.holds[h.Ticket] = h
			} else if l.holds[h.Ticket] == h {
				delete(l.holds, h.Ticket)
			}
		})
	}
}

// Watch has h.Changed notified from now on. It is not the default because most
// holders never ask, and every start and release changes an allowance.
func (p *Pool) Watch(h *Hold) {
	for _, node := range h.Nodes {
		l := p.linkTo(node)
		l.locked(func() {
			if l.holds[h.Ticket] == h {
				l.watchers[h] = true
			}
		})
	}
}

// Placement is a hold's nodes with the allowance that each last reported.
type Placement []Place

// Place is one node of a hold.
type Place struct {
	Node        *wire.Node
	Slots       int32
	MemoryBytes int64
	CPUCores    float64
}

// Placement returns the hold's as it is now.
func (p *Pool) Placement(h *Hold) Placement {
	places := make(Placement, len(h.Nodes))
	for i, node := range h.Nodes {
		l := p.linkTo(node)
		l.locked(func() {
			allowance := l.allowances[h.Workload]
			places[i] = Place{l.node, h.SlotsPerNode, allowance.GetMemoryBytes(), allowance.GetCpuCores()}
		})
	}
	return places
}

// Nodes returns it as the API has it.
func (p Placement) Nodes() (nodes []*apiv1.TicketNode) {
	for _, at := range p {
		nodes = append(nodes, &apiv1.TicketNode{
			Name: at.Node.GetName(), Address: at.Node.GetAddress(), Slots: at.Slots, MemoryBytes: at.MemoryBytes, CpuCores: at.CPUCores,
		})
	}
	return nodes
}
