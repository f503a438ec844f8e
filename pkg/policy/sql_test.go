package policy_test

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
)

func casesStart(t testing.TB) *policy.Policy {
	t.Helper()
	return read(t, `CREATE RESOURCE rd (READ DISK d); CREATE RESOURCE wr (WRITE DISK d);
		CREATE WORKLOAD all SETTINGS max_io_requests = 100 FOR wr; CREATE WORKLOAD prod IN all; CREATE WORKLOAD leaf IN prod`, &policy.Policy{})
}

func exec(t *testing.T, p *policy.Policy, sql string) *policy.Policy {
	t.Helper()
	next, err := p.Exec([]byte(sql))
	testkit.OK(t, err)
	return next
}

func TestStatementsAsClickHouseTakesThem(t *testing.T) {
	start := casesStart(t)
	for _, c := range testkit.Cases[struct {
		SQL      string
		Accepted bool
		Value    int
	}](t, "workload-sql.jsonl") {
		live, err := start.Exec([]byte(c.SQL))
		_, _, fileErr := policy.Read(policy.FormatSQL, []byte(start.SQL()+c.SQL), testkit.WorkGroups(t))
		if (err == nil) != c.Accepted || (fileErr == nil) != c.Accepted {
			t.Errorf("%s: got %v live and %v in a file", c.SQL, err, fileErr)
		} else if at, _ := errors.AsType[*policy.Error](err); err != nil && (at == nil || at.Line != 1) {
			t.Errorf("%s: %v has no place", c.SQL, err)
		} else if err == nil {
			loadsAgain(t, live)
			x, _ := live.Workload("x")
			testkit.Equal(t, c.SQL, x.MaxBytesInflight, c.Value)
		}
	}
	same(t, start, casesStart(t))
}

// The reference text has its examples in fenced blocks.
func TestEveryExampleOfClickHousesDocumentationLoads(t *testing.T) {
	blocks := regexp.MustCompile("(?s)```(sql|xml)\n(.*?)```").FindAllStringSubmatch(testkit.SharedText(t, "spec/001_7e48412bcf79ac31.txt"), -1)
	base, loaded := testkit.WorkGroups(t), 0
	for _, block := range blocks {
		if strings.HasPrefix(block[2], "SELECT") {
			continue // A query, not a policy.
		}
		// Only one example goes on from the one before it.
		if !strings.HasPrefix(block[2], "CREATE OR REPLACE") {
			base = testkit.WorkGroups(t)
		}
		base, loaded = read(t, block[2], base), loaded+1
		loadsAgain(t, base)
	}
	testkit.Equal(t, "the examples", loaded, 13)
}

func TestValues(t *testing.T) {
	p := exec(t, casesStart(t), `create or replace workload leaf ON CLUSTER 'c' in prod settings
		max_speed = 5 FOR rd, max_bytes_per_second = 7, max_burst = 0, max_requests = 0x10, max_cost = 1_000, weight = 2, weight = 5, max_slot_share = '25%'`)
	w, _ := p.Workload("leaf")
	testkit.Equal(t, "the values", fmt.Sprint(w.With(w.For["rd"]).MaxBytesPerSecond, w.MaxBytesPerSecond, *w.MaxBurstBytes, w.MaxIORequests,
		w.MaxBytesInflight, w.Weight, w.MaxSlotShare), "5 7 0 16 1000 5 0.25")

	// Trino 30547: a setting removed from the definition must not keep its old value.
	w, _ = exec(t, p, "CREATE OR REPLACE WORKLOAD leaf IN prod").Workload("leaf")
	testkit.Equal(t, "the definition", w.SQL(), "CREATE WORKLOAD leaf IN prod")
}

func TestDroppingAWorkloadThatIsNamedElsewhere(t *testing.T) {
	groups := exec(t, testkit.WorkGroups(t), "PIN USER ana TO WORKLOAD short")
	testkit.Equal(t, "long_workload after the drop", exec(t, groups, "DROP WORKLOAD long").LongWorkload, "")
	testkit.Equal(t, "long_workload once it is back", exec(t, groups, "DROP WORKLOAD long CREATE WORKLOAD long IN all").LongWorkload, "long")
	_, err := groups.Exec([]byte("DROP WORKLOAD short"))
	testkit.Contains(t, fmt.Sprint(err), `user "ana" is pinned to "short"`)
	testkit.Equal(t, "the pins", len(exec(t, groups, "UNPIN USER ana; DROP WORKLOAD short").Pins), 0)
}

func TestDepthAndSizeAreBounded(t *testing.T) {
	sql := "CREATE WORKLOAD w0;"
	for i := 1; i < 1024; i++ {
		sql += fmt.Sprintf("CREATE WORKLOAD w%d IN w%d;", i, i-1)
	}
	_, err := read(t, sql, &policy.Policy{}).Exec([]byte("CREATE WORKLOAD more IN w0"))
	testkit.Contains(t, fmt.Sprint(err), "1024 workloads")
	var pins strings.Builder
	for i := range 20_000 {
		fmt.Fprintf(&pins, "PIN USER user%d TO WORKLOAD leaf;", i)
	}
	_, err = casesStart(t).Exec([]byte(pins.String()))
	testkit.Contains(t, fmt.Sprint(err), "may take 512")
}

func TestLocks(t *testing.T) {
	startup := read(t, "CREATE RESOURCE r (QUERY) CREATE WORKLOAD all CREATE WORKLOAD ops IN all SETTINGS weight = 2 FOR r LOCK WORKLOAD ops", &policy.Policy{})
	for _, sql := range []string{"DROP WORKLOAD ops", "CREATE OR REPLACE WORKLOAD ops IN all", "LOCK WORKLOAD all"} {
		_, err := startup.Exec([]byte(sql))
		testkit.Contains(t, fmt.Sprint(err), "start-up file")
	}
	testkit.Equal(t, "the workloads", len(exec(t, startup, "CREATE WORKLOAD night IN ops").Workloads), 3)

	merged, overruled, err := read(t, "CREATE WORKLOAD all SETTINGS weight = 3 CREATE WORKLOAD ops IN all LOCK WORKLOAD all", &policy.Policy{}).Under(startup)
	testkit.OK(t, err)
	testkit.Equal(t, "the merge", merged.SQL()+fmt.Sprint(overruled),
		"CREATE RESOURCE r (QUERY);\nCREATE WORKLOAD all SETTINGS weight = 3;\nCREATE WORKLOAD ops IN all SETTINGS weight = 2 FOR r;\nLOCK WORKLOAD ops;\n[ops]")
	_, _, err = read(t, "CREATE WORKLOAD other", &policy.Policy{}).Under(startup)
	testkit.Contains(t, fmt.Sprint(err), "does not fit the locked entries")
}

func FuzzSQL(f *testing.F) {
	sample, err := os.ReadFile("testdata/teams.sql")
	testkit.OK(f, err)
	f.Add("CLEAR POLICY; " + string(sample))
	f.Add("DROP WORKLOAD IF EXISTS leaf ON CLUSTER c /* a /* b */ */ CREATE OR REPLACE RESOURCE `r``d` (MASTER THREAD, WORKER THREAD) UNPIN USER a IN ORG 'b'")
	f.Add(`CREATE WORKLOAD IF NOT EXISTS "x" IN prod SETTINGS priority = -0x10 FOR rd, max_cost = '+1Ki', max_cpus = .5e1, bypass = true`)
	start := casesStart(f)
	f.Fuzz(func(t *testing.T, sql string) {
		if p, err := start.Exec([]byte(sql)); err == nil {
			loadsAgain(t, p)
		}
	})
}
