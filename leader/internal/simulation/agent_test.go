package simulation

import (
	"cmp"
	"slices"
	"time"

	"github.com/slotd/slotd/internal/agentcall"
	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/agents"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/reservation"
)

type agent struct {
	*process
	slots    agentcall.Slots
	released map[reservation.Attempt]bool
}

func (w *world) newAgent(name string) *agent {
	lanes := reservation.Undivided(w.nodeSlots)
	return &agent{w.newProcess(name), agentcall.Slots{Ledger: reservation.NewLedger(lanes), Lanes: lanes, TTL: time.Second}, map[reservation.Attempt]bool{}}
}

// publishNodes lists the live agents, as their leases in etcd do.
func (w *world) publishNodes() {
	w.nodes = nil
	for _, a := range w.agents {
		if !a.dead {
			w.nodes = append(w.nodes, store.Node{
				Process: store.Process{Name: a.name, Instance: a.instance, Address: a.name}, Slots: w.nodeSlots, RoleGroup: policy.RoleInteractive,
			})
		}
	}
	if t := w.seat; t != nil {
		w.after(w.upTo(200*time.Millisecond), t.process, func() { t.step(func() { t.core.SetNodes(w.nodes) }) })
	}
}

func (w *world) listed(instance string) bool {
	return slices.ContainsFunc(w.nodes, func(n store.Node) bool { return n.Instance == instance })
}

// agentAt returns the latest agent at a node's address.
func (w *world) agentAt(node *wire.Node) *agent {
	return w.agents[slices.IndexFunc(w.agents, func(a *agent) bool { return a.name == node.GetName() })]
}

func (w *world) callAgent(from *process, node *wire.Node, call agents.Call, answer func(apiv1.AgentResult)) {
	a := w.agentAt(node)
	w.send(lossyAgents, from, a.process, func() {
		calls, err := new(agentcall.Decoder).Decode(call.Encoded)
		w.must(err)
		for i := range calls {
			err = cmp.Or(err, a.apply(w, from, node, &calls[i]))
		}
		w.send(lossyAgents, a.process, from, func() { answer(agentcall.Result(err)) })
	})
}

func (a *agent) apply(w *world, from *process, meant *wire.Node, call *agentcall.Call) error {
	ticket, err := "", agentcall.ErrStopped
	if a.instance == meant.GetInstance() {
		ticket, err = a.slots.Apply(w.now, call)
		if call.Kind == agentcall.Release {
			a.released[call.Attempt] = true
		}
		w.checkAgent(a, ticket)
	}
	w.logf("%s from %s: %v: %v", a.instance, from.instance, call, err)
	return err
}
