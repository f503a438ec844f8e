package querier

import (
	"math"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

const gib = 1 << 30

func TestSlots(t *testing.T) {
	for name, c := range map[string]struct {
		Sizing
		slots   int
		warning string
	}{
		"16 cores and 64 GiB":     {Sizing: Sizing{CPUCores: 16, MemoryBytes: 64 * gib}, slots: 16},
		"bound by memory":         {Sizing: Sizing{CPUCores: 16, MemoryBytes: 9 * gib}, slots: 4},
		"fractional cores":        {Sizing: Sizing{CPUCores: 0.3, MemoryBytes: 64 * gib, SlotCores: 0.1}, slots: 3},
		"overcommit is exact":     {Sizing: Sizing{CPUCores: 100, MemoryBytes: 1000 * gib, Overcommit: 1.15}, slots: 115},
		"overcommit after floors": {Sizing: Sizing{CPUCores: 2.9, MemoryBytes: 64 * gib, Overcommit: 2}, slots: 4},
		"override":                {Sizing: Sizing{CPUCores: 0.5, MemoryBytes: gib, Slots: 7, Overcommit: 2}, slots: 7},
		"too little CPU":          {Sizing: Sizing{CPUCores: 0.5, MemoryBytes: 64 * gib}, warning: "lower O2_WORK_GROUP_SLOT_PER_NODE_CPU"},
		"too little memory":       {Sizing: Sizing{CPUCores: 4, MemoryBytes: gib}, warning: "lower O2_WORK_GROUP_SLOT_PER_NODE_MEM"},
	} {
		got, err := c.Measure()
		warnings := strings.Join(got.Warnings, "")
		if err != nil || got.Slots != c.slots || !strings.Contains(warnings, c.warning) || c.warning == "" && warnings != "" {
			t.Errorf("%s: got %+v, %v", name, got, err)
		}
	}
}

func TestSizingFromTheEnvironmentAndARoot(t *testing.T) {
	root := t.TempDir()
	for name, content := range map[string]string{
		"proc/self/cgroup": "0::/", "proc/self/mountinfo": "1 0 0:1 / /cg rw - cgroup2 none rw",
		"cg/cpu.max": "250000 100000", "cg/memory.max": "4294967296",
	} {
		testkit.OK(t, os.MkdirAll(filepath.Dir(filepath.Join(root, name)), 0o700))
		testkit.OK(t, os.WriteFile(filepath.Join(root, name), []byte(content), 0o600))
	}
	t.Setenv("O2_WORK_GROUP_SLOT_PER_NODE_CPU", "0.5")
	t.Setenv("O2_WORK_GROUP_SLOT_PER_NODE_MEM", "512")
	t.Setenv("O2_WORK_GROUP_NODE_FACTOR", "1.5")
	got, err := Sizing{RootFS: root}.Measure()
	if err != nil || got.Slots != 7 || got.CPUSource != root+"/cg/cpu.max" || got.MemorySource != root+"/cg/memory.max" {
		t.Errorf("got %+v, %v", got, err)
	}
}

func TestWrongSizing(t *testing.T) {
	for want, s := range map[string]Sizing{
		"CPUCores is NaN": {CPUCores: math.NaN()}, "Overcommit is +Inf": {Overcommit: math.Inf(1)}, "SlotMemoryMiB is 256": {SlotMemoryMiB: 256},
		"not a directory": {RootFS: "/no/such/root"}, "use larger slots": {CPUCores: 1e6, MemoryBytes: 1 << 60, Overcommit: 2},
	} {
		if _, err := s.Measure(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
