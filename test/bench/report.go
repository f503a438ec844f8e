package main

import (
	"encoding/json"
	"fmt"
	"math"
	"runtime"
	"strconv"
	"strings"

	"github.com/dustin/go-humanize"
	"github.com/prometheus/procfs"
)

// report is what a run prints, and writes as JSON.
type report struct {
	Machine string    `json:"machine"`
	Callers int       `json:"callers"`
	Targets []verdict `json:"targets"`
	Figures figures   `json:"figures"`
}

func (r *run) report() report {
	result := report{Machine: machine(), Callers: r.callers, Figures: r.figures}
	for _, t := range targets {
		if v, measured := t.judge(r.figures); measured {
			result.Targets = append(result.Targets, v)
		}
	}
	return result
}

func machine() string {
	model := runtime.GOARCH
	if proc, err := procfs.NewDefaultFS(); err == nil {
		if cpus, err := proc.CPUInfo(); err == nil && len(cpus) > 0 {
			model = cpus[0].ModelName
		}
	}
	return fmt.Sprintf("%d cores of %s, %s", runtime.NumCPU(), model, runtime.Version())
}

func (r report) json() ([]byte, error) { return json.MarshalIndent(r, "", "  ") }

func (r report) markdown() string {
	var out strings.Builder
	fmt.Fprintf(&out, "%s; %d callers\n\n| measure | median | spread | target |\n| --- | --- | --- | --- |\n", r.Machine, r.Callers)
	for _, v := range r.Targets {
		fmt.Fprintf(&out, "%s %s %s%s |\n", v.cells(), map[bool]string{atLeast: "≥", atMost: "≤"}[v.IsCeiling], humanize.Ftoa(v.Bound),
			map[bool]string{false: ", **missed**"}[v.Met])
	}
	out.WriteString("\n| figure | median | spread |\n| --- | --- | --- |\n")
	for _, f := range r.Figures {
		fmt.Fprintln(&out, f.cells())
	}
	return out.String()
}

func (f *figure) cells() string {
	return fmt.Sprintf("| %s | %s %s | %s to %s |", f.Name, rounded(f.Median), f.Unit, rounded(f.Least), rounded(f.Most))
}

// rounded keeps three digits.
func rounded(x float64) string {
	if x <= 0 {
		return "0"
	}
	digits := 2 - int(math.Floor(math.Log10(x)))
	if unit := math.Pow10(-digits); digits <= 0 {
		return humanize.Comma(int64(math.Round(x/unit) * unit))
	}
	return strings.TrimRight(strings.TrimRight(strconv.FormatFloat(x, 'f', digits, 64), "0"), ".")
}
