package testkit

import (
	"math"
	"testing"

	"github.com/slotd/slotd/pkg/policy"
)

// CPUExample shares a node's CPU: admin first; the rest 4 to 1 between production and
// development, which is capped at 30%; production's 3 to 1, with analytics capped at 70%.
const CPUExample = `SET cpu_slot_preemption = true;
CREATE RESOURCE cpu (MASTER THREAD, WORKER THREAD);
CREATE WORKLOAD all SETTINGS max_concurrent_threads_ratio_to_cores = 2;
CREATE WORKLOAD admin IN all SETTINGS priority = -1, max_concurrent_threads = 2;
CREATE WORKLOAD production IN all SETTINGS weight = 4;
CREATE WORKLOAD analytics IN production SETTINGS weight = 3, max_cpu_share = 0.7;
CREATE WORKLOAD ingestion IN production;
CREATE WORKLOAD development IN all SETTINGS max_cpu_share = 0.3;`

// DiskExample shares reads 3 to 1, after admin's, within the given settings.
func DiskExample(settings string) string {
	return `CREATE RESOURCE reads (READ ANY DISK);
CREATE WORKLOAD all SETTINGS ` + settings + `;
CREATE WORKLOAD admin IN all SETTINGS priority = -1;
CREATE WORKLOAD production IN all SETTINGS weight = 3;
CREATE WORKLOAD development IN all;`
}

// FromSQL returns the policy that the statements make.
func FromSQL(t testing.TB, sql string) *policy.Policy {
	t.Helper()
	p, err := new(policy.Policy).Exec([]byte(sql))
	OK(t, err)
	return p
}

// Near fails the test unless got is within so much of want.
func Near(t testing.TB, what string, got, want, within float64) {
	t.Helper()
	if !(math.Abs(got-want) <= within) {
		t.Fatalf("%s is %v, want %v ± %v", what, got, want, within)
	}
}
