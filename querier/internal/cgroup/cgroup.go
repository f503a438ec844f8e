// Package cgroup finds the CPU and memory that this process may use.
//
// Each figure is the least of the limits on the process's cgroup and all its
// visible ancestors, in version 1, 2 or a mix, and of what the host has. CPU
// shares and GOMAXPROCS are not limits and play no part.
package cgroup

import (
	"cmp"
	"errors"
	"fmt"
	"io/fs"
	"path"
	"slices"
	"strconv"
	"strings"
)

// Figure is an amount, with the file that decided it.
type Figure[T cmp.Ordered] struct {
	Value T
	// Source is a path below the root, or empty if no file gave a figure.
	Source string
}

// Reader reads a file system that has proc and sys at its root.
type Reader struct {
	FS fs.FS
	// Warnings collects what may make a figure too high.
	Warnings []string
}

// noLimit is what a parser returns for a file that sets no limit.
const noLimit = 0

// least keeps the smallest limit of the files that it is shown.
type least[T float64 | int64] struct {
	fs fs.FS
	Figure[T]
	err error
}

func (l *least[T]) consider(file string, parse func(string) (T, error)) {
	content, err := read(l.fs, file)
	if content == "" && err == nil {
		return
	}
	var value T
	if err == nil {
		value, err = parse(content)
	}
	if err != nil {
		l.err = cmp.Or(l.err, fmt.Errorf("cannot read /%s: %w", file, err))
	} else if value > noLimit && (l.Source == "" || value < l.Value) {
		l.Figure = Figure[T]{value, file}
	}
}

// read returns a file's trimmed content, or nothing if it does not exist.
func read(fsys fs.FS, file string) (string, error) {
	content, err := fs.ReadFile(fsys, file)
	if errors.Is(err, fs.ErrNotExist) {
		return "", nil
	}
	return strings.TrimSpace(string(content)), err
}

// CPU returns the cores, which may be fractional.
func (r *Reader) CPU() (Figure[float64], error) {
	l := least[float64]{fs: r.FS}
	quotaDirs, err := r.dirs("cpu")
	setDirs, setErr := r.dirs("cpuset")
	for _, dir := range quotaDirs {
		l.consider(path.Join(dir, "cpu.max"), parseCPUMax)
		l.consider(path.Join(dir, "cpu.cfs_quota_us"), func(quota string) (float64, error) {
			period, err := read(r.FS, path.Join(dir, "cpu.cfs_period_us"))
			if err != nil {
				return 0, err
			}
			return parseCPUMax(quota + " " + period)
		})
	}
	for _, dir := range setDirs {
		for _, file := range []string{"cpuset.cpus.effective", "cpuset.effective_cpus", "cpuset.cpus"} {
			l.consider(path.Join(dir, file), countCPUList)
		}
	}
	l.consider("sys/devices/system/cpu/online", countCPUList)
	l.consider("proc/self/status", field("Cpus_allowed_list:", countCPUList))
	l.consider("proc/cpuinfo", countProcessors)
	return l.Figure, cmp.Or(err, setErr, l.err)
}

// Memory returns the bytes.
func (r *Reader) Memory() (Figure[int64], error) {
	l := least[int64]{fs: r.FS}
	dirs, err := r.dirs("memory")
	for _, dir := range dirs {
		l.consider(path.Join(dir, "memory.max"), parseBytes)
		l.consider(path.Join(dir, "memory.limit_in_bytes"), parseBytes)
	}
	if len(dirs) > 0 {
		// Version 1 also tells of ancestors that are hidden from a container.
		l.consider(path.Join(dirs[0], "memory.stat"), field("hierarchical_memory_limit", parseBytes))
	}
	l.consider("proc/meminfo", field("MemTotal:", func(kib string) (int64, error) {
		n, err := parseBytes(kib)
		return n << 10, err
	}))
	return l.Figure, cmp.Or(err, l.err)
}

// parseCPUMax reads "QUOTA PERIOD", in microseconds.
func parseCPUMax(content string) (float64, error) {
	words := append(strings.Fields(content), "100000")
	if words[0] == "max" || words[0] == "-1" {
		return noLimit, nil
	}
	quota, quotaErr := strconv.ParseUint(words[0], 10, 64)
	period, periodErr := strconv.ParseUint(words[1], 10, 64)
	if quotaErr != nil || periodErr != nil || period == 0 {
		return 0, fmt.Errorf("%q is not a quota and a period", content)
	}
	return float64(quota) / float64(period), nil
}

// countCPUList counts the CPUs in a list such as "0-3,8".
func countCPUList(list string) (count float64, _ error) {
	for span := range strings.SplitSeq(list, ",") {
		from, to, isRange := strings.Cut(span, "-")
		if !isRange {
			to = from
		}
		first, firstErr := strconv.ParseUint(from, 10, 31)
		last, lastErr := strconv.ParseUint(to, 10, 31)
		if firstErr != nil || lastErr != nil || last < first {
			return 0, fmt.Errorf("%q is not a list of CPUs", list)
		}
		count += float64(last - first + 1)
	}
	return count, nil
}

func countProcessors(cpuinfo string) (count float64, _ error) {
	for line := range strings.Lines(cpuinfo) {
		if strings.HasPrefix(line, "processor") {
			count++
		}
	}
	return count, nil
}

func parseBytes(content string) (int64, error) {
	if content == "max" || content == "-1" {
		return noLimit, nil
	}
	n, err := strconv.ParseUint(content, 10, 64)
	if err != nil {
		return 0, fmt.Errorf("%q is not a number of bytes", content)
	}
	// Version 1 writes "unlimited" as the largest whole number of pages.
	if n >= 1<<62 {
		return noLimit, nil
	}
	return int64(n), nil
}

// field parses the word after name, in a file with one field a line.
func field[T float64 | int64](name string, parse func(string) (T, error)) func(string) (T, error) {
	return func(content string) (T, error) {
		words := strings.Fields(content)
		if i := slices.Index(words, name); i >= 0 && i+1 < len(words) {
			return parse(words[i+1])
		}
		return noLimit, nil
	}
}
