package policy_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"math"
	"os"
	"reflect"
	"strings"
	"testing"

	"golang.org/x/text/encoding/unicode"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/policy"
)

func read(t testing.TB, source string, base *policy.Policy) *policy.Policy {
	t.Helper()
	p, _, err := policy.Read(policy.DetectFormat("", []byte(source)), []byte(source), base)
	if err != nil {
		t.Fatalf("%v, in:\n%s", err, source)
	}
	return p
}

func unlocked(t testing.TB, p *policy.Policy) *policy.Policy {
	t.Helper()
	p, _, err := p.Under(&policy.Policy{})
	testkit.OK(t, err)
	return p
}

func same(t testing.TB, got, want *policy.Policy) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Fatalf("got:\n%s\nwant:\n%s", got.SQL(), want.SQL())
	}
}

// loadsAgain checks every form that a policy is written in.
func loadsAgain(t testing.TB, p *policy.Policy) {
	t.Helper()
	asYAML, err := p.YAML()
	testkit.OK(t, err)
	asJSON, err := json.Marshal(p)
	testkit.OK(t, err)
	for _, written := range []string{p.SQL(), asYAML, string(asJSON), `{"version": 7, "policy": ` + string(asJSON) + "}"} {
		same(t, read(t, written, testkit.WorkGroups(t)), p)
	}
	stored := &policy.Policy{}
	testkit.OK(t, json.Unmarshal(asJSON, stored))
	same(t, stored, p)
}

func TestAllFormatsGiveOneTreeHoweverTheyAreSaved(t *testing.T) {
	teams, _, err := policy.ReadFile("testdata/teams.sql", policy.Nano, nil)
	testkit.OK(t, err)
	testkit.Contains(t, teams.SQL(), "max_bytes_per_second = 104857600 FOR remote_read", "max_burst_queries = 0", "FOR ORG 'zoë & co'")
	groups := testkit.WorkGroups(t, "MAX_NODES_PER_QUERY=3", "NODE_SELECTION_STRATEGY=stream", "SHORT_MAX_PERCENT=0.6", "CPU_LIMIT_ENABLED=1")
	for name, want := range map[string]*policy.Policy{"teams.sql": teams, "teams.yaml": teams, "teams.xml": teams, "groups.env": groups} {
		plain, err := os.ReadFile("testdata/" + name)
		testkit.OK(t, err)
		windows := strings.ReplaceAll(string(plain), "\n", "\r\n")
		wide, err := unicode.UTF16(unicode.LittleEndian, unicode.UseBOM).NewEncoder().String(strings.Replace(windows, `"1.0"`, `"1.0" encoding="UTF-16"`, 1))
		testkit.OK(t, err)
		for _, saved := range []string{string(plain), "\ufeff" + windows, wide} {
			p := read(t, saved, testkit.WorkGroups(t))
			same(t, unlocked(t, p), want)
			loadsAgain(t, p)
		}
	}
}

func TestPresetsAndOddNamesLoadAgain(t *testing.T) {
	for _, name := range []string{policy.OpenObserve, policy.Nano, policy.Loki, policy.Empty} {
		p, _, err := policy.Preset(name, nil)
		testkit.OK(t, errors.Join(err, p.Validate()))
		loadsAgain(t, p)
	}
	loadsAgain(t, read(t, "CREATE RESOURCE org (READ DISK `any`) CREATE WORKLOAD `if` CREATE WORKLOAD `null` IN `if` CREATE WORKLOAD `1.0` IN `null` "+
		"CREATE WORKLOAD `a\\\\``': #` IN `if` SETTINGS weight = 1e-30 FOR org, weight = 2 FOR ORG '<<', engine.x = '007', engine.y = 'no'", &policy.Policy{}))
}

func TestCommentsInJSONAndADeclaredCodePage(t *testing.T) {
	for _, source := range []string{
		"// One.\n{\"workloads\": [/* two */ {\"name\": \"zoë//\"}]}",
		"<?xml version='1.0' encoding='windows-1252'?><c><resources_and_workloads>WORKLOAD `zo\xeb//`</resources_and_workloads></c>",
	} {
		testkit.Equal(t, "the name", read(t, source, &policy.Policy{}).Workloads[0].Name, "zoë//")
	}
}

func TestAFileWithoutARootAddsToItsBase(t *testing.T) {
	for _, source := range []string{
		"CREATE WORKLOAD etl IN all; CREATE WORKLOAD long IN all SETTINGS weight = 2",
		"workloads:\n- {name: etl, parent: all}\n- {name: long, parent: all, weight: 2}",
		"workloads:\n- &one {name: etl, parent: all}\n- {<<: *one, name: long, weight: 2}",
	} {
		p := read(t, source, read(t, source, testkit.WorkGroups(t)))
		testkit.Contains(t, p.SQL(), "short IN all SETTINGS max", "long IN all SETTINGS weight = 2;", "etl IN all;")
	}
}

func TestErrorsGiveLineColumnAndTheNearestName(t *testing.T) {
	deep := strings.Repeat("[", 100)
	for source, want := range map[string]string{
		"CREATE WORKLOAD all\n  SETTINGS wieght = 2":                  `line 2, column 12: unknown setting "wieght"; did you mean "weight"?`,
		"CREATE WORKLOAD all; CREATE WORKLOAD é":                      "line 1, column 38: expected the name",
		"CREATE WORKLOAD all; CREATE WORKLOAD x IN al":                `line 1, column 43: workload "x" is in "al", which does not exist; did you mean "all"?`,
		"CREATE WORKLAOD all":                                         "line 1, column 8: expected WORKLOAD or RESOURCE, but found \"WORKLAOD\"; did you mean WORKLOAD?",
		"CREATE WORKLOAD all SETTING weight = 2":                      "did you mean SETTINGS?",
		"CREATE WORKLOAD all SETTINGS queue_order = 'lifo'":           "column 44: queue_order cannot be \"lifo\": use one of fifo, fair",
		"CREATE WORKLOAD all /* open":                                 "column 21: the comment is never closed",
		"CREATE WORKLOAD all;\nSET long_workload = 'al'":              `line 2, column 21: long_workload is "al"`,
		"CREATE WORKLOAD all SETTINGS slots_per_node = 1 FOR ORG 'a'": `unknown setting "slots_per_node"`,
		"workloads:\n  - name: all\n    max_concurent_queries: 1":     `line 3, column 5: unknown setting "max_concurent_queries"; did you mean "max_concurrent_queries"?`,
		"workloads:\n  - name: all\n  - name: x\n    parent: al":      `line 3, column 5: workload "x" is in "al"`,
		"workloads:\n  - name: all\n    weight: .nan":                 "line 3, column 13: weight cannot be",
		"workloads:\n  - name: all\n    weight:":                      "weight must be a single value",
		"workloads:\n  - {name: all, weight: 1, weight: 2}":           `line 2, column 28: "weight" is given twice`,
		"workloads:\n  - name: all\n  - {name: all, parent: all}":     "line 3, column 5: \"all\" is defined twice",
		"workload: []":                                `did you mean "workloads"?`,
		"workloads:\n\t- name: all":                   "line 2, column 1: this is not YAML: indent with spaces",
		"workloads: []\n---\nworkloads: []":           "line 3, column 1: a second document",
		"workloads:\n  - &a {<<: *a}":                 "nested over",
		"{\"workloads\": [\n  {\"name\": \"all\",}]}": "line 2, column 18: this is not JSON",
		`{"workloads": ` + deep:                       "nested over 64",
		"<clickhouse>\n<resources_and_workloads>\n<!-- a\nb --> WORKLOAD all SETTINGS x = 1</resources_and_workloads></clickhouse>": "line 4, column 29: unknown setting",
		"<clickhouse>\n <a></b>":                                         "line 2, column 9: this is not XML",
		"<clickhouse><logger/></clickhouse>":                             "nothing in it bears on a policy",
		strings.Repeat("<a>", 100):                                       "nested over 64",
		"# limits\nO2_WORK_GROUP_LONG_MAX_PERCENT = 40":                  `line 2, column 34: O2_WORK_GROUP_LONG_MAX_PERCENT="40" is not allowed`,
		"O2_WORK_GROUP_BASE_SEC=4":                                       "did you mean O2_WORK_GROUP_BASE_SECS?",
		"# nothing":                                                      "defines nothing",
		"CREATE WORKLOAD all" + strings.Repeat(" ", policy.MaxTextBytes): "over 2 MiB",
		"CREATE WORKLOAD all CREATE WORKLOAD a IN all SETTINGS guaranteed_slot_share = 0.7 CREATE WORKLOAD b IN all SETTINGS guaranteed_slot_share = 0.4": "comes to 1.1",
	} {
		_, _, err := policy.Read(policy.DetectFormat("", []byte(source)), []byte(source), &policy.Policy{})
		if !strings.Contains(fmt.Sprint(err), want) {
			t.Errorf("%.80q: got %v, want %q", source, err, want)
		}
	}
}

func TestAStructIsHeldToTheSameRules(t *testing.T) {
	for want, spoil := range map[string]func(*policy.Policy){
		"is the root already":              func(p *policy.Policy) { p.Workloads[1].Parent = "" },
		"inside itself":                    func(p *policy.Policy) { p.Workloads[1].Parent, p.Workloads[2].Parent = "long", "short" },
		`max_slot_share cannot be "NaN"`:   func(p *policy.Policy) { p.Workloads[1].MaxSlotShare = math.NaN() },
		`max_concurrent_queries cannot be`: func(p *policy.Policy) { p.Workloads[1].MaxConcurrentQueries = -1 },
		`write it as "fair"`:               func(p *policy.Policy) { p.Workloads[1].QueueOrder = "FAIR" },
		"printable text":                   func(p *policy.Policy) { p.Workloads[0].Name = "\x1b" },
		"create the resource first":        func(p *policy.Policy) { p.Workloads[1].For = map[string]policy.Overrides{"r": {"weight": 1}} },
		"base_seconds cannot be":           func(p *policy.Policy) { p.BaseSeconds = math.Inf(1) },
		"needs an operation":               func(p *policy.Policy) { p.Resources = []policy.Resource{{Name: "r"}} },
	} {
		p := testkit.WorkGroups(t)
		spoil(p)
		testkit.Contains(t, fmt.Sprint(p.Validate()), want)
	}
}

func FuzzRead(f *testing.F) {
	for _, name := range []string{"teams.yaml", "teams.xml", "groups.env"} {
		sample, err := os.ReadFile("testdata/" + name)
		testkit.OK(f, err)
		f.Add(sample)
	}
	f.Add([]byte(`{"workloads": [{"name": "all", "weight": 2}]}`))
	f.Add([]byte(nodeXML))
	f.Fuzz(func(t *testing.T, source []byte) {
		if p, _, err := policy.Read(policy.DetectFormat("", source), source, &policy.Policy{}); err == nil {
			loadsAgain(t, p)
		}
	})
}
