package main

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"os"
	"os/exec"
	"slices"
	"strings"
	"time"

	"github.com/prometheus/procfs"
)

// patience bounds the wait for a server to start, or for a query.
const patience = time.Minute

// rig is the servers of one measure.
type rig struct {
	binary, dir string
	// stops run in reverse.
	stops []func()
}

func newRig(binary string) (*rig, error) {
	dir, err := os.MkdirTemp("", "slotd-bench-")
	return &rig{binary: binary, dir: dir, stops: []func(){func() { _ = os.RemoveAll(dir) }}}, err
}

func (r *rig) onClose(stop func()) { r.stops = append(r.stops, stop) }

func (r *rig) close() { r.closeFrom(0) }

// scope returns a function that stops what is started from now on.
func (r *rig) scope() func() {
	kept := len(r.stops)
	return func() { r.closeFrom(kept) }
}

func (r *rig) closeFrom(first int) {
	for _, stop := range slices.Backward(r.stops[first:]) {
		stop()
	}
	r.stops = r.stops[:first]
}

// server is a child process.
type server struct {
	*os.Process
	Listen string `json:"listen"`
	HTTP   string `json:"http"`
}

// start returns once the program has written a line with ready in it.
func (r *rig) start(ctx context.Context, ready, program string, args ...string) (*server, error) {
	cmd := exec.CommandContext(ctx, program, args...)
	cmd.Env = append(slices.DeleteFunc(os.Environ(), func(v string) bool {
		return strings.HasPrefix(v, "SLOTD_") || strings.HasPrefix(v, "O2_") || strings.HasPrefix(v, "ZO_")
	}), "SLOTD_LOG_FORMAT=json")
	out, err := cmd.StdoutPipe()
	if cmd.Stderr = cmd.Stdout; err == nil {
		err = cmd.Start()
	}
	if err != nil {
		return nil, fmt.Errorf("cannot start %s: %w", program, err)
	}
	kill := func() { _ = cmd.Process.Kill() }
	r.onClose(func() { kill(); _ = cmd.Wait() })
	defer time.AfterFunc(patience, kill).Stop()
	last := ""
	for lines := bufio.NewScanner(out); lines.Scan(); {
		if last = lines.Text(); strings.Contains(last, ready) {
			s := &server{Process: cmd.Process}
			_ = json.Unmarshal(lines.Bytes(), s) // Only slotd's lines are JSON.
			go func() {
				for lines.Scan() { // A full pipe would stop the server.
				}
			}()
			return s, nil
		}
	}
	return nil, fmt.Errorf("%s %v did not get ready; it last wrote: %s", program, args, last)
}

func (r *rig) slotd(ctx context.Context, role string, flags ...string) (*server, error) {
	return r.start(ctx, role+" ready", r.binary, append([]string{role}, flags...)...)
}

// usage is what processes have used so far.
type usage struct {
	cpuSeconds    float64
	residentBytes int
}

func usageOf(servers ...*server) (sum usage, _ error) {
	for _, s := range servers {
		proc, err := procfs.NewProc(s.Pid)
		if err != nil {
			return sum, err
		}
		stat, err := proc.Stat()
		if err != nil {
			return sum, err
		}
		sum.cpuSeconds, sum.residentBytes = sum.cpuSeconds+stat.CPUTime(), sum.residentBytes+stat.ResidentMemory()
	}
	return sum, nil
}

// self is the process with the callers and the embedded leaders.
var self = &server{Process: &os.Process{Pid: os.Getpid()}}
