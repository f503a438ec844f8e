package main

import (
	"cmp"
	"context"
	"log/slog"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/querier"
	"github.com/slotd/slotd/reservation"
)

func bindSizing(flags *pflag.FlagSet, s *querier.Sizing) {
	bind(flags, &s.CPUCores, "cpu", "CORES", "", setting.Cores, "the node's cores, such as 16, 0.5 or 500m (default from the cgroup)")
	bind(flags, &s.MemoryBytes, "memory", "SIZE", "", parseMemory, "the node's memory, such as 64GiB (default from the cgroup)")
	bind(flags, &s.Slots, "slots", "N", "", setting.Int(1, setting.MaxSlots), "the node's slots (default from its CPU and memory)")
	bindWorkloops(flags, s)
	bind(flags, &s.RootFS, "rootfs", "DIR", "", parseDirectory, "read proc and sys below this directory")
}

func bindWorkloops(flags *pflag.FlagSet, s *querier.Sizing) {
	bind(flags, &s.Workloops, "workloops", "SPEC", "", func(typed string) (string, error) {
		_, _, err := reservation.ParseLanes(setting.Clean(typed))
		return setting.Clean(typed), err
	}, `lanes, such as "fast_lane:1 manual>*:4", instead of --slots (default `+setting.Workloops+")")
}

// checkSizing tells a wrong setting from a cgroup that cannot be read.
func checkSizing(s querier.Sizing) error {
	s.CPUCores, s.MemoryBytes = 1e-9, 1
	_, err := s.Measure()
	return usage(cmp.Or(setting.CheckPresets(os.Environ()), err))
}

func capacityCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "capacity", Short: "Show what an agent would offer here, and why", Args: cobra.NoArgs}
	var sizing querier.Sizing
	bindSizing(cmd.Flags(), &sizing)
	asJSON := defineJSON(cmd.Flags())
	cmd.RunE = action(func(context.Context, []string) error {
		setting.WarnOfMisspelt(slog.Default())
		if err := checkSizing(sizing); err != nil {
			return err
		}
		c, err := sizing.Measure()
		if err != nil {
			return err
		}
		warn(c.Warnings)
		if *asJSON {
			return printJSON(c)
		}
		var t table
		t.row("cpu", number(c.CPUCores)+" cores", c.CPUSource)
		t.row("memory", size(c.MemoryBytes), c.MemorySource)
		t.row("slots", number(c.Slots), c.SlotsSource)
		for _, lane := range c.Lanes {
			t.row("lane", number(lane.Slots), strings.Join(lane.Workloads, ">"))
		}
		if c.SlotsMemoryBytes > c.MemoryBytes {
			t.row("memory of slots", size(c.SlotsMemoryBytes), "more than the node has")
		}
		return t.print()
	})
	return cmd
}

// bindNodeSize is for commands that make up their nodes.
func bindNodeSize(flags *pflag.FlagSet, s *querier.Sizing) {
	bind(flags, &s.CPUCores, "node-cpu", "CORES", "16", setting.Cores, "the cores that each agent offers")
	bind(flags, &s.MemoryBytes, "node-memory", "SIZE", "64GiB", parseMemory, "the memory that each agent offers")
	bindWorkloops(flags, s)
}
