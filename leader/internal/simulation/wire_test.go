package simulation

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/agents"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

var errSilent = errors.New("no answer")

// caller is the agents.Wire of one task.
type caller struct {
	*leader
	*task
	attempt *apiv1.Attempt
	// answers are those to its latest call.
	answers []agents.Answer
}

func (c *caller) Now() time.Time { return c.w.now }

func (c *caller) NewAttempt(ticket string) *apiv1.Attempt {
	c.attempts++
	c.attempt = &apiv1.Attempt{Ticket: ticket, Issuer: c.instance, Seq: c.attempts}
	return c.attempt
}

func (c *caller) Call(_ context.Context, nodes []*wire.Node, wait time.Duration, call func(int) agents.Call) []agents.Answer {
	answers := slices.Repeat([]agents.Answer{{Err: errSilent}}, len(nodes))
	for i, node := range nodes {
		c.w.callAgent(c.process, node, call(i), func(result apiv1.AgentResult) {
			if answers[i].Err != nil {
				answers[i] = agents.Answer{Result: result}
				c.wakeIn(0)
			}
		})
	}
	c.await(wait, func() bool { return !slices.ContainsFunc(answers, func(a agents.Answer) bool { return a.Err != nil }) })
	c.answers = slices.Clone(answers)
	return c.answers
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
