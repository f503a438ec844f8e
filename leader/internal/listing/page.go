package listing

import (
	"maps"
	"math"
	"slices"

	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/feature"
	"github.com/slotd/slotd/internal/store"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// Entry is a ticket that a filter wants. Only those on the page are described.
type Entry struct {
	Key      Key
	Describe func() *apiv1.Ticket
}

// EntryOf returns the entry of a ticket that is described already.
func (f Filter) EntryOf(t *apiv1.Ticket) Entry {
	return Entry{f.KeyOf(t), func() *apiv1.Ticket { return t }}
}

// Part returns one source's first entries, for any of the leaders to merge.
func (f Filter) Part(entries []Entry, leaders []store.Leader) *apiv1.ListTicketsResponse {
	if slices.ContainsFunc(leaders, func(l store.Leader) bool { return !l.Understands.Has(feature.ShortPages) }) {
		return f.page(entries, nil, math.MaxInt)
	}
	return f.page(entries, nil, maxPageBytes)
}

// Merge returns the first tickets of the parts, of which some may be nil.
//
// A part that is cut short says nothing of what comes after its last ticket, so the
// page ends there at the latest. If two parts have a ticket, the earlier one answers
// for it, unless that has only lost what another leader adopted.
func (f Filter) Merge(parts []*apiv1.ListTicketsResponse) *apiv1.ListTicketsResponse {
	byID := map[string]Entry{}
	var horizon *Key
	var unsent int32
	for _, part := range parts {
		for _, t := range part.GetTickets() {
			if earlier, twice := byID[t.GetId()]; !twice || earlier.Describe().GetState() == apiv1.TicketState_TICKET_STATE_LOST {
				byID[t.GetId()] = f.EntryOf(t)
			}
		}
		unsent += part.GetRemaining()
		if last, cut := f.lastKey(part); cut && (horizon == nil || last.compare(*horizon) < 0) {
			horizon = &last
		}
	}
	page := f.page(slices.Collect(maps.Values(byID)), horizon, maxPageBytes)
	page.Remaining += unsent
	return page
}

func (f Filter) lastKey(part *apiv1.ListTicketsResponse) (_ Key, cut bool) {
	if f.IsUnordered(part) {
		return Key{}, false
	}
	return parseToken(part.GetNextPageToken())
}

// IsUnordered reports whether a part comes from a release that cannot list the latest
// first. Only such a one has a next page and no count of what remains.
func (f Filter) IsUnordered(part *apiv1.ListTicketsResponse) bool {
	return f.req.GetLastEndedFirst() && part.GetNextPageToken() != "" && part.GetRemaining() == 0
}

// page returns the first entries, but none after the horizon, if there is one.
func (f Filter) page(entries []Entry, horizon *Key, maxBytes int) *apiv1.ListTicketsResponse {
	slices.SortFunc(entries, func(a, b Entry) int { return a.Key.compare(b.Key) })
	page, bytes, next := &apiv1.ListTicketsResponse{}, 0, horizon
	for i, e := range entries {
		if horizon != nil && e.Key.compare(*horizon) > 0 {
			break
		}
		if i == f.size {
			next = &entries[i-1].Key
			break
		}
		t := e.Describe()
		bytes += mostBytes(t)
		if i > 0 && bytes > maxBytes {
			next = &entries[i-1].Key
			break
		}
		page.Tickets = append(page.Tickets, t)
	}
	page.Remaining = int32(len(entries) - len(page.Tickets))
	if next != nil {
		page.NextPageToken = new(next.token())
	}
	return page
}

// mostBytes leaves room for the arbiter's reason, which is added to a queued ticket
// later. That names a workload and a node, and quotes the organization and the user.
func mostBytes(t *apiv1.Ticket) int {
	const framing, reason, quoted = 4, 768, len(`\x00`)
	size := framing + proto.Size(t)
	if t.GetState() == apiv1.TicketState_TICKET_STATE_QUEUED {
		size += reason + quoted*(len(t.GetOrg())+len(t.GetUser()))
	}
	return size
}
