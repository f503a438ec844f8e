package simulation

import "time"

// fault is a kind of failure. Each seed has only some, since a storm of all at
// once lets too few queries run to find anything.
type fault int

const (
	// These leave running work alone, by guarantee 6.
	lossyEtcd fault = iota
	lossySessions
	cutFromArbiter
	depose
	// These can cost a query its slots.
	lossyAgents
	cutFromAgent
	split
	crashLeader
	pauseLeader
	crashAgent
	pauseAgent
	refuse
	faultKinds
)

func (f fault) String() string {
	return [...]string{
		"lossy etcd", "lossy sessions", "cut from arbiter", "depose", "lossy agents", "cut from agent",
		"split", "crash leader", "pause leader", "crash agent", "pause agent", "refuse",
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
	case crashLeader:
		l.dead = true
		w.after(lasts, nil, func() { w.leaders[leaderAt] = w.newLeader(l.name) })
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
