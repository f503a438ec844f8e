package agents

import (
	"context"
	"errors"
	"sync"
	"time"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

var (
	errNoAnswer = errors.New("no answer in time")
	errGone     = errors.New("its agent has stopped")
	errRefused  = errors.New("nothing listens at its address")
	errBacklog  = errors.New("too many calls wait for its answer")
	errClosed   = errors.New("the leader is stopping")
)

// answer is an agent's result, or the reason why there is none.
type answer struct {
	result apiv1.AgentResult
	err    error
}

func (a answer) ok() bool { return a.result == apiv1.AgentResult_AGENT_RESULT_OK }

// dropped reports whether the reservation is known not to exist.
func (a answer) dropped() bool {
	return a.result == apiv1.AgentResult_AGENT_RESULT_NOT_HELD || a.result == apiv1.AgentResult_AGENT_RESULT_STOPPING ||
		errors.Is(a.err, errGone)
}

// hopeless also takes a refused connection for a dead agent. A firewall can
// refuse too, so that is reason to stop a query, but not to stop counting it.
func (a answer) hopeless() bool { return a.dropped() || errors.Is(a.err, errRefused) }

// call is a message for agents.
type call struct {
	*apiv1.AgentCall
	// resendUntil is how long it is worth sending again on a new stream.
	resendUntil time.Time
}

func (c call) forAll(int) call { return c }

// round collects the answers of several agents to one call.
type round struct {
	done chan struct{}

	mu      sync.Mutex
	answers []answer // nil once the caller has stopped waiting
	missing int
}

// waiter is a call without an answer yet. Without a round, the answer is discarded.
type waiter struct {
	call
	round *round
	index int
}

func (w waiter) deliver(a answer) {
	r := w.round
	if r == nil {
		return
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.answers == nil {
		return
	}
	r.answers[w.index] = a
	if r.missing--; r.missing == 0 {
		close(r.done)
	}
}

// callAll sends each link its call, and waits at most wait for the answers.
func callAll(ctx context.Context, links []*link, wait time.Duration, c func(link int) call) []answer {
	if len(links) == 0 {
		return nil
	}
	answers := make([]answer, len(links))
	for i := range answers {
		answers[i].err = errNoAnswer
	}
	r := &round{done: make(chan struct{}), answers: answers, missing: len(links)}
	for i, l := range links {
		l.send(waiter{c(i), r, i})
	}
	timer := time.NewTimer(wait)
	defer timer.Stop()
	select {
	case <-r.done:
	case <-timer.C:
	case <-ctx.Done():
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	r.answers = nil
	return answers
}

// tellAll sends the call on every link, and does not wait.
func tellAll(links []*link, c call) {
	for _, l := range links {
		l.send(waiter{call: c})
	}
}
