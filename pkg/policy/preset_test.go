package policy_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
)

func TestWorkGroupDefaults(t *testing.T) {
	testkit.Equal(t, "the preset", testkit.WorkGroups(t).SQL(), `CREATE WORKLOAD all;
CREATE WORKLOAD short IN all SETTINGS max_concurrent_queries = 10, max_concurrent_queries_per_org = 10, max_concurrent_queries_per_user = 4, role_group = 'interactive', resource_share = 0.8;
CREATE WORKLOAD long IN all SETTINGS max_concurrent_queries = 5, max_concurrent_queries_per_org = 5, max_concurrent_queries_per_user = 2, role_group = 'interactive', resource_share = 0.4;
CREATE WORKLOAD background IN all SETTINGS max_concurrent_queries = 10, role_group = 'background', resource_share = 0.4;
SET default_workload = 'short';
SET long_workload = 'long';
SET background_workload = 'background';
SET base_speed_mib = 1024;
SET core_share = 0.8;
SET base_seconds = 10;
`)
}

func TestEveryVariableLandsInItsPlace(t *testing.T) {
	p := testkit.WorkGroups(t, "BASE_SPEED=512", "BASE_SECS=2.5", "CPU_LIMIT_ENABLED=True", "DYNAMIC_RESOURCE=0",
		"MAX_NODES_PER_QUERY=3", "NODE_SELECTION_STRATEGY=org", "RESERVED_TTL_MS=750",
		"SHORT_MAX_PERCENT=0.5", "LONG_MAX_PERCENT=0.3", "BACKGROUND_MAX_PERCENT=0.2",
		"SHORT_MAX_CONCURRENCY=11", "LONG_MAX_CONCURRENCY=12", "BACKGROUND_MAX_CONCURRENCY=13",
		"ORG_SHORT_MAX_CONCURRENCY=14", "ORG_LONG_MAX_CONCURRENCY=15", "USER_SHORT_MAX_CONCURRENCY=16", "USER_LONG_MAX_CONCURRENCY=17",
		"SHORT_PER_NODE_SLOTS=4", "LONG_PER_NODE_SLOTS=5", "BACKGROUND_PER_NODE_SLOTS=6")
	got := fmt.Sprintln(p.BaseSpeedMiB, p.BaseSeconds, p.CoreShare, p.LimitCPU, p.FixedAllowance, p.ReservedTTLMillis)
	for _, w := range p.Workloads[1:] {
		got += fmt.Sprintln(w.Name, w.MaxConcurrentQueries, w.MaxConcurrentQueriesPerOrg, w.MaxConcurrentQueriesPerUser,
			w.MaxSlotShare, w.ResourceShare, w.SlotsPerNode, w.NodeSelection, w.MaxNodesPerQuery)
	}
	testkit.Equal(t, "the settings", got, "512 2.5 0.5 true true 750\nshort 11 14 16 0.5 0.5 4 org 3\nlong 12 15 17 0.3 0.3 5 org 3\nbackground 13 0 0 0.2 0.2 6 org 3\n")
}

func TestSlotsReplaceOnlyTheDefaultCap(t *testing.T) {
	p := testkit.WorkGroups(t, "MAX_NODES_PER_QUERY=3", "LONG_MAX_CONCURRENCY=5")
	short, _ := p.Workload("short")
	long, _ := p.Workload("long")
	testkit.Equal(t, "the caps", [3]int{short.MaxConcurrentQueries, short.MaxConcurrentQueriesPerOrg, long.MaxConcurrentQueries}, [3]int{0, 10, 5})
	testkit.Contains(t, strings.Join(p.Notes(), "\n"), "sum to 1.6", "will not scale")
}

func TestWarnings(t *testing.T) {
	for variable, want := range map[string]string{
		"O2_WORK_GROUP_MAX_NODES_PER_QUERY=3":       "will not scale",
		"O2_WORK_GROUP_NODE_SELECTION_STRATEGY=org": "no effect",
		"ZO_FEATURE_QUERY_QUEUE_ENABLED=false":      "limits still hold",
	} {
		_, warnings, err := policy.Preset(policy.OpenObserve, []string{variable})
		testkit.OK(t, err)
		testkit.Contains(t, strings.Join(warnings, "\n"), want)
	}
}

func TestNano(t *testing.T) {
	p, _, err := policy.Preset(policy.Nano, nil)
	testkit.OK(t, err)
	testkit.Contains(t, p.SQL(),
		"adhoc IN all SETTINGS priority = 2, max_concurrent_queries = 30, max_concurrent_queries_per_user = 5, max_waiting_queries = 100, on_user_limit = 'reject', queue_timeout_ms = 120000",
		"near_realtime IN all SETTINGS priority = 1, bypass = true, engine.max_execution_time = 30, engine.max_memory_usage = 5368709120, engine.max_threads = 8",
		"analytics IN adhoc SETTINGS priority = 3, engine.max_execution_time = 3600, engine.max_memory_usage = 53687091200, engine.max_threads = 32, engine.priority = 5, engine.queue_max_wait_ms = 120000")
	for name, bounds := range map[string][2]int{
		"GLOBAL_ADHOC_LIMIT": {1, 500}, "PER_USER_LIMIT": {1, 50}, "MAX_QUEUE_DEPTH": {10, 1000}, "QUEUE_TIMEOUT_MS": {10_000, 600_000},
	} {
		for value, allowed := range map[int]bool{bounds[0] - 1: false, bounds[0]: true, bounds[1]: true, bounds[1] + 1: false} {
			_, _, err := policy.Preset(policy.Nano, []string{fmt.Sprint("SEARCH_", name, "=", value)})
			testkit.Equal(t, fmt.Sprint(name, " may be ", value), err == nil, allowed)
		}
	}
}
