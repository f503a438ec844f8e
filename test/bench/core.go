package main

import (
	"context"
	"fmt"
	"os/exec"
	"regexp"
	"strconv"
)

// benchmarkLine finds a Go benchmark's name and its last figure.
var benchmarkLine = regexp.MustCompile(`(?m)^Benchmark(\S+?)(?:-\d+)?\s.*\s([\d.]+) (\S+)$`)

// core runs the Go benchmarks of the scheduler and the arbiter, which need their
// packages' insides.
func core(ctx context.Context, r *run, _ *rig) error {
	return r.interleave(func() error {
		out, err := exec.CommandContext(ctx, "go", "test", "-p", "1", "-run", "^$", "-bench", "Decision|Waiter|Cycle", "-benchtime", (r.sample / 6).String(),
			"./internal/scheduler", "./leader/internal/arbiter").CombinedOutput()
		if err != nil {
			return fmt.Errorf("%w\n%s", err, out)
		}
		for _, found := range benchmarkLine.FindAllStringSubmatch(string(out), -1) {
			value, err := strconv.ParseFloat(found[2], 64)
			if err != nil {
				return err
			}
			r.add(found[1], found[3], value)
		}
		return nil
	})
}
