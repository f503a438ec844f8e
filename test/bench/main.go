// Command bench measures slotd beside a Redis semaphore and an etcd mutex, on
// loopback, in one run. `make bench` runs it, and docs/performance.md has the
// method. It needs Linux, redis-server, and the repository as its directory.
//
// Each measure is in the file of its name and starts its own servers. It takes
// one sample of each contender per round, so that a drift of the machine hits all
// alike, and ratios are taken within a round.
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"path/filepath"
	"runtime/pprof"
	"slices"
	"strings"
	"syscall"
	"time"
)

// run is the settings and the results of one invocation.
type run struct {
	binary  string
	rounds  int
	sample  time.Duration
	callers int
	// only, if not empty, names the contenders to keep.
	only []string
	figures
}

type measure struct {
	name string
	take func(context.Context, *run, *rig) error
}

var measures = []measure{
	{"throughput", throughput}, {"latency", latency}, {"overload", overload}, {"scale", scale},
	{"takeover", takeover}, {"idle", idle}, {"core", core},
}

func main() {
	ctx, stop := signal.NotifyContext(context.Background(), os.Interrupt, syscall.SIGTERM)
	err := execute(ctx, os.Args[1:])
	if stop(); err != nil {
		fmt.Fprintln(os.Stderr, "bench:", err)
		os.Exit(1)
	}
}

func execute(ctx context.Context, args []string) error {
	slog.SetLogLoggerLevel(slog.LevelError)
	if len(args) > 0 && args[0] == fleetCommand {
		return serveFleet(ctx, args[1:])
	}
	r, flags := &run{}, flag.NewFlagSet("bench", flag.ExitOnError)
	flags.StringVar(&r.binary, "slotd", "bin/slotd", "the binary to measure")
	flags.IntVar(&r.rounds, "rounds", 5, "samples of each figure")
	flags.DurationVar(&r.sample, "sample", 3*time.Second, "the length of a sample")
	flags.IntVar(&r.callers, "callers", 256, "concurrent callers")
	flags.Func("contender", "keep only the contenders with this name; may be repeated", func(name string) error { r.only = append(r.only, name); return nil })
	chosen := flags.String("measure", "", "a list of throughput, latency, overload, scale, takeover, idle and core; all if empty")
	out := flags.String("out", "bin/bench", "the directory for figures.json and throughput.svg")
	profile := flags.String("profile", "", "write NAME.cpu and NAME.allocs of this process, which has the callers and the leaders")
	if _ = flags.Parse(args); r.rounds < 1 || r.callers < 1 || r.sample <= 0 {
		return errors.New("-rounds, -callers and -sample must be above 0")
	}
	wanted, err := choose(*chosen)
	if err != nil {
		return err
	}
	if *profile != "" {
		stop, err := startProfiles(*profile)
		if err != nil {
			return err
		}
		defer stop()
	}
	for _, m := range wanted {
		fmt.Fprintln(os.Stderr, time.Now().Format(time.TimeOnly), "measuring", m.name)
		if err := r.take(ctx, m); err != nil {
			return fmt.Errorf("%s: %w", m.name, err)
		}
	}
	return r.write(*out)
}

func choose(list string) (wanted []measure, _ error) {
	if list == "" {
		return measures, nil
	}
	for name := range strings.SplitSeq(list, ",") {
		at := slices.IndexFunc(measures, func(m measure) bool { return m.name == name })
		if at < 0 {
			return nil, fmt.Errorf("there is no measure %q: see -help", name)
		}
		wanted = append(wanted, measures[at])
	}
	return wanted, nil
}

func (r *run) take(ctx context.Context, m measure) error {
	servers, err := newRig(r.binary)
	if err != nil {
		return err
	}
	defer servers.close()
	return m.take(ctx, r, servers)
}

// interleave takes the samples of each round in turn, and begins every round
// with another.
func (r *run) interleave(samples ...func() error) error {
	for round := range r.rounds {
		for i := range samples {
			if err := samples[(round+i)%len(samples)](); err != nil {
				return err
			}
		}
	}
	return nil
}

func (r *run) write(dir string) error {
	result := r.report()
	fmt.Print(result.markdown())
	encoded, err := result.json()
	if err := errors.Join(err, os.MkdirAll(dir, 0o750)); err != nil {
		return err
	}
	return errors.Join(
		os.WriteFile(filepath.Join(dir, "figures.json"), encoded, 0o600),
		os.WriteFile(filepath.Join(dir, "throughput.svg"), chart(result), 0o600))
}

func startProfiles(name string) (stop func(), _ error) {
	cpu, cpuErr := os.Create(name + ".cpu")
	allocs, allocsErr := os.Create(name + ".allocs")
	if err := errors.Join(cpuErr, allocsErr); err != nil {
		return nil, err
	}
	return func() {
		pprof.StopCPUProfile()
		if err := errors.Join(pprof.Lookup("allocs").WriteTo(allocs, 0), cpu.Close(), allocs.Close()); err != nil {
			fmt.Fprintln(os.Stderr, "bench: the profiles are not whole:", err)
		}
	}, pprof.StartCPUProfile(cpu)
}
