package arbiter

import (
	"context"
	"fmt"
	"strings"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"
	"google.golang.org/protobuf/types/known/timestamppb"

	"github.com/dustin/go-humanize"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/scheduler"
	"github.com/slotd/slotd/internal/wire"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
)

// maxHolders bounds those that an explanation lists.
const maxHolders = 10

// Examine explains a waiter, or without an ID a query that has not been sent. For
// a ticket that does not wait here, the explanation is empty.
func (a *Arbiter) Examine(ctx context.Context, ask *wire.Ask) (*apiv1.Explanation, error) {
	t, err := a.active(ctx)
	if err != nil {
		return nil, err
	}
	var outlook scheduler.Outlook
	var rules *policy.Policy
	known, stall := true, ""
	t.step(func(now time.Time) {
		stall = t.core.Stall()
		if rules = t.cluster.Rules.Policy; ask.GetId() != "" {
			outlook, known = t.core.scheduler.Examine(now, ask.GetId())
		} else {
			outlook, known = t.core.preview(now, ask)
		}
	})
	switch {
	case stall != "":
		return nil, apierr.Unavailable("%s", stall)
	case !known && ask.GetId() == "":
		return nil, apierr.Unavailable("the arbiter has only just been elected: try again")
	case !known:
		return &apiv1.Explanation{}, nil
	}
	return explanationOf(outlook, rules, ask.GetOrg()), nil
}

func (c *Core) preview(now time.Time, ask *wire.Ask) (scheduler.Outlook, bool) {
	if c.Decide(now); !c.granting {
		return scheduler.Outlook{}, false
	}
	q := queryOf(ask)
	q.Order = c.lastOrder
	q.Order.Seq++
	return c.scheduler.Preview(now, q), true
}

func explanationOf(o scheduler.Outlook, rules *policy.Policy, org string) *apiv1.Explanation {
	e := &apiv1.Explanation{State: apiv1.TicketState_TICKET_STATE_QUEUED, Nodes: o.Nodes}
	switch {
	case o.Runs:
		e.State = apiv1.TicketState_TICKET_STATE_RUNNING
	case o.Refusal != nil:
		e.State, e.Error = apiv1.TicketState_TICKET_STATE_REJECTED, apierr.New(o.Refusal.Code, "%v", o.Refusal)
	default:
		e.Position, e.EstimatedWait = new(int32(o.Position)), durationpb.New(o.Estimate.Round(time.Millisecond))
	}
	if o.Kind == "" {
		return e
	}
	e.Reason, e.Remedy = &o.Reason, remedyOf(o.Hold, rules, org)
	e.Limit = &apiv1.Limit{Kind: o.Kind, Workload: o.Workload, Node: o.Node, Used: o.Used, Limit: o.Limit, Needs: o.Needs}
	for _, h := range o.Holders[:min(len(o.Holders), maxHolders)] {
		e.Holders = append(e.Holders, &apiv1.Holder{
			Workload: h.Workload, Org: h.Org, User: h.User, Queries: int32(h.Queries), Slots: int32(h.Slots), OldestTicket: h.Oldest, Since: timestamppb.New(h.Since),
		})
	}
	e.OtherHolders = int32(len(o.Holders) - len(e.Holders))
	return e
}

func remedyOf(h scheduler.Hold, rules *policy.Policy, org string) *apiv1.Remedy {
	w, exists := rules.Clone().Workload(h.Workload)
	if h.Setting == "" || !exists {
		return &apiv1.Remedy{Advice: map[string]string{
			scheduler.HeldByBudget:  "no share is large enough for it and those ahead of it: add nodes, or lower slots_per_node, max_nodes_per_query or the guaranteed shares",
			scheduler.HeldByNode:    "give the nodes more slots, add nodes, or let the workload use whichever are free with node_selection = 'any'",
			scheduler.HeldByCluster: "add or undrain nodes that serve the workload",
			scheduler.HeldByTurn:    "raise the workload's priority, or explain the query that is first in line",
		}[h.Kind]}
	}
	// It is changed where the value in force comes from.
	whose := ""
	if _, own := w.Orgs[org][h.Setting]; own {
		w.Orgs[org][h.Setting], whose = h.Enough, fmt.Sprintf(" for organization %q", org)
	} else if _, own := w.For[rules.QueryResource()][h.Setting]; own {
		w.For[rules.QueryResource()][h.Setting] = h.Enough
	} else {
		w = w.With(policy.Overrides{h.Setting: h.Enough})
	}
	remedy := &apiv1.Remedy{Setting: h.Setting, Value: h.Enough, Advice: fmt.Sprintf("raise %s of %s%s to %s", h.Setting, w.Name, whose, humanize.Ftoa(h.Enough))}
	if w.Locked {
		remedy.Advice += ", in the leaders' policy file, which locks it"
	} else {
		remedy.Sql = "CREATE OR REPLACE " + strings.TrimPrefix(w.SQL(), "CREATE ")
	}
	return remedy
}
