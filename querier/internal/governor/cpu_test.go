package governor

import (
	"errors"
	"strings"
	"testing"
	"time"

	"github.com/slotd/slotd/internal/testkit"
)

func TestSharesAndCapsOfCPUTime(t *testing.T) {
	for _, want := range []map[string]float64{
		{"analytics": 0.6, "ingestion": 0.2, "development": 0.2},
		{"analytics": 0.7},
		{"development": 0.3},
		{"ingestion": 1},
		{"analytics": 0.7, "ingestion": 0.3},
	} {
		withMachine(t, testkit.CPUExample, func(t *testing.T, m *machine) {
			for workload := range want {
				m.computing(workload, workload, 3*cores, 1)
			}
			for workload, got := range m.measure() {
				testkit.Near(t, "the share of "+workload, got/cores, want[workload], 0.01)
			}
		})
	}
}

func TestAdminGetsItsTwoThreadsAtOnce(t *testing.T) {
	withMachine(t, testkit.CPUExample, func(t *testing.T, m *machine) {
		m.computing("", "ingestion", 5*cores, 1)
		time.Sleep(time.Second)
		m.computing("", "admin", 5, 1)
		for range 10 {
			time.Sleep(defaultQuantum)
			testkit.Equal(t, "the threads of admin and of all", [2]int{m.use("cpu", "admin").InFlight, m.use("cpu", "all").InFlight}, [2]int{2, 2 * cores})
		}
	})
}

func TestTimeBlockedIsNotCharged(t *testing.T) {
	withMachine(t, testkit.CPUExample, func(t *testing.T, m *machine) {
		m.computing("", "development", cores, 0.25) // Their slots are more than its cap, and their CPU time less.
		testkit.Near(t, "its cores", m.measure()[""], 2.5, 0.05)
	})
}

func TestQueriesOfOneWorkloadTakeTurns(t *testing.T) {
	withMachine(t, testkit.CPUExample, func(t *testing.T, m *machine) {
		m.computing("wide", "ingestion", 100, 1)
		m.computing("narrow", "ingestion", 20, 1)
		rates := m.measure()
		testkit.Near(t, "wide over narrow", rates["wide"]/rates["narrow"], 1, 0.02)
	})
}

func TestAPreemptedWorkerScalesDownAndAMasterWaits(t *testing.T) {
	const sql = `SET cpu_slot_preemption = true; SET cpu_slot_preemption_timeout_ms = 300; CREATE RESOURCE cpu (MASTER THREAD, WORKER THREAD);
		CREATE WORKLOAD all SETTINGS max_concurrent_threads = 2; CREATE WORKLOAD high IN all SETTINGS priority = -1; CREATE WORKLOAD low IN all`
	withMachine(t, sql, func(t *testing.T, m *machine) {
		masters, workers := m.route("low", master), m.route("low", worker)
		first, second := <-m.acquiring(masters, 1), <-m.acquiring(workers, 1)
		high := []chan Permit{m.acquiring(m.route("high", master), 1), m.acquiring(m.route("high", master), 1)}
		began := time.Now()
		testkit.Equal(t, "the worker is told to end", errors.Is(workers.Renew(m.ctx, &second, 0), ErrScaleDown), true)
		testkit.Equal(t, "after", time.Since(began), 300*time.Millisecond)
		time.AfterFunc(time.Minute, func() { p := <-high[0]; p.Release(0) })
		testkit.OK(t, masters.Renew(m.ctx, &first, 0))
		testkit.Equal(t, "the master has waited", time.Since(began) > time.Minute, true)
	})
}

func TestWithoutPreemptionSlotsGoByCountAndCapsAreOff(t *testing.T) {
	withMachine(t, strings.Replace(testkit.CPUExample, "= true", "= false", 1), func(t *testing.T, m *machine) {
		m.computing("", "development", 2*cores, 1)
		testkit.Near(t, "its cores", m.measure()[""], cores, 0.1)
		late := m.acquiring(m.route("admin", master), 1)
		time.Sleep(time.Second)
		testkit.Equal(t, "a slot was taken from it", len(late), 0)
		m.SetPolicy(testkit.FromSQL(t, testkit.CPUExample))
		time.Sleep(2 * defaultQuantum)
		testkit.Equal(t, "one is once preemption is on", len(late), 1)
		testkit.Equal(t, "its past is charged", m.use("cpu", "development").Tokens < 0, false)
	})
}

func TestNineOfTenFreedSlotsGoToTheHeavierWorkload(t *testing.T) {
	const sql = `CREATE RESOURCE cpu (MASTER THREAD, WORKER THREAD); CREATE WORKLOAD all SETTINGS max_concurrent_threads = 1;
		CREATE WORKLOAD analytics IN all SETTINGS weight = 9; CREATE WORKLOAD ingestion IN all`
	withMachine(t, sql, func(t *testing.T, m *machine) {
		for workload, holds := range map[string]time.Duration{"analytics": time.Millisecond, "ingestion": 11 * time.Millisecond} {
			for range 3 {
				m.loops.Go(func() {
					route := m.route(workload, worker)
					for p, err := route.Occupy(m.ctx); err == nil; p, err = route.Occupy(m.ctx) {
						m.locked(func() { m.used[workload]++ })
						time.Sleep(holds)
						p.Release(int64(holds))
					}
				})
			}
		}
		rates := m.measure()
		testkit.Near(t, "the ratio of grants", rates["analytics"]/rates["ingestion"], 9, 0.1)
	})
}

func TestWorkersOnTheirOwnResourceKeepNoMasterWaiting(t *testing.T) {
	const sql = `CREATE RESOURCE workers (WORKER THREAD); CREATE RESOURCE masters (MASTER THREAD);
		CREATE WORKLOAD all SETTINGS max_concurrent_threads = 2 FOR workers, max_concurrent_threads = 100 FOR masters`
	withMachine(t, sql, func(t *testing.T, m *machine) {
		m.computing("", "", 10, 1)
		testkit.Equal(t, "the workers that wait", m.use("workers", "all").Queued, 8)
		testkit.Equal(t, "the master is granted", len(m.acquiring(m.route("", master), 1)), 1)
	})
}

func TestAQuerysTurnsInOneWorkloadDoNotCountInAnother(t *testing.T) {
	withMachine(t, testkit.CPUExample, func(t *testing.T, m *machine) {
		query := &Query{}
		holders := []chan Permit{m.acquiring(m.route("admin", worker), 1), m.acquiring(m.route("admin", worker), 1)}
		m.computing("", "ingestion", 4*cores, 1)
		for range 500 {
			release(m.acquiring(m.Route(Owner{Workload: "analytics"}, worker, query), 1))
		}
		moved, later := m.acquiring(m.Route(Owner{Workload: "admin"}, worker, query), 1), m.acquiring(m.route("admin", worker), 1)
		release(holders[0])
		testkit.Equal(t, "the one that came first, and the other", [2]int{len(moved), len(later)}, [2]int{1, 0})
	})
}
