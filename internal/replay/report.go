package replay

import (
	"cmp"
	"fmt"
	"slices"
	"sync"
	"time"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// unclassified stands for the workload of a query that was refused before it had one.
const unclassified = "(none)"

// Report is the result of a replay. Its times are real ones, not the trace's.
type Report struct {
	Total    int `json:"total"`
	Admitted int `json:"admitted"`
	Rejected int `json:"rejected"`
	// Lost counts admitted queries that were cut short or could not be released.
	Lost           int                        `json:"lost"`
	Speed          float64                    `json:"speed"`
	ElapsedSeconds float64                    `json:"elapsed_seconds"`
	Workloads      map[string]*WorkloadReport `json:"workloads"`
	// Rejections is by error code.
	Rejections map[string]*Rejection `json:"rejections"`
}

// WorkloadReport has the waits of admitted queries, from when each was due.
type WorkloadReport struct {
	Total         int     `json:"total"`
	Admitted      int     `json:"admitted"`
	WaitP50Millis float64 `json:"wait_p50_ms"`
	WaitP99Millis float64 `json:"wait_p99_ms"`
	WaitMaxMillis float64 `json:"wait_max_ms"`
	// Waits is sorted in a finished report.
	Waits []time.Duration `json:"-"`
}

// Rejection is the queries that failed with one code.
type Rejection struct {
	Count   int    `json:"count"`
	Example string `json:"example"`
}

// Tally makes a Report. It is safe for concurrent use.
type Tally struct {
	mu sync.Mutex
	Report
}

// count adds a query to the totals, and lets add complete its workload's.
func (t *Tally) count(workload string, add func(*WorkloadReport)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.Workloads[workload] == nil {
		t.Workloads[workload] = &WorkloadReport{}
	}
	t.Total++
	t.Workloads[workload].Total++
	add(t.Workloads[workload])
}

// NewTally returns an empty one.
func NewTally() *Tally {
	return &Tally{Report: Report{Workloads: map[string]*WorkloadReport{}, Rejections: map[string]*Rejection{}}}
}

// Admit counts a query that ran.
func (t *Tally) Admit(workload string, waited time.Duration, lost bool) {
	t.count(workload, func(w *WorkloadReport) {
		t.Admitted++
		w.Admitted, w.Waits = w.Admitted+1, append(w.Waits, waited)
		if lost {
			t.Lost++
		}
	})
}

// Reject counts one that did not.
func (t *Tally) Reject(line int, why *apiv1.Error) {
	t.count(cmp.Or(why.GetWorkload(), unclassified), func(*WorkloadReport) {
		t.Rejected++
		if t.Rejections[why.GetCode()] == nil {
			t.Rejections[why.GetCode()] = &Rejection{Example: fmt.Sprintf("line %d: %s", line, why.GetMessage())}
		}
		t.Rejections[why.GetCode()].Count++
	})
}

// Finish returns the report.
func (t *Tally) Finish(speed float64, elapsed time.Duration) Report {
	t.Speed, t.ElapsedSeconds = speed, elapsed.Round(time.Millisecond).Seconds()
	for _, w := range t.Workloads {
		slices.Sort(w.Waits)
		w.WaitP50Millis, w.WaitP99Millis, w.WaitMaxMillis = Percentile(w.Waits, 50), Percentile(w.Waits, 99), Percentile(w.Waits, 100)
	}
	return t.Report
}

// Percentile uses the nearest rank, and returns milliseconds.
func Percentile(sorted []time.Duration, p int) float64 {
	if len(sorted) == 0 {
		return 0
	}
	return float64(sorted[(len(sorted)*p+99)/100-1].Microseconds()) / 1000
}
