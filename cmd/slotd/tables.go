package main

import (
	"context"
	"errors"
	"fmt"
	"strconv"

	"github.com/spf13/cobra"
	"google.golang.org/grpc"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// tableCommands are the counterparts of ClickHouse's system tables.
func tableCommands() []*cobra.Command {
	command := func(name, short string,
		read func(apiv1.PoliciesClient, context.Context, *apiv1.ListEntitiesRequest, ...grpc.CallOption) (*apiv1.SystemTables, error),
	) *cobra.Command {
		cmd := &cobra.Command{Use: name, Short: short, Args: cobra.NoArgs}
		asJSON, req := defineJSON(cmd.Flags()), &apiv1.ListEntitiesRequest{}
		if name == "scheduler" {
			bind(cmd.Flags(), &req.Node, "node", "NAME", "", parseName, "the node whose CPU and disks to show (default the first 16)")
		}
		call(cmd, func(ctx context.Context, c *client.Client, _ []string) error {
			tables, err := read(c.Policies(), ctx, req)
			switch {
			case err != nil:
				return err
			case *asJSON:
				return printMessage(tables)
			}
			return printTables(tables)
		})
		return cmd
	}
	return []*cobra.Command{
		command("workloads", "List the workloads and their definitions", apiv1.PoliciesClient.ListWorkloads),
		command("resources", "List the resources and their definitions", apiv1.PoliciesClient.ListResources),
		command("scheduler", "Show how each workload is being scheduled", apiv1.PoliciesClient.GetScheduler),
	}
}

func printTables(tables *apiv1.SystemTables) error {
	var t table
	switch {
	case len(tables.GetWorkloads()) > 0:
		t.row("NAME", "PARENT", "LOCKED", "DEFINITION")
		for _, w := range tables.GetWorkloads() {
			t.row(w.GetName(), w.GetParent(), strconv.FormatBool(w.GetLocked()), w.GetCreateQuery())
		}
	case len(tables.GetResources()) > 0:
		t.row("NAME", "LOCKED", "DEFINITION")
		for _, r := range tables.GetResources() {
			t.row(r.GetName(), strconv.FormatBool(r.GetLocked()), r.GetCreateQuery())
		}
	case len(tables.GetScheduler()) > 0:
		t.row("PATH", "PRIORITY", "WEIGHT", "RUNNING", "QUEUED", "GRANTED", "SLOTS", "GUARANTEED", "RATE")
		for _, s := range tables.GetScheduler() {
			rate := ""
			if s.GetMaxQueriesPerSecond() > 0 {
				rate = fmt.Sprintf("%v/s, %.1f in hand", s.GetMaxQueriesPerSecond(), s.GetTokens())
			}
			t.row(s.GetPath(), number(s.GetPriority()), fmt.Sprint(s.GetWeight()), outOf(s.GetRunning(), s.GetMaxConcurrentQueries()),
				outOf(s.GetQueued(), s.GetMaxWaitingQueries()), number(s.GetGranted()), outOf(s.GetSlotsUsed(), s.GetSlotLimit()),
				number(s.GetGuaranteedSlots()), rate)
		}
	default:
		t.row("None.")
	}
	warn(tables.GetWarnings())
	return errors.Join(t.print(), printResourceUse(tables.GetNodeResources()))
}

func printResourceUse(uses []*apiv1.ResourceUse) error {
	if len(uses) == 0 {
		return nil
	}
	var t table
	t.row()
	t.row("NODE", "RESOURCE", "PATH", "PRIORITY", "WEIGHT", "IN FLIGHT", "QUEUED", "USED", "RATE")
	for _, u := range uses {
		used, rate := number(u.GetUsed())+"s", number(u.GetMaxPerSecond())+" cores"
		if u.GetUnit() == "bytes" {
			used, rate = size(int64(u.GetUsed())), size(int64(u.GetMaxPerSecond()))+"/s"
		}
		if u.GetMaxPerSecond() == 0 {
			rate = ""
		}
		t.row(u.GetNode(), u.GetResource(), u.GetPath(), number(u.GetPriority()), fmt.Sprint(u.GetWeight()),
			outOf(u.GetInFlight(), u.GetMaxInFlight()), number(u.GetQueued()), used, rate)
	}
	return t.print()
}
