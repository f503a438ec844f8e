package main

import (
	"context"
	"errors"
	"fmt"
	"strings"

	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

func statusCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "status", Short: "Show the cluster's workloads, nodes and leaders", Args: cobra.NoArgs}
	asJSON := defineJSON(cmd.Flags())
	connect(cmd, func(ctx context.Context, c *client.Client, _ []string) error {
		s, err := getStatus(ctx, c)
		if err != nil {
			return err
		}
		if *asJSON {
			return printMessage(s)
		}
		fmt.Printf("Cluster %s: %d of %d slots in use", text.Printable(s.GetCluster()), s.GetSlotsUsed(), s.GetSlotsTotal())
		if s.GetPolicyVersion() > 0 {
			fmt.Printf("; policy version %d", s.GetPolicyVersion())
		}
		if s.GetClassification() != nil {
			fmt.Printf("; a scan of over %s is long", size(s.GetClassification().GetLongAboveBytes()))
		}
		fmt.Println(".")
		for _, t := range []table{workloadTable(s), nodeTable(s), leaderTable(s)} {
			fmt.Println()
			err = errors.Join(err, t.print())
		}
		warn(s.GetWarnings())
		return err
	})
	return cmd
}

func getStatus(ctx context.Context, c *client.Client) (*apiv1.Status, error) {
	ctx, cancel := oneCall(ctx)
	defer cancel()
	return c.API().GetStatus(ctx, &apiv1.GetStatusRequest{})
}

// outOf writes a count with its limit, if it has one.
func outOf[T int32 | int64](used, limit T) string {
	if limit == 0 {
		return number(used)
	}
	return number(used) + "/" + number(limit)
}

func workloadTable(s *apiv1.Status) (t table) {
	t.row("WORKLOAD", "RUNNING", "QUEUED", "SLOTS")
	var addChildren func(parent, indent string)
	addChildren = func(parent, indent string) {
		for _, w := range s.GetWorkloads() {
			if w.GetParent() == parent && w.GetName() != "" {
				t.row(indent+w.GetName(), outOf(w.GetRunning(), w.GetConcurrencyLimit()), number(w.GetQueued()), outOf(w.GetSlotsUsed(), w.GetSlotLimit()))
				addChildren(w.GetName(), indent+"  ")
			}
		}
	}
	addChildren("", "")
	return t
}

func nodeTable(s *apiv1.Status) (t table) {
	t.row("NODE", "SLOTS", "CORES", "MEMORY", "LANES", "ROLE", "ADDRESS", "STATE")
	for _, n := range s.GetNodes() {
		state := n.GetState()
		if len(n.GetTooSmallFor()) > 0 {
			state += ", too small for " + strings.Join(n.GetTooSmallFor(), ", ")
		}
		if n.GetOverdraft() > 0 {
			state += ", overdraft of " + number(n.GetOverdraft())
		}
		var lanes []string
		for _, lane := range n.GetLanes() {
			lanes = append(lanes, strings.Join(lane.GetWorkloads(), ">")+":"+outOf(lane.GetSlotsUsed(), lane.GetSlotsTotal()))
		}
		if len(lanes) == 1 && strings.HasPrefix(lanes[0], "*") {
			lanes = nil
		}
		t.row(n.GetName(), outOf(n.GetSlotsUsed(), n.GetSlotsTotal()), number(n.GetCpuCores()), size(n.GetMemoryBytes()),
			strings.Join(lanes, " "), n.GetRoleGroup(), n.GetAddress(), state)
	}
	return t
}

func leaderTable(s *apiv1.Status) (t table) {
	t.row("LEADER", "HTTP", "GRPC", "STATE")
	for _, l := range s.GetLeaders() {
		state := "cut off from the arbiter"
		if l.GetName() == s.GetArbiter() {
			state = "arbiter"
		} else if l.GetConnected() {
			state = "connected"
		}
		t.row(l.GetName(), l.GetHttpAddress(), l.GetAddress(), state)
	}
	return t
}
