package scheduler

import (
	"math"
	"time"
)

// Wait describes a waiter.
type Wait struct {
	// Position is its place among the waiters that it competes with, from 1.
	Position int
	Hold
	// Estimate assumes that those ahead of it start as fast as recent queries
	// have ended. It is 0 when there is nothing to go by.
	Estimate time.Duration
}

// Explain describes the query if it is waiting. It changes no decision.
func (s *Scheduler) Explain(now time.Time, id string) (Wait, bool) {
	t := s.tickets[id]
	if t == nil || t.line == nil {
		return Wait{}, false
	}
	l, leaf := t.line, t.line.leaf
	holder, limit := l.heldBy(now)
	wait := Wait{Position: leaf.queue.position(t)}
	// Up to the limit that they share, waiters of higher priority are ahead too,
	// and those of equal priority by their weight.
	for w := leaf; w != holder && w.parent != nil; w = w.parent {
		own := wait.Position
		for _, sibling := range w.parent.children {
			if sibling.Priority < w.Priority {
				wait.Position += sibling.queued
			} else if sibling.Priority == w.Priority && sibling != w && holder != nil && sibling.queued > 0 {
				wait.Position += sibling.turnsBefore(t, w.vtime+float64(own-1)/w.Weight)
			}
		}
	}
	wait.Hold = t.hold(holder, limit, wait.Position)
	wait.Estimate = wait.pace * time.Duration(wait.turns)
	return wait, true
}

// turnsBefore returns how many of w's waiters go before t, whose turn comes at
// the given virtual time.
func (w *workload) turnsBefore(t *ticket, at float64) int {
	turns := (at - w.vtime) * w.Weight
	whole := math.Round(turns)
	if math.Abs(turns-whole) > 1e-6 {
		whole = math.Ceil(turns)
	} else if w.queue != nil && w.queue.oldest().Before(t) {
		whole++ // A tie goes to the older.
	}
	return int(min(max(whole, 0), float64(w.queued)))
}

// Outlook is all that there is to say of one query.
type Outlook struct {
	// Refusal is set if a query that has not been sent would be refused. Otherwise it
	// waits, unless Runs.
	Refusal *RefusalError
	Runs    bool
	Wait
	// Nodes are those that it would get now.
	Nodes   []string
	Holders []Holder
}

// Examine is Explain with the query's nodes, and who holds what it waits for. Unlike a
// decision, it takes time in proportion to the number of queries.
func (s *Scheduler) Examine(now time.Time, id string) (Outlook, bool) {
	wait, waits := s.Explain(now, id)
	if !waits {
		return Outlook{}, false
	}
	return Outlook{Wait: wait, Nodes: s.tickets[id].line.nodeNames(), Holders: s.holders(wait.Hold)}, true
}

func (l *line) nodeNames() (names []string) {
	seats, _ := l.seats()
	for _, seat := range seats {
		names = append(names, seat.Node)
	}
	return names
}

// Preview says what would become of a new query. It puts it in its line, asks what Next
// asks, and takes it out again. Call it only while Next has no decision.
func (s *Scheduler) Preview(now time.Time, q Query) Outlook {
	arrivals, wakeAt := s.arrivals, s.wakeAt
	if leaf := s.leaf(q.Workload); leaf != nil {
		defer leaf.queue.actors.remember(q)()
	}
	if refusal := s.Enqueue(q); refusal != nil {
		return Outlook{Refusal: refusal}
	}
	l := s.tickets[q.ID].line
	defer func() {
		s.drop(q.ID)
		s.arrivals, s.wakeAt = arrivals, wakeAt
	}()
	// At a full quota, asking whose turn it is could suspend its organization.
	if l.waiters.Len() == 1 && l.fullQuota() == nil && s.turn(now) == l {
		if nodes, fits := s.fitsInTurn(now, l); fits {
			return Outlook{Runs: true, Nodes: nodes}
		}
	}
	outlook, _ := s.Examine(now, q.ID)
	outlook.Refusal = l.queueRefusal()
	return outlook
}

// fitsInTurn reports whether a line fits beside the claims that it would provoke, and where.
func (s *Scheduler) fitsInTurn(now time.Time, l *line) (nodes []string, fits bool) {
	seats, fits := l.seats()
	if !fits {
		return nil, false
	}
	passed := s.overtaken(now, l, seats)
	if passed == nil {
		return l.nodeNames(), true
	}
	defer s.unstake(s.stake(passed))
	if holder, _ := l.heldBy(now); holder != nil || l.fullQuota() != nil {
		return nil, false
	}
	return s.fitsInTurn(now, l)
}
