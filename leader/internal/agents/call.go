package agents

import (
	"bytes"
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/internal/wake"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

var (
	errGone    = errors.New("its agent has stopped")
	errRefused = errors.New("nothing listens at its address")
	errBacklog = errors.New("too many calls wait for its answer")
	errClosed  = errors.New("the leader is stopping")
)

// Answer is an agent's result, or the reason why there is none.
type Answer struct {
	Result apiv1.AgentResult
	Err    error
}

var unanswered = Answer{Err: errors.New("no answer in time")}

func (a Answer) ok() bool { return a.Result == apiv1.AgentResult_AGENT_RESULT_OK }

// Dropped reports whether the reservation is known not to exist.
func (a Answer) Dropped() bool {
	return a.Result == apiv1.AgentResult_AGENT_RESULT_NOT_HELD || a.Result == apiv1.AgentResult_AGENT_RESULT_STOPPING ||
		errors.Is(a.Err, errGone)
}

// hopeless also takes a refused connection for a dead agent. A firewall can
// refuse too, so that is reason to stop a query, but not to stop counting it.
func (a Answer) hopeless() bool { return a.Dropped() || errors.Is(a.Err, errRefused) }

// Call is a message for agents.
type Call struct {
	// Encoded is an apiv1.AgentCalls of one call, or with pair of two. The first
	// refusal is the answer to both.
	Encoded []byte
	pair    bool
	// resendUntil is how long it is worth sending again on a new stream.
	resendUntil time.Time
}

func encode(calls ...agentcall.Call) Call {
	var scratch [256]byte
	encoded := scratch[:0]
	for i := range calls {
		encoded = calls[i].Append(encoded)
	}
	return Call{Encoded: bytes.Clone(encoded), pair: len(calls) == 2}
}

func (c Call) forAll(int) Call { return c }

// Round is the answers of several agents to one call.
type Round interface {
	// Wait takes at most so long, and may be called once.
	Wait(ctx context.Context, d time.Duration) []Answer
}

type round struct {
	timers *wake.Timers
	done   chan struct{}

	mu      sync.Mutex
	answers []Answer // nil once the caller has stopped waiting
	missing int
}

// waiter is a call without an answer yet. Without a round, the answer is discarded.
type waiter struct {
	encoded     []byte
	resendUntil time.Time
	round       *round
	index       int32
	// leads is true of the first of a pair.
	leads bool
}

func (w waiter) deliver(a Answer) {
	r := w.round
	if r == nil || w.leads && a.ok() {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.answers == nil || r.answers[w.index] != unanswered {
		return
	}
	r.answers[w.index] = a
	if r.missing--; r.missing == 0 {
		close(r.done)
	}
}

// Call implements Wire.
func (p *Pool) Call(nodes []*wire.Node, call func(node int) Call) Round {
	r := &round{timers: &p.timers, done: make(chan struct{}), answers: slices.Repeat([]Answer{unanswered}, len(nodes)), missing: len(nodes)}
	if len(nodes) == 0 {
		close(r.done)
	}
	for i, node := range nodes {
		p.linkTo(node).send(call(i), r, i)
	}
	return r
}

func (r *round) Wait(ctx context.Context, d time.Duration) (answers []Answer) {
	r.timers.Within(ctx, d, r.done)
	r.mu.Lock()
	defer r.mu.Unlock()
	answers, r.answers = r.answers, nil
	return answers
}

// Tell implements Wire.
func (p *Pool) Tell(nodes []*wire.Node, call Call) {
	for _, node := range nodes {
		p.linkTo(node).send(call, nil, 0)
	}
}

// Dropped asks the nodes whether a ticket holds nothing on any of them. An agent
// that cannot be reached may hold it for as long as it is listed. After that there
// is no telling it from a dead one.
func Dropped(ctx context.Context, w Wire, ticket string, nodes []*wire.Node, listed func(instance string) bool) bool {
	for i, a := range w.Call(nodes, probeFor(ticket).forAll).Wait(ctx, answerWait) {
		if a.ok() || !a.Dropped() && listed(nodes[i].GetInstance()) {
			return false
		}
	}
	return true
}

// Missing reports whether one of the nodes promptly says that it lacks the ticket.
func Missing(ctx context.Context, w Wire, ticket string, nodes []*wire.Node) bool {
	return slices.ContainsFunc(w.Call(nodes, probeFor(ticket).forAll).Wait(ctx, bypassWait), Answer.Dropped)
}

func probeFor(ticket string) Call {
	return encode(agentcall.Call{Kind: agentcall.Probe, Ticket: ticket})
}
