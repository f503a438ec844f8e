package service

import (
	"context"
	"slices"
	"sync"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/leader/internal/listing"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// ListTickets merges a page from every leader with the arbiter's page of
// tickets whose leader is gone. Whoever does not answer is named in a warning.
func (r *Router) ListTickets(ctx context.Context, req *apiv1.ListTicketsRequest) (*apiv1.ListTicketsResponse, error) {
	filter, err := listing.NewFilter(req)
	if err != nil {
		return nil, err
	}
	leaders := r.leaders()
	pages, errs := make([]*apiv1.ListTicketsResponse, len(leaders)+1), make([]error, len(leaders)+1)
	var asking sync.WaitGroup
	for i, l := range leaders {
		asking.Go(func() { pages[i], errs[i] = list.on(ctx, r, l, arbiterWait, req) })
	}
	pages[len(leaders)], errs[len(leaders)] = r.orphans(ctx, req)
	asking.Wait()

	var merged []listing.Entry
	seen := map[string]bool{}
	for _, page := range pages {
		for _, t := range page.GetTickets() {
			// A leader that only the arbiter has lost answers for itself, and first.
			if !seen[t.GetId()] {
				seen[t.GetId()], merged = true, append(merged, filter.EntryOf(t))
			}
		}
	}
	reply := filter.Page(merged, slices.ContainsFunc(pages, func(p *apiv1.ListTicketsResponse) bool { return p.GetNextPageToken() != "" }))
	for i, page := range pages[:len(leaders)] {
		// Only a release without that order has a next page and no count of what remains.
		if reply.Remaining += page.GetRemaining(); req.GetLastEndedFirst() && page.GetNextPageToken() != "" && page.GetRemaining() == 0 {
			reply.Warnings = append(reply.Warnings, "tickets may be missing: leader "+leaders[i].Name+" is of a release that cannot list the latest first")
		}
	}
	reply.Remaining += pages[len(leaders)].GetRemaining()
	r.explain(ctx, reply.GetTickets()...)
	if unknown := r.view.Now().Router.CheckName(req.GetWorkload()); req.GetWorkload() != "" && len(merged) == 0 && unknown != nil {
		reply.Warnings = append(reply.Warnings, unknown.Error())
	}
	for _, err := range errs {
		if err != nil {
			reply.Warnings = append(reply.Warnings, "tickets may be missing: "+apierr.From(err).GetMessage())
		}
	}
	return reply, nil
}
