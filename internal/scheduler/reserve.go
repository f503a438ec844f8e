package scheduler

// reserve is the lanes that workloads with a guarantee may use. The unused part
// of all guarantees is kept free in them. Other lanes are of no use for that, so
// work there is never held for it.
type reserve struct{ capacity, used int }

// overlap is how a leaf's lanes lie to the reserve.
type overlap int

const (
	outside overlap = iota
	inside
	partly
)

// markReserve finds the reserve, before any seat is charged to the nodes.
func (s *Scheduler) markReserve() {
	s.reserve = reserve{}
	for _, leaf := range s.leaves {
		guaranteed := false
		for w := leaf; w.parent != nil; w = w.parent {
			guaranteed = guaranteed || w.guarantee > 0
		}
		for _, at := range leaf.usable {
			for _, lane := range at.lanes {
				if guaranteed && !at.reserved[lane] {
					at.reserved[lane], s.reserve.capacity = true, s.reserve.capacity+at.Lanes[lane].Slots
				}
			}
		}
	}
	for _, leaf := range s.leaves {
		var in, out bool
		for _, at := range leaf.usable {
			for _, lane := range at.lanes {
				in, out = in || at.reserved[lane], out || !at.reserved[lane]
			}
		}
		if leaf.reserve, leaf.overlap = &s.reserve, outside; in && out {
			leaf.overlap = partly
		} else if in {
			leaf.overlap = inside
		}
	}
}

// fromReserve returns the slots that granting the line now would take there.
func (l *line) fromReserve() (slots int) {
	switch l.leaf.overlap {
	case inside:
		return l.demand
	case partly:
		seats, fits := l.seats()
		for _, seat := range seats {
			if fits && l.leaf.sites[seat.Node].reserved[seat.Lane] {
				slots += l.leaf.SlotsPerNode
			}
		}
	}
	return slots
}

// beyondGuarantees returns the part of the line's demand that no guarantee covers,
// and the root.
func (l *line) beyondGuarantees() (extra int, root *workload) {
	for extra, root = l.demand, l.leaf; root.parent != nil; root = root.parent {
		extra = root.extra(root.inner, extra)
	}
	return extra, root
}

func (l *line) guaranteed() bool {
	if l.leaf.overlap == outside || l.demand == 0 {
		return false
	}
	extra, _ := l.beyondGuarantees()
	return extra == 0
}

// heldForGuarantees reports whether the line would take slots that are kept free.
func (l *line) heldForGuarantees() bool {
	if l.leaf.overlap == outside {
		return false
	}
	extra, root := l.beyondGuarantees()
	taken := min(extra, l.fromReserve())
	return taken > 0 && l.leaf.reserve.used+root.inner-root.slotsUsed+taken > l.leaf.reserve.capacity
}
