package simulation

import (
	"slices"
	"strings"
	"time"

	"github.com/slotd/slotd/leader/internal/uplink"
)

// fault is a kind of failure. Each seed has only some, since a storm of all at
// once lets too few queries run to find anything.
type fault int

const (
	// These leave running work alone, by guarantee 6.
	lossyEtcd fault = iota
	lossySessions
	cutFromArbiter
	depose
	// churn deposes every arbiter within two seconds, even after the storm.
	churn
	deleteKeys
	// rewind wipes etcd, or restores it from a snapshot.
	rewind
	// bulk has a leader's waiters take more bytes than one message may have.
	bulk
	// These can cost a query its slots.
	lossyAgents
	cutFromAgent
	split
	crashLeader
	pauseLeader
	crashAgent
	pauseAgent
	refuse
	// cancel has an operator cancel a query, half the time on a leader that then crashes.
	cancel
	faultKinds
)

func (f fault) String() string {
	return [...]string{
		"lossy etcd", "lossy sessions", "cut from arbiter", "depose", "churn", "delete keys", "rewind", "bulk", "lossy agents", "cut from agent",
		"split", "crash leader", "pause leader", "crash agent", "pause agent", "refuse", "cancel",
	}[f]
}

const (
	hop      = time.Millisecond
	maxFault = 6 * time.Second
)

// link is one direction between two processes, by name.
type link struct{ from, to string }

func (w *world) upTo(d time.Duration) time.Duration { return time.Duration(w.random.Int64N(int64(d))) }

// send delivers a message, unless the link is cut or its kind is lossy.
func (w *world) send(kind fault, from, to *process, deliver func()) {
	switch roll := w.random.IntN(100); {
	case w.now.Before(w.cutUntil[link{from.name, to.name}]):
	case !w.enabled[kind] || !w.now.Before(w.healAt) || roll >= 9:
		w.after(hop, to, deliver)
	case roll < 3:
		w.count("dropped")
	case roll < 6 && kind != lossyEtcd: // etcd's client never repeats a transaction.
		w.count("repeated")
		w.after(hop, to, deliver)
		w.after(w.upTo(maxFault), to, deliver)
	default:
		w.count("delayed")
		w.after(w.upTo(maxFault>>w.random.IntN(8)), to, deliver)
	}
}

// strike makes one fault happen.
func (w *world) strike() {
	kind, lasts := fault(w.random.IntN(int(faultKinds))), w.upTo(maxFault)
	leaderAt, agentAt := w.random.IntN(len(w.leaders)), w.random.IntN(len(w.agents))
	l, a := w.leaders[leaderAt], w.agents[agentAt]
	if !w.enabled[kind] || l.dead || a.dead {
		return
	}
	w.logf("fault: %v, %s or %s, for %v", kind, l.name, a.name, lasts)
	cut := func(other *process) {
		ways := []link{{l.name, other.name}, {other.name, l.name}, {l.name, other.name}}
		for _, way := range ways[w.random.IntN(2):][:1+w.random.IntN(2)] {
			w.cutUntil[way] = w.now.Add(lasts)
		}
	}
	switch kind {
	case cutFromArbiter:
		for _, other := range w.leaders {
			if other != l {
				cut(other.process)
			}
		}
	case cutFromAgent:
		for _, a := range w.agents[agentAt:] {
			cut(a.process)
		}
	case split: // One leader reaches only the agents, and the others only each other.
		for _, other := range w.leaders {
			for _, a := range w.agents {
				if other != l {
					w.cutUntil[link{l.name, other.name}], w.cutUntil[link{other.name, a.name}] = w.now.Add(2*lasts), w.now.Add(2*lasts)
				}
			}
		}
	case depose:
		w.vacate(w.seat)
	case deleteKeys:
		w.damage(func() {
			w.memory.Erase("/slotd/simulation/" + []string{"t", "tickets/", "journal/"}[w.random.IntN(3)])
		})
		w.after(w.upTo(time.Second), nil, func() { w.vacate(w.seat) })
	case rewind:
		w.rewindIn(lasts)
	case bulk:
		w.queueBulk(l, lasts)
	case cancel:
		w.cancelOne(lasts)
	case crashLeader:
		w.crash(l, lasts)
	case pauseLeader:
		l.pausedUntil = w.now.Add(lasts)
	case crashAgent:
		a.dead = true
		w.after(lasts/2, nil, w.publishNodes)
		w.after(lasts, nil, func() { w.agents[agentAt] = w.newAgent(a.name); w.publishNodes() })
	case pauseAgent:
		a.pausedUntil = w.now.Add(lasts)
	case refuse: // As when it is drained, and the arbiter does not know yet.
		a.slots.Draining = true
		w.after(lasts/4, nil, func() { a.slots.Draining = false })
	default:
	}
}

func (w *world) crash(l *leader, lasts time.Duration) {
	if l.dead {
		return
	}
	l.dead = true
	l.diedAt = w.now
	w.after(lasts, nil, func() { w.leaders[slices.Index(w.leaders, l)] = w.newLeader(l.name) })
}

// damage changes etcd behind the arbiter's back.
func (w *world) damage(change func()) {
	if w.latest == nil {
		return
	}
	change()
	for _, t := range w.terms {
		t.erased = append(t.erased, t.written...)
		t.written = w.stored()
	}
	for _, q := range w.queries {
		q.gone = false // An end that only etcd knew of is forgotten.
		q.final = false
	}
	w.damagedAt = w.now
}

func (w *world) rewindIn(d time.Duration) {
	restore := w.memory.Snapshot()
	if w.random.IntN(3) == 0 {
		restore = func() { w.memory.Erase("/") }
	}
	w.after(d, nil, func() {
		w.logf("etcd goes back in time")
		w.vacate(w.seat)
		w.damage(restore)
	})
}

var bulkyLabel = strings.Repeat("x", maxMessageBytes/7)

// queueBulk queues background work, which no node serves.
func (w *world) queueBulk(l *leader, lasts time.Duration) {
	for i := 0; w.slots && i < 8; i++ {
		seat := &uplink.Seat{ID: w.newProcess("bulk").instance, Workload: "background", Label: bulkyLabel, Lease: time.Second}
		w.after(0, l.process, func() { l.book.Ask(w.now, seat) })
		w.after(lasts, l.process, func() { l.book.Leave(w.now, seat) })
	}
}

func (w *world) cancelOne(lasts time.Duration) {
	running := slices.DeleteFunc(slices.Clone(w.queries), func(q *query) bool { return !q.runs(w.now) })
	if len(running) == 0 {
		return
	}
	k := running[w.random.IntN(len(running))].keeper
	w.after(0, k.process, k.cancel)
	if w.random.IntN(2) == 0 {
		w.after(w.upTo(50*time.Millisecond), nil, func() { w.crash(k.leader, lasts) })
	}
}
