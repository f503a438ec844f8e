package scheduler

import (
	"cmp"
	"slices"
	"time"

	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/reservation"
)

// Node is an online querier.
type Node struct {
	Name      string
	Slots     int
	RoleGroup policy.RoleGroup
	// Lanes is empty if the node names none.
	Lanes []reservation.Lane
}

// node is the scheduler's account of a Node.
type node struct {
	Node
	online bool
	// used is by lane, and total is their sum.
	used  []int
	total int
	// reserved tells for each lane whether it is in the reserve.
	reserved []bool
	// claims are those that need the node, earliest first.
	claims []stake
	gates  gates
}

// site is a node as one leaf sees it.
type site struct {
	*node
	// lanes could each hold one of the leaf's queries. The best is first.
	lanes []int
}

// SetNodes replaces the online nodes. Budgets follow, and waiters get their
// nodes anew. Queries running on a node that left count until they are removed.
func (s *Scheduler) SetNodes(online []Node) {
	s.online = slices.SortedFunc(slices.Values(online), func(a, b Node) int { return cmp.Compare(a.Name, b.Name) })
	claimants := s.claimants()
	defer s.reclaim(claimants)
	for _, id := range claimants {
		s.unclaim(s.tickets[id].line)
	}
	previous, nodes := s.nodes, make([]*node, len(online))
	s.nodes, s.anyNode = make(map[string]*node, len(online)), nil
	for i, n := range s.online {
		if len(n.Lanes) == 0 {
			n.Lanes = reservation.Undivided(n.Slots)
		}
		nodes[i] = &node{Node: n, online: true, used: make([]int, len(n.Lanes)), reserved: make([]bool, len(n.Lanes))}
		s.nodes[n.Name] = nodes[i]
	}
	s.place(nodes)
	s.markReserve()
	for name, n := range previous {
		for lane, used := range n.used {
			if used > 0 {
				s.chargeSeat(Seat{name, lane}, used)
			}
		}
	}
	for _, leaf := range s.leaves {
		for _, l := range leaf.queue.lines {
			if l.need = leaf.needOf(l.org); len(l.spots) == 0 || l.waitsForNodes() {
				l.parkAt(leaf.queue.unparked)
			}
		}
	}
}

// chargeSeat takes any lane, since an agent may have come back with others.
func (s *Scheduler) chargeSeat(seat Seat, slots int) {
	n := s.nodes[seat.Node]
	if n == nil {
		n = &node{}
		s.nodes[seat.Node] = n
	}
	for len(n.used) <= seat.Lane {
		n.used = append(n.used, 0)
	}
	if seat.Lane < len(n.reserved) && n.reserved[seat.Lane] {
		s.reserve.used += slots
	}
	if n.used[seat.Lane], n.total = n.used[seat.Lane]+slots, n.total+slots; slots < 0 {
		n.wake()
	}
	if n.total == 0 && !n.online {
		delete(s.nodes, seat.Node)
	}
}

func (n *node) wake() {
	n.gates.wake()
	for _, stake := range n.claims {
		stake.claim.gate.wake()
	}
}

// room returns the first lane that has room for the line, or else the roomiest,
// and the slots in it that the line could have.
func (at *site) room(l *line) (lane, room int) {
	for i, candidate := range at.lanes {
		free := at.Lanes[candidate].Slots - at.used[candidate]
		if free > 0 && len(at.claims) > 0 {
			free -= at.keptFrom(l, candidate)
		}
		if free >= l.leaf.SlotsPerNode {
			return candidate, free
		} else if i == 0 || free > room {
			lane, room = candidate, free
		}
	}
	return lane, room
}

func (at *site) fits(l *line) bool {
	_, room := at.room(l)
	return room >= l.leaf.SlotsPerNode
}

// admits also lets through a line that could claim slots which are too few for it.
func (n *node) admits(l *line) bool {
	_, room := l.leaf.sites[n.Name].room(l)
	return room >= l.leaf.SlotsPerNode || room > 0 && n.canBeClaimedBy(l.leaf)
}

// anyNode is the cause of lines that can take any of their leaf's nodes.
type anyNode struct{}

func (anyNode) admits(l *line) bool {
	fitting := 0
	for _, at := range l.sites() {
		_, room := at.room(l)
		if room >= l.leaf.SlotsPerNode {
			fitting++
		}
		if fitting == l.fanOut || room > 0 && len(l.leaf.queue.claims) == 0 {
			return true
		}
	}
	return false
}

// waitsForNodes reports whether the line is parked for want of room on nodes.
func (l *line) waitsForNodes() bool {
	if len(l.spots) == 0 {
		return false
	}
	cause := l.spots[0].gate.cause
	_, forQuota := cause.(*quota)
	return cause != nil && !forQuota
}

// seats returns where the line's head would run, and whether it fits there now.
// If it does not, they are the seats that are nearest to fitting.
func (l *line) seats() (seats []Seat, fits bool) {
	sites := l.sites()
	if len(sites) > l.fanOut {
		sites = l.roomiest(sites)
	}
	seats, fits = make([]Seat, len(sites)), true
	for i, at := range sites {
		if seats[i].Node = at.Name; l.demand > 0 {
			var room int
			seats[i].Lane, room = at.room(l)
			fits = fits && room >= l.leaf.SlotsPerNode
		}
	}
	return seats, fits
}

// roomiest picks the nodes of a query that can have any: of those with room,
// the ones with a lane that names it, and then the least used.
func (l *line) roomiest(sites []*site) []*site {
	type scored struct {
		*site
		score float64
	}
	best := make([]scored, 0, l.fanOut+1)
	for _, at := range sites {
		lane, room := at.room(l)
		score := float64(room) / float64(at.Lanes[lane].Slots)
		if room < l.leaf.SlotsPerNode {
			score = float64(room - l.leaf.SlotsPerNode)
		} else if names := at.Lanes[lane].Workloads; names[at.Lanes[lane].Rank(l.leaf.lineage)] != reservation.AnyWorkload {
			score++
		}
		i := len(best)
		for i > 0 && score > best[i-1].score {
			i--
		}
		if i < l.fanOut {
			best = slices.Insert(best, i, scored{at, score})
			best = best[:min(len(best), l.fanOut)]
		}
	}
	picked := make([]*site, len(best))
	for i, b := range best {
		picked[i] = b.site
	}
	return picked
}

// block parks a line that does not fit, or claims its nodes if its turn has come.
func (s *Scheduler) block(now time.Time, l *line) {
	leaf, sites := l.leaf, l.sites()
	if l.claim != nil {
		l.parkAt(l.claim.gate)
		return
	}
	offered := (l.waitsForNodes() || l.missedTurn) && slices.ContainsFunc(sites, func(at *site) bool { return at.canBeClaimedBy(leaf) })
	if offered && s.inTurn(now, l) {
		s.claim(l)
		return
	}
	var full gates
	if leaf.NodeSelection == policy.SelectAny && len(sites) == len(leaf.usable) {
		full, sites = gates{s.anyNode.of(leaf, anyNode{})}, nil
	}
	for _, at := range sites {
		// A line that needs all its nodes waits for one; any other, for each.
		if !at.fits(l) && (len(full) == 0 || len(sites) > l.fanOut) {
			full = append(full, at.gates.of(leaf, at.node))
		}
	}
	l.parkAt(full...)
	for i := 0; offered && i < len(full); i++ {
		leaf.queue.ready.Remove(full[i]) // It is asked again at the next release there.
	}
}

// wants reports whether the line could use a seat.
func (l *line) wants(seat Seat) bool {
	at, usable := l.leaf.sites[seat.Node]
	return usable && l.demand > 0 && slices.Contains(at.lanes, seat.Lane) &&
		slices.ContainsFunc(l.sites(), func(own *site) bool { return own.node == at.node })
}

// preferredOver returns a line that could take one of the seats, and whose
// workload comes earlier in that lane's list.
func (s *Scheduler) preferredOver(now time.Time, l *line, seats []Seat) (preferred *line) {
	for _, seat := range seats {
		lane := s.nodes[seat.Node].Lanes[seat.Lane]
		if l.demand == 0 || len(lane.Workloads) == 1 {
			continue
		}
		best := lane.Rank(l.leaf.lineage)
		for _, leaf := range s.leaves {
			rank := lane.Rank(leaf.lineage)
			if leaf.queued == 0 || rank < 0 || rank > best || rank == best && preferred == nil {
				continue
			}
			other := s.first(leaf)
			if other == nil || !other.wants(seat) || rank == best && !other.goesBefore(preferred) {
				continue
			}
			if holder, _ := other.heldBy(now); holder == nil {
				preferred, best = other, rank
			}
		}
		if preferred != nil {
			break
		}
	}
	return preferred
}
