package simulation

import (
	"context"
	"fmt"
	"slices"

	"google.golang.org/protobuf/proto"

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

// mustCount reports whether the query runs, within the guarantees' stated bounds.
func (w *world) mustCount(q *query) bool {
	if !q.runs(w.now) || q.unwitnessed {
		return false
	}
	if w.slots {
		return len(w.liveAgents(q)) > 0
	}
	return !q.renewedOutOfTouch
}

// excuseUnwitnessed applies the bound on a wiped or restored etcd: the new arbiter has
// to be a leader that has heard from an arbiter since the query was granted.
func (w *world) excuseUnwitnessed(elected *leader, found store.Grants) {
	for _, q := range w.queries {
		tallied := found.Tally != nil && found.Tally.Serial >= q.serial
		if q.runs(w.now) && !tallied && elected.book.Witness().GetSerial() < q.serial {
			w.logf("nobody can tell %s of %s", elected.instance, q.id)
			q.unwitnessed = true
		}
	}
}

func (t *term) wrote(id string) bool {
	return slices.Contains(t.written, id) || slices.Contains(t.erased, id)
}

// maxMessageBytes is what gRPC takes by default, and so what a leader of any release does.
const maxMessageBytes = 4 << 20

func (w *world) checkSize(batch proto.Message) {
	if size := proto.Size(batch); size > maxMessageBytes {
		w.violate(5, "a batch of %d bytes can never be delivered", size)
	}
}

// checkRenewal follows each renewal that succeeds.
func (w *world) checkRenewal(k *keeper) {
	if k.q.final {
		w.violate(7, "%s was cancelled, and now runs on through %s", k.q.id, k.instance)
	}
	if !w.slots && !k.inTouch() {
		k.q.renewedOutOfTouch = true
	}
}

func (w *world) checkStart(started *query) {
	w.count("queries")
	w.logf("%s of %s runs on %v until %v", started.id, started.user, started.nodes, started.doneAt.UnixMilli())
	if !slices.ContainsFunc(w.terms, func(t *term) bool { return t.wrote(started.id) }) {
		w.violate(2, "%s runs, and no arbiter has written it to etcd", started.id)
	}
	var running, ofUser []string
	for _, q := range w.queries {
		if w.mustCount(q) {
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
		if held, _ := a.slots.Lookup(started.id); w.slots && held.State != reservation.Running {
			w.violate(3, "%s runs, but not on %s", started.id, a.name)
		}
	}
}

// checkEnd knows that only faults outside the control plane can end running work.
func (w *world) checkEnd(q *query) {
	if cutShort := !q.completed && (q.told || q.until.Before(q.doneAt)); cutShort && !q.renewedOutOfTouch && !q.unwitnessed && !slices.Contains(w.enabled[lossyAgents:], true) {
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
			return w.slots && q.id == ended.Ticket && q.runs(w.now) && slices.Contains(w.liveAgents(q), a)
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
		if held, _ := w.agentAt(node).slots.Lookup(k.q.id); w.slots && held.Attempt == k.attempt && k.answers[i].Err == nil {
			w.violate(3, "%s does not run, yet keeps its slots on %s", k.q.id, node.GetName())
		}
	}
}

func (w *world) checkCommit(t *term, batch *store.Batch, err error) {
	if err != nil {
		w.count("fenced commits")
		return
	}
	if w.latest != t {
		w.violate(2, "a deposed arbiter has written to etcd")
	}
	before := t.written
	t.written = w.stored()
	w.tally = batch.Tally
	w.logf("etcd has %v and %v", t.written, batch.Tally)
	for _, q := range w.queries {
		was, is := slices.Contains(before, q.id), slices.Contains(t.written, q.id)
		// An arbiter that finds an old snapshot drops its tickets, and grants nothing instead.
		if was && !is && w.mustCount(q) && !slices.ContainsFunc(batch.Tally.Accounts, func(a store.Account) bool { return a.Unaccounted }) {
			w.violate(4, "%s has stopped counting, but still runs", q.id)
		}
		if is && q.gone {
			w.violate(7, "%s had ended, and counts again", q.id)
		}
		q.gone = q.gone || (was && !is && q.keeper != nil && w.damagedAt.IsZero())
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
		if reply.GetRevoked() != nil {
			w.count("claims denied")
		}
		if (reply.GetGrant() != nil || reply.GetCommitted()) && !t.wrote(reply.GetId()) {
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
