package policy

import (
	"strings"
	"testing"
)

func TestLimitsWithoutAnEffectAreNoted(t *testing.T) {
	const both = "CREATE RESOURCE cpu (WORKER THREAD); CREATE RESOURCE io (READ ANY DISK); CREATE WORKLOAD all SETTINGS "
	for sql, want := range map[string]string{
		"CREATE WORKLOAD all SETTINGS max_io_requests = 1":                 "the disk limits",
		"CREATE WORKLOAD all SETTINGS max_concurrent_threads = 1":          "the CPU limits",
		both + "max_cpus = 1 FOR cpu":                                      "without cpu_slot_preemption",
		both + "max_bytes_per_second = 1 FOR cpu":                          "counted in CPU time",
		both + "max_bytes_per_second = 1 FOR io, max_concurrent_threads=1": "",
	} {
		p, err := new(Policy).Exec([]byte(sql))
		if err != nil {
			t.Fatal(err)
		}
		if got := strings.Join(p.Notes(), "; "); !strings.Contains(got, want) || want == "" && got != "" {
			t.Errorf("%s: got %q, want %q", sql, got, want)
		}
	}
}
