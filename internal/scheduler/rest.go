package scheduler

import "time"

// When a cause clears, most of its lines may be blocked by another. On full nodes
// they would all move to that one's gate, and back at the next release there, so
// every release would cost the length of the queue. Instead a gate rests after
// maxMisses such moves, until its cause clears again or restTime has passed.
//
// A line behind so many that do not fit can thus start late, or be passed. Claims
// are not affected, so nothing starves.
const (
	maxMisses = 16
	restTime  = 10 * time.Millisecond
)

func (g *gate) tired() bool {
	_, isClaim := g.cause.(*claim)
	return g.misses >= maxMisses && g.cause != nil && !isClaim
}

// rests is the gates that are open but tired.
type rests struct {
	gates gates
	until time.Time
}

func (r *rests) add(g *gate) {
	if !g.resting {
		g.resting, r.gates = true, append(r.gates, g)
	}
}

func (r *rests) endIfDue(now time.Time) {
	if r.until.IsZero() || now.Before(r.until) {
		return
	}
	for _, g := range r.gates {
		g.resting = false
	}
	r.gates.wake()
	*r = rests{}
}

// end returns when the gates have rested, or the zero time if none is resting.
func (r *rests) end(now time.Time) time.Time {
	if len(r.gates) > 0 && r.until.IsZero() {
		r.until = now.Add(restTime)
	}
	return r.until
}
