package service

import (
	"context"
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

	reply := filter.Merge(pages) // A leader that only the arbiter has lost answers for itself, and first.
	for i, page := range pages[:len(leaders)] {
		if filter.IsUnordered(page) {
			reply.Warnings = append(reply.Warnings, "tickets may be missing: leader "+leaders[i].Name+" is of a release that cannot list the latest first")
		}
	}
	r.explain(ctx, reply.GetTickets()...)
	if unknown := r.view.Now().Router.CheckName(req.GetWorkload()); req.GetWorkload() != "" && len(reply.GetTickets()) == 0 && unknown != nil {
		reply.Warnings = append(reply.Warnings, unknown.Error())
	}
	for _, err := range errs {
		if err != nil {
			reply.Warnings = append(reply.Warnings, "tickets may be missing: "+apierr.From(err).GetMessage())
		}
	}
	return reply, nil
}
