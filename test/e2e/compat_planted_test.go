//go:build system

package e2e

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
)

// plantedChange replaces text in a file of release 1, whose source never changes.
// Its check must then report want, or nothing about it if want is empty.
type plantedChange struct{ check, file, old, new, want string }

var plantedChanges = []plantedChange{
	{"Go API", "querier/agent.go", "func (a *Agent) Metrics()", "func (a *Agent) Gatherer()", "(*Agent).Metrics: removed"},
	{"Go API", "hashring/ring.go", "type Node struct {", "type Node struct {\nZones []string", "Node: old is comparable, new is not"},
	{"Go API", "hashring/ring.go", "func mix(", "func Harmless() {}\nfunc mix(", ""},

	{"protos", "pkg/api/v1/leader.proto", "string label = 9;", "string title = 9;", `changed name from "label" to "title"`},
	{"protos", "internal/wire/wire.proto", "uint64 seq = 3;", "sint64 seq = 3;", `changed type from "uint64" to "sint64"`},
	{"protos", "internal/wire/wire.proto", "rpc Locate(LocateRequest) returns (Location);", "", `RPC "Locate" on service "Arbiter" was deleted`},
	{"protos", "internal/wire/wire.proto", "string release = 5;", "string release = 5; string harmless = 99;", ""},

	{"flags", "cmd/slotd/cancel.go", `Use: "cancel ID…"`, `Use: "stop ID…"`, "slotd cancel is a command"},
	{"flags", "cmd/slotd/drain.go", `defineSwitch(flags, "undo"`, `defineSwitch(flags, "revert"`, "slotd drain --undo takes bool"},
	{"flags", "cmd/slotd/proxy.go", `"DURATION", "30s"`, `"DURATION", "31s"`, `slotd proxy --grace has the default "30s"`},
	{"flags", "cmd/slotd/capacity.go", `"slots", "N"`, `"slots", "SIZE"`, "slotd agent --slots takes N"},
	{"flags", "cmd/slotd/sql.go", "cobra.MaximumNArgs(1)", "cobra.ExactArgs(1)", "slotd sql takes 0 arguments"},
	{"flags", "cmd/slotd/main.go", "addCompletions(root)", `root.Flags().Bool("version", false, ""); addCompletions(root)`, "slotd --version has the shorthand -v"},
	{"flags", "cmd/slotd/flags.go", `flag.Name == "help"`, `flag.Name == "help" || flag.Name == "advertise"`, "slotd leader --advertise is set by SLOTD_ADVERTISE"},
	{"flags", "cmd/slotd/version.go", "asJSON := ", `defineSwitch(cmd.Flags(), "harmless", ""); asJSON := `, ""},

	{"variables", "internal/setting/variables.go", `"RESERVED_TTL_MS"`, `"RESERVED_MS"`, "a wrong O2_WORK_GROUP_RESERVED_TTL_MS is refused"},
	{"variables", "internal/setting/variables.go", `"BASE_SECS", 10`, `"BASE_SECS", 11`, "by default openobserve has policy.base_seconds = 10"},
	{"variables", "internal/setting/variables.go", `"PER_USER_LIMIT", 5, Int(1, 50)`, `"PER_USER_LIMIT", 5, Int(1, 9)`, "SEARCH_PER_USER_LIMIT=13 gives"},
	{"variables", "cmd/slotd/security.go", `"SLOTD_CLUSTER_SECRET"`, `"SLOTD_SECRET"`, "the source names SLOTD_CLUSTER_SECRET"},
	{"variables", "cmd/slotd/run.go", "SLOTD_TICKET_NODES=", "SLOTD_TICKET_HOSTS=", "slotd run sets SLOTD_TICKET_NODES"},

	{"routes", "internal/apijson/http.go", "GET /v1/activity", "GET /v2/activity", "a leader answers GET /v1/activity with 200"},
	{"routes", "internal/apijson/http.go", "POST /v1/tickets/{id}/renew", "PUT /v1/tickets/{id}/renew", "a leader answers POST /v1/tickets/{id}/renew with 200"},
	{"routes", "querier/agent.go", "GET /v1/reservations/{ticket}", "GET /v1/reservation/{ticket}", "an agent answers GET /v1/reservations/{ticket} with 200"},
	{"routes", "internal/process/probes.go", "GET /healthz", "GET /livez", "a proxy answers GET /healthz with 200"},

	{"metrics", "leader/metrics.go", "slotd_leader_retries_total", "slotd_leader_attempts_total", "a leader has slotd_leader_retries_total"},
	{"metrics", "leader/internal/arbiter/metrics.go", `"suspect": 0`, `"doubtful": 0`, `a leader has slotd_cluster_nodes{state="suspect"}`},
	{"metrics", "querier/use.go", "grantedMetric, prometheus.CounterValue", "grantedMetric, prometheus.GaugeValue", "an agent has # TYPE slotd_agent_resource_granted_total counter"},
	{"metrics", "pkg/proxy/middleware.go", `[]string{"outcome"}`, `[]string{"result"}`, `a proxy has slotd_proxy_requests_total{outcome="admitted"}`},
	{"metrics", "querier/metrics.go", `gauge("slots", `, `gauge("harmless", "", func() float64 { return 0 }); gauge("slots", `, ""},
}

func TestCompatChecksFindPlantedBreaks(t *testing.T) {
	first := pastReleases(t)[0]
	changed := exportRelease(t, first)
	for _, change := range plantedChanges {
		path := filepath.Join(changed, change.file)
		source, err := os.ReadFile(path)
		testkit.OK(t, err)
		testkit.Equal(t, "the places of "+change.old, strings.Count(string(source), change.old), 1)
		testkit.OK(t, os.WriteFile(path, []byte(strings.Replace(string(source), change.old, change.new, 1)), 0o600))
	}
	was, now := buildTree(t, exportRelease(t, first)), buildTree(t, changed)
	for name, check := range compatChecks {
		t.Run(name, func(t *testing.T) {
			wanted := slices.DeleteFunc(slices.Clone(plantedChanges), func(c plantedChange) bool { return c.check != name || c.want == "" })
			testkit.Equal(t, "a break is planted for it", len(wanted) > 0, true)
			report := strings.Join(check(t, was, now), "\n")
			for _, change := range wanted {
				testkit.Contains(t, report, change.want)
			}
			testkit.Equal(t, "an addition is reported in:\n"+report, strings.Contains(strings.ToLower(report), "harmless"), false)
		})
	}
}
