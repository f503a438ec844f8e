package simulation

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/agents"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/reservation"
)

var errSilent = errors.New("no answer")

// caller is the agents.Wire of one task.
type caller struct {
	*leader
	*task
	attempt reservation.Attempt
	// answers are those to its latest call.
	answers []agents.Answer
}

func (c *caller) Now() time.Time { return c.w.now }

func (c *caller) NewAttempt(ticket string) reservation.Attempt {
	c.attempts++
	c.attempt = reservation.Attempt{Ticket: ticket, Issuer: c.instance, Seq: c.attempts}
	return c.attempt
}

type round struct {
	*caller
	got []agents.Answer
}

func (c *caller) Call(nodes []*wire.Node, call func(int) agents.Call) agents.Round {
	r := round{c, slices.Repeat([]agents.Answer{{Err: errSilent}}, len(nodes))}
	for i, node := range nodes {
		c.w.callAgent(c.process, node, call(i), func(result apiv1.AgentResult) {
			if r.got[i].Err != nil {
				r.got[i] = agents.Answer{Result: result}
				c.wakeIn(0)
			}
		})
	}
	return r
}

func (r round) Wait(_ context.Context, d time.Duration) []agents.Answer {
	r.await(d, func() bool { return !slices.ContainsFunc(r.got, func(a agents.Answer) bool { return a.Err != nil }) })
	r.answers = slices.Clone(r.got)
	return r.answers
}

func (c *caller) Tell(nodes []*wire.Node, call agents.Call) {
	for _, node := range nodes {
		c.w.callAgent(c.process, node, call, func(apiv1.AgentResult) {})
	}
}

// Track does nothing: agents' notices only hasten what renewals find out.
func (*caller) Track(*agents.Hold, []*wire.Node, bool) {}

func (c *caller) Sleep(_ context.Context, d time.Duration) bool {
	c.sleep(d)
	return true
}
