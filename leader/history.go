package leader

import (
	"context"
	"encoding/binary"
	"math"
	"time"

	"github.com/slotd/slotd/internal/wire"
	"github.com/slotd/slotd/leader/internal/agents"
)

// An ended ticket stays readable for historyAge, while it is among the last maxHistory
// and the last maxHistoryBytes.
const (
	historyAge      = 5 * time.Minute
	maxHistory      = 20_000
	maxHistoryBytes = 64 << 20
)

// history is a leader's ended tickets.
type history struct {
	// byID has each ticket's number. That of entries[0] is forgotten.
	byID      map[string]uint64
	entries   []retired // oldest first
	forgotten uint64
	bytes     int
}

// retired is an ended ticket. Most simply completed, and are packed into one string:
// whole, they made a heap so large that it cost a fifth of a busy leader's CPU.
type retired struct {
	// packed begins with the ID, of idBytes.
	packed   string
	idBytes  int
	bytes    int
	at       time.Duration // since the table began
	settings map[string]string
	whole    *Ticket
}

func (r retired) id() string { return r.packed[:r.idBytes] }

func (h *history) add(r retired) {
	h.bytes += r.bytes
	h.byID[r.id()], h.entries = h.forgotten+uint64(len(h.entries)), append(h.entries, r)
}

func (h *history) find(id string) (retired, bool) {
	if number, found := h.byID[id]; found {
		return h.entries[number-h.forgotten], true
	}
	return retired{}, false
}

func (h *history) all() []retired {
	found := make([]retired, 0, len(h.byID))
	for _, number := range h.byID {
		found = append(found, h.entries[number-h.forgotten])
	}
	return found
}

// expire calls forget with each whole ticket that it drops.
func (h *history) expire(now time.Duration, forget func(*Ticket)) {
	for ; len(h.entries) > maxHistory || h.bytes > maxHistoryBytes || (len(h.entries) > 0 && now-h.entries[0].at > historyAge); h.forgotten++ {
		oldest := h.entries[0]
		h.bytes -= oldest.bytes
		if h.entries[0], h.entries = (retired{}), h.entries[1:]; h.byID[oldest.id()] == h.forgotten {
			delete(h.byID, oldest.id())
		}
		if oldest.whole != nil {
			forget(oldest.whole)
		}
	}
}

// retired needs t.mu.
func (t *Ticket) retired() retired {
	if t.ending != (ending{state: completed}) || t.request.GetIdempotencyKey() != "" || t.progress != nil {
		return retired{packed: t.ID(), idBytes: len(t.ID()), bytes: t.endedBytesLocked(), whole: t}
	}
	var scratch [512]byte
	p := packer(append(scratch[:0], t.ID()...))
	p = p.numbers(int64(t.seat.Lease), t.created.UnixNano(), t.started.UnixNano(), t.ended.UnixNano(), int64(len(t.seat.Actor)), int64(len(t.nodes)))
	p = p.texts(t.seat.Workload, t.seat.Org, t.seat.User, t.seat.Label).texts(t.seat.Actor...)
	for _, at := range t.nodes {
		p = p.texts(at.Node.GetName(), at.Node.GetAddress()).numbers(int64(at.Slots), at.MemoryBytes, int64(math.Float64bits(at.CPUCores)))
	}
	return retired{packed: string(p), idBytes: len(t.ID()), bytes: len(p), settings: t.settings}
}

// ticket returns one that answers as the original would.
func (r retired) ticket(l *Leader) *Ticket {
	if r.whole != nil {
		return r.whole
	}
	u := unpacker(r.packed[r.idBytes:])
	t := &Ticket{leader: l, state: completed, ending: ending{state: completed}, settled: true, settings: r.settings}
	t.ctx, t.cancel = context.WithCancelCause(context.Background())
	t.cancel(nil)
	t.seat.ID, t.seat.Lease = r.id(), time.Duration(u.number())
	t.created, t.started, t.ended = time.Unix(0, u.number()), time.Unix(0, u.number()), time.Unix(0, u.number())
	t.seat.Actor, t.nodes = make([]string, u.number()), make(agents.Placement, u.number())
	t.seat.Workload, t.seat.Org, t.seat.User, t.seat.Label = u.text(), u.text(), u.text(), u.text()
	for i := range t.seat.Actor {
		t.seat.Actor[i] = u.text()
	}
	for i := range t.nodes {
		t.nodes[i] = agents.Place{
			Node: &wire.Node{Name: u.text(), Address: u.text()}, Slots: int32(u.number()), MemoryBytes: u.number(), CPUCores: math.Float64frombits(uint64(u.number())),
		}
	}
	return t
}

type packer []byte

func (p packer) numbers(numbers ...int64) packer {
	for _, n := range numbers {
		p = binary.AppendVarint(p, n)
	}
	return p
}

func (p packer) texts(texts ...string) packer {
	for _, text := range texts {
		p = append(p.numbers(int64(len(text))), text...)
	}
	return p
}

type unpacker []byte

func (u *unpacker) number() int64 {
	n, size := binary.Varint(*u)
	*u = (*u)[size:]
	return n
}

func (u *unpacker) text() (text string) {
	size := u.number()
	text, *u = string((*u)[:size]), (*u)[size:]
	return text
}
