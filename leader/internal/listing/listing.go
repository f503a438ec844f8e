// Package listing filters, orders and pages tickets, in the same way on every
// leader, so that their pages can be merged.
package listing

import (
	"cmp"
	"slices"
	"strconv"
	"strings"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const defaultPageSize, maxPageSize = 500, 2000

// Key is a ticket's place in a list: oldest first.
type Key struct {
	CreatedNanos int64
	ID           string
}

// KeyOf returns the key of a described ticket.
func KeyOf(t *apiv1.Ticket) Key { return Key{t.GetCreatedAt().AsTime().UnixNano(), t.GetId()} }

func (k Key) compare(other Key) int {
	return cmp.Or(cmp.Compare(k.CreatedNanos, other.CreatedNanos), cmp.Compare(k.ID, other.ID))
}

// Token returns the page token of what comes after k.
func (k Key) Token() string { return strconv.FormatInt(k.CreatedNanos, 10) + "." + k.ID }

// Filter is a checked request for one page.
type Filter struct {
	req   *apiv1.ListTicketsRequest
	after Key
	size  int
}

// NewFilter checks the request.
func NewFilter(req *apiv1.ListTicketsRequest) (Filter, error) {
	f := Filter{req: req, size: cmp.Or(int(req.GetPageSize()), defaultPageSize)}
	if f.size < 1 || f.size > maxPageSize {
		return f, apierr.Invalid("page_size is %d: use 1 to %d", f.size, maxPageSize)
	}
	if token := req.GetPageToken(); token != "" {
		nanos, id, _ := strings.Cut(token, ".")
		created, err := strconv.ParseInt(nanos, 10, 64)
		if err != nil || id == "" {
			return f, apierr.Invalid("page_token %q is not one: pass the next_page_token of the page before", text.Clip(token))
		}
		f.after = Key{created, id}
	}
	return f, nil
}

// WantsEnded reports whether ended tickets are asked for: by their state, or as
// part of one user's recent ones.
func (f Filter) WantsEnded() bool {
	return slices.ContainsFunc(f.req.GetState(), apiv1.TicketState.Ended) || len(f.req.GetState()) == 0 && f.req.GetUser() != ""
}

// Wants reports whether a ticket belongs on this page or a later one.
func (f Filter) Wants(key Key, state apiv1.TicketState, workload, org, user string) bool {
	matches := func(want, got string) bool { return want == "" || want == got }
	stateMatches := !state.Ended() || f.WantsEnded()
	if len(f.req.GetState()) > 0 {
		stateMatches = slices.Contains(f.req.GetState(), state)
	}
	return stateMatches && key.compare(f.after) > 0 &&
		matches(f.req.GetWorkload(), workload) && matches(f.req.GetOrg(), org) && matches(f.req.GetUser(), user)
}

// Page sorts items and cuts them to one page. more tells whether any were cut.
func Page[T any](f Filter, items []T, key func(T) Key) (page []T, more bool) {
	slices.SortFunc(items, func(a, b T) int { return key(a).compare(key(b)) })
	return items[:min(len(items), f.size)], len(items) > f.size
}

// Response returns the reply for a page.
func Response(page []*apiv1.Ticket, more bool) *apiv1.ListTicketsResponse {
	reply := &apiv1.ListTicketsResponse{Tickets: page}
	if more && len(page) > 0 {
		reply.NextPageToken = new(KeyOf(page[len(page)-1]).Token())
	}
	return reply
}
