package main

import (
	"context"
	"log/slog"
	"os"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/querier"
)

func bindSizing(flags *pflag.FlagSet, s *querier.Sizing) {
	bind(flags, &s.CPUCores, "cpu", "CORES", "", setting.Cores, "the node's cores, such as 16, 0.5 or 500m (default from the cgroup)")
	bind(flags, &s.MemoryBytes, "memory", "SIZE", "", parseMemory, "the node's memory, such as 64GiB (default from the cgroup)")
	bind(flags, &s.Slots, "slots", "N", "", setting.Int(1, setting.MaxSlots), "the node's slots (default from its CPU and memory)")
	bind(flags, &s.RootFS, "rootfs", "DIR", "", parseDirectory, "read proc and sys below this directory")
}

// lane is a part of a node's slots, and the workloads that it serves.
type lane struct {
	Workloads []string `json:"workloads"`
	Slots     int      `json:"slots"`
}

func capacityCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "capacity", Short: "Show what an agent would offer here, and why", Args: cobra.NoArgs}
	var sizing querier.Sizing
	bindSizing(cmd.Flags(), &sizing)
	asJSON := defineJSON(cmd.Flags())
	cmd.RunE = action(func(context.Context, []string) error {
		setting.WarnOfMisspelt(slog.Default())
		if err := setting.CheckWorkGroup(os.Environ()); err != nil {
			return usage(err)
		}
		c, err := sizing.Measure()
		if err != nil {
			return err
		}
		warn(c.Warnings)
		if *asJSON {
			return printJSON(struct {
				querier.Capacity
				Lanes []lane `json:"lanes"`
			}{c, []lane{{[]string{"*"}, c.Slots}}})
		}
		var t table
		t.row("cpu", number(c.CPUCores)+" cores", c.CPUSource)
		t.row("memory", size(c.MemoryBytes), c.MemorySource)
		t.row("slots", number(c.Slots), c.SlotsSource)
		return t.print()
	})
	return cmd
}
