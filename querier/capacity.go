package querier

import (
	"cmp"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"runtime"

	"github.com/slotd/slotd/internal/exact"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/querier/internal/cgroup"
	"github.com/slotd/slotd/reservation"
)

// Sizing says how a node's slots are counted. The zero value measures the
// process's cgroup and takes the size of a slot from the environment.
type Sizing struct {
	// CPUCores, MemoryBytes and Slots override what is measured or computed.
	CPUCores    float64
	MemoryBytes int64
	Slots       int
	// Workloops divides the node into lanes, as in "fast_lane:1 manual>*:4", which
	// also sets its slots. It defaults to WORKER_WORKLOOPS.
	Workloops string

	// SlotCores, SlotMemoryMiB and Overcommit default to
	// O2_WORK_GROUP_SLOT_PER_NODE_CPU, …_MEM and O2_WORK_GROUP_NODE_FACTOR,
	// or else to 1 core, 2048 MiB and 1.
	SlotCores     float64
	SlotMemoryMiB int
	Overcommit    float64

	// RootFS is the directory below which proc and sys are read: "/" if empty.
	RootFS string
}

// Capacity is what a node offers.
type Capacity struct {
	CPUCores    float64            `json:"cpu_cores"`
	MemoryBytes int64              `json:"memory_bytes"`
	Slots       int                `json:"slots"`
	Lanes       []reservation.Lane `json:"lanes"`
	// SlotsMemoryBytes is the memory that all its slots stand for.
	SlotsMemoryBytes int64 `json:"slots_memory_bytes"`
	// CPUSource and MemorySource name the file or setting that decided the
	// figure. SlotsSource shows the arithmetic.
	CPUSource    string   `json:"cpu_source"`
	MemorySource string   `json:"memory_source"`
	SlotsSource  string   `json:"slots_source"`
	Warnings     []string `json:"warnings"`
}

// Measure returns what an agent with this sizing would offer.
func (s Sizing) Measure() (Capacity, error) {
	if err := s.complete(); err != nil {
		return Capacity{}, err
	}
	c := Capacity{
		CPUCores: s.CPUCores, MemoryBytes: s.MemoryBytes, Slots: s.Slots, Warnings: []string{},
		CPUSource: "override (--cpu)", MemorySource: "override (--memory)", SlotsSource: "override (--slots)",
	}
	if err := s.measure(&c); err != nil {
		return Capacity{}, err
	}
	if err := s.countSlots(&c); err != nil {
		return Capacity{}, err
	}
	if c.Lanes == nil {
		c.Lanes = reservation.Undivided(c.Slots)
	}
	c.SlotsMemoryBytes = exact.Int(int64(c.Slots)).Times(exact.Int(int64(s.SlotMemoryMiB) << 20)).Floor()
	return c, nil
}

func (s *Sizing) countLanes(c *Capacity) error {
	if s.Slots > 0 {
		return fmt.Errorf("--slots and --workloops (or %s) are mutually exclusive, because lanes set the slots: keep one", setting.Workloops)
	}
	lanes, warnings, err := reservation.ParseLanes(s.Workloops)
	if err != nil {
		return setting.Wrong("--workloops or "+setting.Workloops, s.Workloops, err)
	}
	c.Lanes, c.SlotsSource, c.Warnings = lanes, lanesSource, append(c.Warnings, warnings...)
	for _, lane := range lanes {
		c.Slots += lane.Slots
	}
	return nil
}

const lanesSource = "the sum of its lanes (--workloops)"

func (s *Sizing) countSlots(c *Capacity) error {
	if s.Workloops != "" {
		return s.countLanes(c)
	}
	if s.Slots > 0 {
		return nil
	}
	byCPU := exact.Decimal(c.CPUCores).Over(exact.Decimal(s.SlotCores)).Floor()
	byMemory := c.MemoryBytes / (int64(s.SlotMemoryMiB) << 20)
	slots := exact.Int(min(byCPU, byMemory)).Times(exact.Decimal(s.Overcommit)).Floor()
	c.SlotsSource = fmt.Sprintf("min(%d by CPU at %v a slot, %d by memory at %d MiB a slot) × %v",
		byCPU, s.SlotCores, byMemory, s.SlotMemoryMiB, s.Overcommit)
	if slots > setting.MaxSlots {
		return fmt.Errorf("%s is %d slots, and a node may have %d: use larger slots", c.SlotsSource, slots, setting.MaxSlots)
	}
	if c.Slots = int(slots); c.Slots == 0 {
		cure := "raise " + setting.NodeFactor.Name
		if byCPU == 0 {
			cure = "give it more CPU, lower " + setting.SlotCPU.Name
		} else if byMemory == 0 {
			cure = "give it more memory, lower " + setting.SlotMemMiB.Name
		}
		c.Warnings = append(c.Warnings, fmt.Sprintf(
			"this node has 0 slots and can run no query while slot admission is on: %s is 0; %s, or set --slots", c.SlotsSource, cure))
	}
	return nil
}

// complete fills in the defaults and checks the ranges.
func (s *Sizing) complete() error {
	env := setting.NewEnv(os.Environ())
	s.SlotCores = cmp.Or(s.SlotCores, setting.SlotCPU.In(env))
	s.SlotMemoryMiB = cmp.Or(s.SlotMemoryMiB, setting.SlotMemMiB.In(env))
	s.Overcommit = cmp.Or(s.Overcommit, setting.NodeFactor.In(env))
	if lanes, _ := env.Lookup(setting.Workloops); s.Workloops == "" {
		s.Workloops = setting.Clean(lanes)
	}
	s.RootFS = cmp.Or(s.RootFS, "/")
	var rootErr error
	if info, err := os.Stat(s.RootFS); err != nil || !info.IsDir() {
		rootErr = fmt.Errorf("the root file system %q is not a directory: give one that has proc and sys in it", s.RootFS)
	}
	return errors.Join(env.Err(), rootErr,
		setting.InRange("CPUCores", s.CPUCores, 0, setting.MaxCores),
		setting.InRange("MemoryBytes", s.MemoryBytes, 0, 1<<62),
		setting.InRange("Slots", s.Slots, 0, setting.MaxSlots),
		setting.InRange("SlotCores", s.SlotCores, 0, setting.MaxCores),
		setting.InRange("SlotMemoryMiB", s.SlotMemoryMiB, setting.MinSlotMemMiB, setting.MaxCount),
		setting.InRange("Overcommit", s.Overcommit, 0, setting.MaxNodeFactor))
}

// measure reads the figures that are not overridden.
func (s *Sizing) measure(c *Capacity) error {
	reader := cgroup.Reader{FS: os.DirFS(s.RootFS)}
	if c.CPUCores == 0 {
		cpu, err := reader.CPU()
		if err != nil {
			return fmt.Errorf("%w; set --cpu to do without it", err)
		}
		if c.CPUCores, c.CPUSource = cpu.Value, filepath.Join(s.RootFS, cpu.Source); cpu.Source == "" {
			c.CPUCores, c.CPUSource = float64(runtime.NumCPU()), "this machine's CPU count"
		}
	}
	if c.MemoryBytes == 0 {
		memory, err := reader.Memory()
		if err != nil {
			return fmt.Errorf("%w; set --memory to do without it", err)
		}
		if c.MemoryBytes, c.MemorySource = memory.Value, filepath.Join(s.RootFS, memory.Source); memory.Source == "" {
			host := cgroup.HostMemory()
			c.MemoryBytes, c.MemorySource = host.Value, host.Source
		}
		if c.MemoryBytes == 0 {
			return errors.New("cannot tell how much memory this machine has: set --memory")
		}
	}
	if _, err := os.Stat(filepath.Join(s.RootFS, "proc")); err != nil && s.RootFS != "/" {
		c.Warnings = append(c.Warnings, fmt.Sprintf("%s has no proc in it, so what is not overridden is this machine's", s.RootFS))
	}
	c.Warnings = append(c.Warnings, reader.Warnings...)
	return nil
}
