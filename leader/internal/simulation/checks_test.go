package simulation

import (
	"context"
	"fmt"
	"slices"

	"github.com/slotd/slotd/internal/store"
	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/reservation"
)

func (w *world) violate(guarantee int, format string, args ...any) {
	w.must(fmt.Errorf("guarantee %d is broken: %s", guarantee, fmt.Sprintf(format, args...)))
}

func (w *world) must(err error) {
	if w.violation == nil {
		w.violation = err
	}
}

// liveAgents returns the query's agents that have not crashed.
func (w *world) liveAgents(q *query) (live []*agent) {
	for _, node := range q.nodes {
		if a := w.agentAt(node); !a.dead && a.instance == node.GetInstance() {
			live = append(live, a)
		}
	}
	return live
}

func (w *world) checkStart(started *query) {
	w.count("queries")
	w.logf("%s of %s runs on %v until %v", started.id, started.user, started.nodes, started.doneAt.UnixMilli())
	if !slices.ContainsFunc(w.terms, func(t *term) bool { return slices.Contains(t.written, started.id) }) {
		w.violate(2, "%s runs, and no arbiter has written it to etcd", started.id)
	}
	var running, ofUser []string
	for _, q := range w.queries {
		if q.runs(w.now) && len(w.liveAgents(q)) > 0 {
			if running = append(running, q.id); q.user == started.user {
				ofUser = append(ofUser, q.id)
			}
		}
	}
	if len(running) > maxRunning || len(ofUser) > maxPerUser {
		w.violate(2, "%v run at once, and %v for one user", running, ofUser)
	} else if len(running) == maxRunning {
		w.count("starts at the limit")
	}
	for _, a := range w.liveAgents(started) {
		if held, _ := a.slots.Lookup(started.id); held.State != reservation.Running {
			w.violate(3, "%s runs, but not on %s", started.id, a.name)
		}
	}
}

// checkEnd knows that only faults outside the control plane can end running work.
func (w *world) checkEnd(q *query) {
	if cutShort := !q.completed && (q.told || q.until.Before(q.doneAt)); cutShort && !slices.Contains(w.enabled[lossyAgents:], true) {
		w.violate(6, "%s was lost, though only etcd and the arbiter failed", q.id)
	}
}

// checkAgent follows each call to an agent.
func (w *world) checkAgent(a *agent, ticket string) {
	if held, ok := a.slots.Lookup(ticket); ok && a.released[held.Attempt] {
		w.violate(7, "%s has revived %v", a.name, held.Attempt)
	}
	used := 0
	for held := range a.slots.All() {
		used += held.Slots
	}
	if used > w.nodeSlots {
		w.violate(1, "%s holds %d of %d slots", a.name, used, w.nodeSlots)
	}
	for _, ended := range a.slots.Settle(w.now) {
		if slices.ContainsFunc(w.queries, func(q *query) bool {
			return q.id == ended.Ticket && q.runs(w.now) && slices.Contains(w.liveAgents(q), a)
		}) {
			w.violate(4, "%s has freed the slots of %s, which still runs", a.name, ended.Ticket)
		}
	}
}

// checkRollback follows a failed attempt. Only a node that is out of reach may
// still hold it, until its TTL.
func (w *world) checkRollback(k *keeper, nodes []*wire.Node) {
	w.count("rollbacks")
	for i, node := range nodes {
		if held, _ := w.agentAt(node).slots.Lookup(k.q.id); held.Attempt == k.attempt && k.answers[i].Err == nil {
			w.violate(3, "%s does not run, yet keeps its slots on %s", k.q.id, node.GetName())
		}
	}
}

func (w *world) checkCommit(t *term, err error) {
	if err != nil {
		w.count("fenced commits")
		return
	}
	if w.latest != t {
		w.violate(2, "a deposed arbiter has written to etcd")
	}
	before := t.written
	t.written = w.stored()
	w.logf("etcd has %v", t.written)
	for _, q := range w.queries {
		if slices.Contains(before, q.id) && !slices.Contains(t.written, q.id) && q.runs(w.now) && len(w.liveAgents(q)) > 0 {
			w.violate(4, "%s has stopped counting, but still runs", q.id)
		}
	}
}

// stored returns the tickets that a new arbiter would find.
func (w *world) stored() []string {
	grants, err := w.latest.elected.Grants(context.Background())
	w.must(err)
	return idsOf(grants)
}

func idsOf(grants store.Grants) (ids []string) {
	for _, ticket := range slices.Concat(grants.Keyed, grants.Journaled) {
		ids = append(ids, ticket.ID)
	}
	return ids
}

func (w *world) checkReplies(t *term, replies []*wire.Reply) {
	for _, reply := range replies {
		if (reply.GetGrant() != nil || reply.GetCommitted()) && !slices.Contains(t.written, reply.GetId()) {
			w.violate(2, "the grant of %s is sent before it is in etcd", reply.GetId())
		}
	}
}

// held names something that is still held, or returns "".
func (w *world) held() string {
	for _, l := range w.leaders {
		if len(l.keepers) > 0 {
			return l.name + " has tickets"
		}
	}
	for _, a := range w.agents {
		if w.checkAgent(a, ""); a.slots.Used() > 0 {
			return a.name + " holds slots"
		}
	}
	grants, err := w.latest.elected.Grants(context.Background())
	if w.must(err); len(grants.Keyed)+len(grants.Entries) > 0 {
		return fmt.Sprint("etcd has ", idsOf(grants), grants.Entries)
	}
	return ""
}
