package policy

import (
	"math"
	"reflect"
	"strings"
	"testing"
)

func preset(t *testing.T, vars ...string) (*Policy, string) {
	t.Helper()
	for i := range vars {
		if !strings.HasPrefix(vars[i], "ZO_") {
			vars[i] = "O2_WORK_GROUP_" + vars[i]
		}
	}
	p, warnings, err := Preset(OpenObserve, vars)
	if err != nil {
		t.Fatal(err)
	}
	if err := p.Validate(); err != nil {
		t.Fatal(err)
	}
	return p, strings.Join(warnings, "\n")
}

func TestDefaults(t *testing.T) {
	got, warnings := preset(t)
	want := &Policy{
		Workloads: []Workload{
			{Name: "all"},
			{Name: "short", Parent: "all", RoleGroup: RoleInteractive, ResourceShare: 0.8,
				MaxConcurrentQueries: 10, MaxConcurrentQueriesPerOrg: 10, MaxConcurrentQueriesPerUser: 4},
			{Name: "long", Parent: "all", RoleGroup: RoleInteractive, ResourceShare: 0.4,
				MaxConcurrentQueries: 5, MaxConcurrentQueriesPerOrg: 5, MaxConcurrentQueriesPerUser: 2},
			{Name: "background", Parent: "all", RoleGroup: RoleBackground, ResourceShare: 0.4, MaxConcurrentQueries: 10},
		},
		Classifier: &Classifier{1024, 10, 0.8, "short", "long", "background"},
	}
	if !reflect.DeepEqual(got, want) || warnings != "" {
		t.Errorf("got %+v, warnings %q", got, warnings)
	}
}

func TestEveryVariableLandsInItsPlace(t *testing.T) {
	got, _ := preset(t, "BASE_SPEED=512", "BASE_SECS=2.5", "CPU_LIMIT_ENABLED=True", "DYNAMIC_RESOURCE=0",
		"MAX_NODES_PER_QUERY=3", "NODE_SELECTION_STRATEGY=org", "RESERVED_TTL_MS=750",
		"SHORT_MAX_PERCENT=0.5", "LONG_MAX_PERCENT=0.3", "BACKGROUND_MAX_PERCENT=0.2",
		"SHORT_MAX_CONCURRENCY=11", "LONG_MAX_CONCURRENCY=12", "BACKGROUND_MAX_CONCURRENCY=13",
		"ORG_SHORT_MAX_CONCURRENCY=14", "ORG_LONG_MAX_CONCURRENCY=15",
		"USER_SHORT_MAX_CONCURRENCY=16", "USER_LONG_MAX_CONCURRENCY=17",
		"SHORT_PER_NODE_SLOTS=4", "LONG_PER_NODE_SLOTS=5", "BACKGROUND_PER_NODE_SLOTS=6")
	want := &Policy{
		Workloads: []Workload{
			{Name: "all"},
			{"short", "all", 11, 14, 16, 0.5, RoleInteractive, 4, SelectOrg, 3, 0.5},
			{"long", "all", 12, 15, 17, 0.3, RoleInteractive, 5, SelectOrg, 3, 0.3},
			{"background", "all", 13, 0, 0, 0.2, RoleBackground, 6, SelectOrg, 3, 0.2},
		},
		Classifier: &Classifier{512, 2.5, 0.5, "short", "long", "background"},
		LimitCPU:   true, FixedAllowance: true, ReservedTTLMillis: 750,
	}
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v", got)
	}
}

func TestSlotsReplaceOnlyTheDefaultCap(t *testing.T) {
	p, _ := preset(t, "MAX_NODES_PER_QUERY=3", "LONG_MAX_CONCURRENCY=5")
	short, _ := p.Workload("short")
	long, _ := p.Workload("long")
	if short.MaxConcurrentQueries != 0 || short.MaxConcurrentQueriesPerOrg != 10 || long.MaxConcurrentQueries != 5 {
		t.Errorf("got %+v and %+v", short, long)
	}
}

func TestWarnings(t *testing.T) {
	for variable, want := range map[string]string{
		"MAX_NODES_PER_QUERY=3":                "will not scale",
		"NODE_SELECTION_STRATEGY=org":          "no effect",
		"ZO_FEATURE_QUERY_QUEUE_ENABLED=false": "limits still hold",
	} {
		if _, got := preset(t, variable); !strings.Contains(got, want) {
			t.Errorf("%s: got %q, want %q", variable, got, want)
		}
	}
}

func TestValidateNamesTheFault(t *testing.T) {
	for want, spoil := range map[string]func(*Policy){
		"has 0 workloads":              func(p *Policy) { p.Workloads = nil },
		"exactly one root":             func(p *Policy) { p.Workloads[1].Parent = "" },
		`did you mean "all"`:           func(p *Policy) { p.Workloads[1].Parent = "al" },
		"cycle":                        func(p *Policy) { p.Workloads[1].Parent, p.Workloads[2].Parent = "long", "short" },
		`two workloads are called`:     func(p *Policy) { p.Workloads[1].Name = "long" },
		"max_slot_share is NaN":        func(p *Policy) { p.Workloads[1].MaxSlotShare = math.NaN() },
		"max_concurrent_queries is -1": func(p *Policy) { p.Workloads[1].MaxConcurrentQueries = -1 },
		`node_selection is "near"`:     func(p *Policy) { p.Workloads[1].NodeSelection = "near" },
		"runs no queries":              func(p *Policy) { p.Workloads[0].SlotsPerNode = 1 },
		`"all" is not a leaf`:          func(p *Policy) { p.Classifier.Long = "all" },
		"base_seconds is +Inf":         func(p *Policy) { p.Classifier.BaseSeconds = math.Inf(1) },
	} {
		p, _ := preset(t)
		spoil(p)
		if err := p.Validate(); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}
