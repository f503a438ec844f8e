// Package listing filters, orders and pages tickets, in the same way on every
// leader, so that their pages can be merged.
package listing

import (
	"cmp"
	"math"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const defaultPageSize, maxPageSize = 500, 2000

// maxPageBytes keeps a page, with its warnings, within the 4 MiB that a gRPC client
// takes unless it is told otherwise.
const maxPageBytes = 3584 << 10

// Key is a ticket's place in a list.
type Key struct {
	rank int64
	id   string
}

// Key returns that of a ticket. ended is the zero time for one that has not.
func (f Filter) Key(id string, created, ended time.Time) Key {
	if !f.req.GetLastEndedFirst() {
		return Key{created.UnixNano(), id}
	}
	if ended.IsZero() {
		return Key{math.MaxInt64, id}
	}
	return Key{math.MaxInt64 - ended.UnixNano(), id}
}

// KeyOf returns the key of a described ticket.
func (f Filter) KeyOf(t *apiv1.Ticket) Key {
	return f.Key(t.GetId(), t.GetCreatedAt().AsTime(), t.GetEndedAt().AsTime()) // An absent time is 1970, whose rank is the last too.
}

func (k Key) compare(other Key) int {
	return cmp.Or(cmp.Compare(k.rank, other.rank), cmp.Compare(k.id, other.id))
}

// token is the page token of what comes after k.
func (k Key) token() string { return strconv.FormatInt(k.rank, 10) + "." + k.id }

func parseToken(token string) (_ Key, valid bool) {
	nanos, id, _ := strings.Cut(token, ".")
	rank, err := strconv.ParseInt(nanos, 10, 64)
	return Key{rank, id}, err == nil && id != ""
}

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
		var valid bool
		f.after, valid = parseToken(token)
		if !valid {
			return f, apierr.Invalid("page_token %q is not one: pass the next_page_token of the page before", text.Clip(token))
		}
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
