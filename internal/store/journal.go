package store

import (
	"errors"
	"fmt"
	"slices"
	"time"
)

// MaxEntryBytes bounds the sum of Ticket.Bytes and EndBytes over one entry.
const MaxEntryBytes = maxTxnBytes

// Entry is a step of the journal, which holds many grants under one key. The
// journal's tickets are those of replaying all its entries in the order of their
// names: in each, first Ended and then Granted.
type Entry struct {
	Name    string
	Ended   []string
	Granted []*Ticket
}

// EntryName sorts after that of any earlier entry.
func EntryName(term int64, seq uint64) string { return fmt.Sprintf("%012d-%012d", term, seq) }

// EndBytes is the most that a ticket's end can add to an entry.
func EndBytes(id string) int { return jsonBytes(id) }

// entryRecord names each node, and what tickets have in common, only once. That
// makes a ticket a quarter of the size of its own key.
type entryRecord struct {
	format
	Ended   []string      `json:"ended,omitempty"`
	Nodes   []TicketNode  `json:"nodes,omitempty"`
	Kinds   []ticketKind  `json:"kinds,omitempty"`
	Granted []briefTicket `json:"granted,omitempty"`
}

type ticketKind struct {
	Workload       string `json:"workload"`
	Leader         string `json:"leader"`
	LeaderInstance string `json:"leader_instance"`
	Slots          int    `json:"slots"`
	StartedMillis  int64  `json:"started_ms"`
	LeaseMillis    int64  `json:"lease_ms"`
	Bypass         bool   `json:"bypass,omitempty"`
	Attended       bool   `json:"attended,omitempty"`
	Handovers      uint32 `json:"handovers,omitempty"`
	Sealed         bool   `json:"sealed,omitempty"`
}

type briefTicket struct {
	ID    string   `json:"id"`
	Org   string   `json:"org,omitempty"`
	User  string   `json:"user,omitempty"`
	Actor []string `json:"actor,omitempty"`
	Label string   `json:"label,omitempty"`
	// Kind and Nodes are indexes into the entry's.
	Kind  int   `json:"kind"`
	Nodes []int `json:"nodes,omitempty"`
	packedTexts
}

// numbering gives each distinct value its index in list.
type numbering[T comparable] struct {
	list  []T
	index map[T]int
}

func (n *numbering[T]) of(value T) int {
	at, known := n.index[value]
	if !known {
		at, n.list = len(n.list), append(n.list, value)
		n.index[value] = at
	}
	return at
}

func (e Entry) record() *entryRecord {
	nodes, kinds := numbering[TicketNode]{index: map[TicketNode]int{}}, numbering[ticketKind]{index: map[ticketKind]int{}}
	granted, seats := make([]briefTicket, len(e.Granted)), make([]int, 0, 4*len(e.Granted))
	for i, t := range e.Granted {
		first := len(seats)
		for _, n := range t.Nodes {
			seats = append(seats, nodes.of(n))
		}
		kind := ticketKind{t.Workload, t.Leader, t.LeaderInstance, t.Slots, t.StartedAt.UnixMilli(), t.LeaseMillis, t.Bypass, t.Attended, t.Handovers, t.Sealed}
		brief := &granted[i]
		*brief = briefTicket{ID: t.ID, Org: t.Org, User: t.User, Actor: t.Actor, Label: t.Label, Kind: kinds.of(kind), Nodes: seats[first:]}
		brief.pack(&brief.Label, &brief.Actor)
	}
	return &entryRecord{Ended: e.Ended, Nodes: nodes.list, Kinds: kinds.list, Granted: granted}
}

func (e *entryRecord) ticket(brief briefTicket) *Ticket {
	kind := e.Kinds[brief.Kind]
	t := &Ticket{
		format: e.format, ID: brief.ID, Org: brief.Org, User: brief.User, Actor: brief.Actor, Label: brief.Label,
		Workload: kind.Workload, Leader: kind.Leader, LeaderInstance: kind.LeaderInstance, Slots: kind.Slots,
		StartedAt: time.UnixMilli(kind.StartedMillis).UTC(), LeaseMillis: kind.LeaseMillis,
		Bypass: kind.Bypass, Attended: kind.Attended, Handovers: kind.Handovers, Sealed: kind.Sealed, Nodes: make([]TicketNode, len(brief.Nodes)),
	}
	brief.unpack(t)
	for i, at := range brief.Nodes {
		t.Nodes[i] = e.Nodes[at]
	}
	return t
}

func (e *entryRecord) check() error {
	for _, brief := range e.Granted {
		if brief.Kind < 0 || brief.Kind >= len(e.Kinds) || slices.ContainsFunc(brief.Nodes, func(at int) bool { return at < 0 || at >= len(e.Nodes) }) {
			return errors.New("a ticket refers to a kind or a node that it does not list")
		}
		if err := e.ticket(brief).check(); err != nil {
			return err
		}
	}
	return nil
}

func (e *entryRecord) replay(tickets map[string]*Ticket) {
	for _, id := range e.Ended {
		delete(tickets, id)
	}
	for _, brief := range e.Granted {
		tickets[brief.ID] = e.ticket(brief)
	}
}
