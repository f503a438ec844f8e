// Package agents is a leader's side of the reservation protocol. It keeps one
// batching stream to each agent in use, and calls all of a query's nodes at once.
package agents

import (
	"context"
	"maps"
	"sync"
	"sync/atomic"
	"time"

	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	// answerWait is how long an agent gets to answer.
	answerWait = 2 * time.Second
	// politeWait is for answers that can be done without: those to a release,
	// and those about a ticket that holds no slots.
	politeWait = time.Second
	// bypassWait is how long a frozen agent can hold up a query that must not wait.
	bypassWait = 300 * time.Millisecond
	// idleLink is how long an unused stream is kept.
	idleLink = 5 * time.Minute
)

// Pool is the streams of one leader.
type Pool struct {
	network transport.Network
	issuer  string
	seq     atomic.Uint64
	ctx     context.Context //nolint:containedctx // It is the pool's own life, which its streams share.
	stop    context.CancelFunc
	running sync.WaitGroup

	mu    sync.Mutex
	links map[string]*link // by the agent's instance
}

// NewPool returns a pool whose attempts are issued in the name of instance.
func NewPool(network transport.Network, instance string) *Pool {
	p := &Pool{network: network, issuer: instance, links: map[string]*link{}}
	p.ctx, p.stop = context.WithCancel(context.Background())
	p.running.Go(func() {
		for wake.Sleep(p.ctx, idleLink/5) {
			p.mu.Lock()
			maps.DeleteFunc(p.links, func(_ string, l *link) bool { return time.Since(l.wanted) > idleLink && l.closeIfIdle() })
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

func (p *Pool) linksTo(nodes []*wire.Node) []*link {
	p.mu.Lock()
	defer p.mu.Unlock()
	links, now := make([]*link, len(nodes)), time.Now()
	for i, node := range nodes {
		l := p.links[node.GetInstance()]
		if l == nil {
			l = newLink(p, node)
			p.links[node.GetInstance()] = l
		}
		links[i], l.wanted = l, now
	}
	return links
}

// Presence is what an agent says of a ticket.
type Presence int

// The answers of Probe.
const (
	Unreachable Presence = iota
	Held
	// Dropped is also the answer for an agent process that another has replaced.
	Dropped
)

// Probe asks each node whether the ticket holds a reservation there.
func (p *Pool) Probe(ctx context.Context, ticket string, nodes []*wire.Node) []Presence {
	answers := callAll(ctx, p.linksTo(nodes), answerWait, call{AgentCall: &apiv1.AgentCall{Call: &apiv1.AgentCall_Probe{Probe: ticket}}}.forAll)
	presence := make([]Presence, len(nodes))
	for i, a := range answers {
		if a.ok() {
			presence[i] = Held
		} else if a.dropped() {
			presence[i] = Dropped
		}
	}
	return presence
}

// Revoke has the nodes stop the ticket's work and refuse its renewals.
func (p *Pool) Revoke(ctx context.Context, ticket string, nodes []*wire.Node) {
	callAll(ctx, p.linksTo(nodes), politeWait, revokeCall(ticket).forAll)
}

func revokeCall(ticket string) call {
	return call{AgentCall: &apiv1.AgentCall{Call: &apiv1.AgentCall_Revoke{Revoke: ticket}}}
}
