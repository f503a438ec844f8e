package main

import (
	"cmp"
	"context"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/setting"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

const allStates = "queued,running,completed,failed,cancelled,rejected,lost"

func parseStates(typed string) ([]apiv1.TicketState, error) {
	req := &apiv1.ListTicketsRequest{}
	err := apijson.UnmarshalQuery(map[string][]string{"state": {strings.ReplaceAll(setting.Clean(typed), " ", "")}}, req)
	return req.GetState(), err
}

func ticketsCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "tickets [ID]", Short: "List running and queued tickets, and why they wait", Args: cobra.MaximumNArgs(1)}
	req, flags := &apiv1.ListTicketsRequest{}, cmd.Flags()
	bind(flags, &req.State, "state", "STATE,…", "", parseStates,
		"any of "+strings.ReplaceAll(allStates, ",", ", ")+" (default the first two, or with --user all)")
	bind(flags, &req.Workload, "workload", "NAME", "", setting.String, "only this workload's")
	bind(flags, &req.Org, "org", "NAME", "", setting.String, "only this organization's")
	bind(flags, &req.User, "user", "NAME", "", setting.String, "only this user's")
	all, asJSON := defineSwitch(flags, "all", "include those that ended in the last 5 minutes"), defineJSON(flags)
	connect(cmd, func(ctx context.Context, c *client.Client, ids []string) error {
		if *all {
			req.State, _ = parseStates(allStates)
		}
		list, err := findTickets(ctx, c, req, ids)
		if err != nil {
			return err
		}
		if warn(list.GetWarnings()); *asJSON {
			return printMessage(list)
		}
		if len(list.GetTickets()) == 0 {
			fmt.Println("No tickets.")
			return nil
		}
		var t table
		t.row("ID", "STATE", "WORKLOAD", "ORG", "USER", "AGE", "WHERE OR WHY")
		for _, ticket := range list.GetTickets() {
			age := time.Since(ticket.GetCreatedAt().AsTime()).Round(time.Second)
			t.row(ticket.GetId(), apijson.Word(ticket.GetState()), ticket.GetWorkload(), ticket.GetOrg(), ticket.GetUser(), age.String(), detail(ticket))
		}
		return t.print()
	})
	return cmd
}

// findTickets returns the one ticket in ids, or else all pages of the list.
func findTickets(ctx context.Context, c *client.Client, req *apiv1.ListTicketsRequest, ids []string) (*apiv1.ListTicketsResponse, error) {
	whole := &apiv1.ListTicketsResponse{}
	if len(ids) > 0 {
		ctx, cancel := oneCall(ctx)
		defer cancel()
		ticket, err := c.API().GetTicket(ctx, &apiv1.GetTicketRequest{Id: ids[0]})
		whole.Tickets = append(whole.Tickets, ticket)
		return whole, err
	}
	for {
		call, cancel := oneCall(ctx)
		page, err := c.API().ListTickets(call, req)
		if cancel(); err != nil {
			return nil, err
		}
		whole.Tickets = append(whole.Tickets, page.GetTickets()...)
		whole.Warnings = slices.Compact(slices.Sorted(slices.Values(append(whole.Warnings, page.GetWarnings()...))))
		if req.PageToken = page.GetNextPageToken(); req.GetPageToken() == "" {
			return whole, nil
		}
	}
}

// detail says where a ticket runs, why it waits, or how it ended.
func detail(t *apiv1.Ticket) string {
	if t.GetState() == apiv1.TicketState_TICKET_STATE_QUEUED {
		place := fmt.Sprintf("#%d", t.GetPosition())
		if wait := t.GetEstimatedWait().AsDuration().Round(time.Second); wait > 0 {
			place += fmt.Sprintf(", about %v", wait)
		}
		return place + ": " + t.GetReason()
	}
	var names []string
	for _, n := range t.GetNodes() {
		names = append(names, n.GetName())
	}
	names = []string{someOf(names)}
	if t.ResultCount != nil {
		names = []string{count(int(t.GetResultCount()), "result"), t.GetResultUrl()}
	} else if done := t.GetProgress().GetFraction(); done > 0 {
		names = append(names, fmt.Sprintf("(%.0f%%)", 100*done))
	}
	return cmp.Or(t.GetError().GetMessage(), t.GetMessage(), strings.Join(names, " "))
}

// someOf lists the first few.
func someOf(names []string) string {
	const most = 5
	if len(names) > most {
		return fmt.Sprintf("%s and %d more", strings.Join(names[:most], " "), len(names)-most)
	}
	return strings.Join(names, " ")
}
