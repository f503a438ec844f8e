package store

import (
	"errors"
	"slices"
	"strings"
	"time"
)

// MaxTicketBytes bounds Ticket.Bytes, so that a ticket fits in one transaction.
const MaxTicketBytes = maxTxnBytes

// Ticket is a grant.
type Ticket struct {
	format
	ID       string   `json:"id"`
	Workload string   `json:"workload"`
	Org      string   `json:"org"`
	User     string   `json:"user"`
	Actor    []string `json:"actor,omitempty"`
	Label    string   `json:"label,omitempty"`
	// Bypass is true of a ticket that did not wait. It ran before it was written.
	Bypass bool   `json:"bypass,omitempty"`
	Leader string `json:"leader"`
	// LeaderInstance is the process of that leader which keeps the ticket.
	LeaderInstance string       `json:"leader_instance"`
	Nodes          []TicketNode `json:"nodes"`
	// Slots is the sum over Nodes, each of which has an equal part.
	Slots       int       `json:"slots"`
	StartedAt   time.Time `json:"started_at"`
	LeaseMillis int64     `json:"lease_ms"`
	// Attended is true if its holder confirms an end that it did not ask for.
	Attended bool `json:"attended,omitempty"`
	// Handovers counts the leaders that have adopted it.
	Handovers uint32 `json:"handovers,omitempty"`
	// Sealed is true once it has ended. It counts until its holder has stopped, but
	// no leader may renew it again.
	Sealed bool `json:"sealed,omitempty"`
}

// TicketNode is a node of a ticket.
type TicketNode struct {
	Name    string `json:"name"`
	Address string `json:"address"`
	// Instance is the agent process that was asked for the slots.
	Instance string `json:"instance"`
	// Lane is the index of the lane that they come from.
	Lane int `json:"lane,omitempty"`
}

// SlotsPerNode returns what the ticket holds on each of its nodes.
func (t *Ticket) SlotsPerNode() int { return t.Slots / max(len(t.Nodes), 1) }

// Lease returns how long the ticket runs without a renewal.
func (t *Ticket) Lease() time.Duration { return time.Duration(t.LeaseMillis) * time.Millisecond }

func (t *Ticket) check() error {
	badLane := slices.ContainsFunc(t.Nodes, func(n TicketNode) bool { return n.Lane < 0 || n.Lane > 1<<10 })
	if badLane || t.Slots < 0 || t.LeaseMillis <= 0 || t.LeaderInstance == "" {
		return errors.New("its slots, lease or leader are missing or out of range")
	}
	return nil
}

// Bytes is the most that the ticket takes in etcd, as a key or in the journal.
func (t *Ticket) Bytes() int {
	const fixed, perNode = 300, 56
	size := fixed + jsonBytes(t.ID, t.Workload, t.Org, t.User, t.Leader, t.LeaderInstance)
	size += min(jsonBytes(t.Label)+jsonBytes(t.Actor...), base64Bytes(t.Label, t.Actor)+packingGain)
	for _, n := range t.Nodes {
		size += perNode + jsonBytes(n.Name, n.Address, n.Instance)
	}
	return size
}

// jsonBytes is the most that the texts take as JSON strings in a list.
func jsonBytes(texts ...string) (size int) {
	for _, text := range texts {
		size += len(`"",`) + len(text)
		for i := range len(text) {
			switch b := text[i]; {
			case b < ' ' || b == 0x7f:
				size += len(`\u0000`) - 1
			case b > 0x7f: // The worst is a control character of two bytes, which takes six.
				size += 2
			case b == '"' || b == '\\':
				size++
			}
		}
	}
	return size
}

// packingGain is how many bytes base64 has to save before it is used. People read
// these keys, so ordinary text stays as it is.
const packingGain = 512

func base64Bytes(label string, actor []string) int {
	encoded := func(text string) int { return len(`"",`) + (len(text)+2)/3*4 }
	size := encoded(label)
	for _, level := range actor {
		size += encoded(level)
	}
	return size
}

// packedTexts stands in for a label and an actor that JSON's escapes would make up
// to six times as long. Release 1 reads such a ticket without them; no limit rests on
// either.
type packedTexts struct {
	// LabelAndActor is the label, and then the actor's levels.
	LabelAndActor [][]byte `json:"label_and_actor_base64,omitempty"`
}

// pack takes the texts and clears them, if that saves enough.
func (p *packedTexts) pack(label *string, actor *[]string) {
	if jsonBytes(*label)+jsonBytes(*actor...) <= base64Bytes(*label, *actor)+packingGain {
		return
	}
	p.LabelAndActor = [][]byte{[]byte(*label)}
	for _, level := range *actor {
		p.LabelAndActor = append(p.LabelAndActor, []byte(level))
	}
	*label = ""
	*actor = nil
}

// unpack gives the ticket the texts that pack took, if any.
func (p packedTexts) unpack(into *Ticket) {
	for i, packed := range p.LabelAndActor {
		text := strings.ToValidUTF8(string(packed), "\ufffd") // It may have been edited by hand.
		if i == 0 {
			into.Label = text
		} else {
			into.Actor = append(into.Actor, text)
		}
	}
}

// ticketRecord is the value of a ticket's own key.
type ticketRecord struct {
	Ticket
	packedTexts
}

func (t *Ticket) record() *ticketRecord {
	r := &ticketRecord{Ticket: *t}
	r.pack(&r.Label, &r.Actor)
	return r
}

func (r *ticketRecord) ticket(id string) *Ticket {
	t := r.Ticket
	t.ID = id
	r.unpack(&t)
	return &t
}
