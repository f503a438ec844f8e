package e2e

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	clientv3 "go.etcd.io/etcd/client/v3"
	"go.uber.org/zap"
	"golang.org/x/sync/errgroup"

	"github.com/slotd/slotd/internal/testkit"
)

func writeFile(t *testing.T, name, content string) string {
	t.Helper()
	path := filepath.Join(t.TempDir(), name)
	testkit.OK(t, os.WriteFile(path, []byte(content), 0o600))
	return path
}

// clusterWith has three leaders with these variables, and no agents yet.
func clusterWith(t *testing.T, env ...string) *cluster {
	t.Helper()
	c := newCluster(t, 0, 0)
	c.env = env
	for range 3 {
		c.addLeader()
	}
	return c
}

// spread submits through the leaders in turn.
func (c *cluster) spread(wantCode, count int, fields string) (tickets []ticket) {
	c.t.Helper()
	for range count {
		c.turn++
		tickets = append(tickets, c.leaders[c.turn%len(c.leaders)].submit(wantCode, fields))
	}
	return tickets
}

// succession ends the one running ticket n times, and returns each that follows.
func (c *cluster) succession(holder ticket, n int) (next []ticket) {
	c.t.Helper()
	for range n {
		c.via.release(holder.ID)
		testkit.Eventually(c.t, func() error {
			running := parse[struct{ Tickets []ticket }](c.t, c.via.call(200, "GET", "/v1/tickets?state=running", "").body).Tickets
			if len(running) == 1 {
				holder = running[0]
			}
			return testkit.Same("the running tickets", len(running), 1)
		})
		next = append(next, holder)
	}
	return next
}

func labels(tickets []ticket) string {
	var all []string
	for _, t := range tickets {
		all = append(all, t.Label)
	}
	return strings.Join(all, " ")
}

func TestClickHousesExamples(t *testing.T) {
	c := clusterWith(t, "SLOTD_PRESET=empty")
	c.cli("sql", `CREATE RESOURCE query (QUERY)
		CREATE WORKLOAD all SETTINGS max_concurrent_queries = 1, max_waiting_queries = 41
		CREATE WORKLOAD admin IN all SETTINGS priority = -1
		CREATE WORKLOAD production IN all
		CREATE WORKLOAD analytics IN production SETTINGS weight = 9
		CREATE WORKLOAD ingestion IN production`).wantExit(0)
	holder := c.via.submit(201, `"workload": "ingestion"`)
	c.spread(202, 20, `"workload": "ingestion", "label": "i"`)
	c.spread(202, 20, `"workload": "analytics", "label": "a"`)
	c.spread(202, 1, `"workload": "admin", "label": "admin"`)
	testkit.Equal(t, "the refusal", c.via.submit(429, `"workload": "admin"`).Error.Code, "queue_full")
	testkit.Contains(t, c.cli("scheduler").wantExit(0), "/all/production/analytics", "41/41")
	order := c.succession(holder, 21)
	testkit.Equal(t, "the first", order[0].Label, "admin")
	for _, ten := range [][]ticket{order[1:11], order[11:]} {
		testkit.Equal(t, "analytics' part of "+labels(ten), strings.Count(labels(ten), "a"), 9)
	}

	c.via.call(200, "POST", "/v1/sql", `CREATE OR REPLACE WORKLOAD all SETTINGS max_queries_per_second = 0.001, max_burst_queries = 25;
		SET throw_on_unknown_workload = 1; PIN USER 'ana' TO WORKLOAD admin`)
	c.awaitCounts("all", 21, 0)
	testkit.Equal(t, "the pinned user's workload", c.spread(201, 5, `"workload": "analytics", "user": "ana"`)[0].Workload, "admin")
	testkit.Contains(t, c.via.submit(202, `"workload": "admin"`).Reason, "rate limit")
	testkit.Contains(t, c.leaders[0].submit(400, `"workload": "analitics"`).Error.Message, `did you mean "analytics"`)
	testkit.Contains(t, c.cli("sql", "select * from system.resources;").wantExit(0), "CREATE RESOURCE query (QUERY)")
	testkit.Contains(t, c.via.call(200, "GET", "/v1/workloads", "").body, `"name":"analytics","parent":"production"`)
}

func TestLokisOrder(t *testing.T) {
	c := clusterWith(t, "SLOTD_PRESET=loki")
	c.addAgents(1, "--slots", "1")
	holder := c.via.submit(201, `"org": "t"`)
	for pair := range strings.FieldsSeq("=0 a=1 b=2 b/b0=20 b/b1=21 c=3 c/c0=30 c/c0/c00=300 c/c0/c01=301 c/c1=31 c/c1/c10=310 c/c1/c11=311") {
		path, item, _ := strings.Cut(pair, "=")
		actor := strings.ReplaceAll(fmt.Sprintf("%q", strings.FieldsFunc(path, func(r rune) bool { return r == '/' })), " ", ",")
		c.spread(202, 1, fmt.Sprintf(`"org": "t", "actor": %s, "label": %q`, actor, item))
	}
	testkit.Equal(t, "the position of another tenant", c.via.submit(202, `"org": "u", "label": "other"`).Position, 2)
	testkit.Equal(t, "the order", labels(c.succession(holder, 13)), "0 other 1 2 3 20 30 21 31 300 310 301 311")
}

func TestNanosTiers(t *testing.T) {
	c := clusterWith(t, "SLOTD_PRESET=nano")
	c.addAgents(1, "--slots", "1")
	first := c.spread(201, 5, `"user": "ana"`)[0]
	refused := c.via.call(429, "POST", "/v1/tickets", `{"user": "ana", "workload": "analytics"}`)
	testkit.Contains(t, refused.body+refused.header.Get("Retry-After"), `"user_limit"`, "5 of 5", "}\n1")
	c.spread(201, 25, `"workload": "analytics"`)
	hunts := c.spread(202, 99, `"workload": "analytics"`)
	search := c.via.submit(202, `"user": "bo"`)
	testkit.Equal(t, "the positions", [2]int{search.Position, c.via.get(hunts[0].ID, "").Position}, [2]int{1, 2})
	testkit.Equal(t, "the refusal", c.via.submit(429, "").Error.Code, "queue_full")

	c.via.call(200, "POST", "/v1/tickets/"+first.ID+"/renew", `{"progress": {"rows_scanned": 12}}`)
	c.via.call(200, "DELETE", "/v1/tickets/"+first.ID, `{"result_count": 3, "result_url": "https://search.example/1"}`)
	testkit.Contains(t, c.via.call(200, "GET", "/v1/tickets/"+search.ID+"?wait=30s", "").body, `"running"`, `"max_execution_time":300`, `"priority":3`)
	testkit.Equal(t, "there is an estimate", strings.Contains(c.via.call(200, "GET", "/v1/tickets/"+hunts[98].ID, "").body, `"estimated_wait":"0s"`), false)
	testkit.Contains(t, c.leaders[0].call(200, "GET", "/v1/tickets?user=ana", "").body, `"completed"`, `"running"`, `"rows_scanned":12`, `"result_count":3`)

	c.etcd.kill()
	testkit.Contains(t, c.via.call(201, "POST", "/v1/tickets", `{"workload": "detection", "user": "ana"}`).body, `"max_threads":8`, `"name":"n0"`)
}

func TestOpenFnsLanes(t *testing.T) {
	c := clusterWith(t, "WORKER_WORKLOOPS=fast_lane:1 manual>*:1", "SLOTD_POLICY="+writeFile(t, "queues.yml", `workloads:
  - {name: all, node_selection: any}
  - {name: default, parent: all}
  - {name: manual, parent: all}
  - {name: fast_lane, parent: all}`))
	c.addAgents(1, "--memory", "3GiB")
	testkit.Contains(t, c.agents[0].stderr.String(), `"level":"WARN","msg":"the lanes add up to 4.0 GiB of memory, but the node has 3.0 GiB`)
	holder := c.via.submit(201, "")
	c.spread(202, 5, `"label": "d"`)
	c.spread(202, 2, `"workload": "manual", "label": "m"`)
	fast := c.via.submit(201, `"workload": "fast_lane"`)
	testkit.Contains(t, c.cli("status").wantExit(0), "fast_lane:1/1 manual>*:1/1")
	c.via.release(fast.ID)
	order := c.succession(holder, 7)
	testkit.Equal(t, "the order", labels(order), "m m d d d d d")
	c.via.release(order[6].ID)
	c.spread(201, 2, `"workload": "fast_lane"`) // The second steals through the wildcard.
}

func (c *cluster) wantLimit(limit int) {
	c.t.Helper()
	for _, l := range c.leaders {
		testkit.Contains(c.t, l.call(200, "GET", "/v1/policy", "").body, fmt.Sprintf(`"name":"team","parent":"all","max_concurrent_queries":%d}`, limit))
	}
}

func TestTheLifeOfAPolicy(t *testing.T) {
	startup := writeFile(t, "config.xml", "<clickhouse><resources_and_workloads>WORKLOAD all SETTINGS max_concurrent_queries = 9</resources_and_workloads></clickhouse>")
	c := clusterWith(t, "SLOTD_POLICY="+startup)
	testkit.Contains(t, c.cli("policy", "check", startup).wantExit(0), "is valid: 1 workload")
	locked := c.cli("sql", "CREATE OR REPLACE WORKLOAD all")
	locked.wantExit(1)
	testkit.Contains(t, locked.stderr.String(), "locked")
	c.via.call(400, "PUT", "/v1/policy", "workloads: [{name: all}]")

	c.cli("sql", "--author", "ana", "CREATE WORKLOAD team IN all SETTINGS max_concurrent_queries = 1").wantExit(0)
	c.wantLimit(1)
	c.via.submit(201, `"workload": "team"`)
	waiter := c.via.submit(202, `"workload": "team"`)
	for i, format := range []string{"yaml", "sql", "json"} {
		shown := c.cli("policy", "show", "1", "--format", format).wantExit(0)
		edited := strings.NewReplacer("queries: 1", fmt.Sprint("queries: ", i+2), "queries = 1", fmt.Sprint("queries = ", i+2), `queries":1`, fmt.Sprint(`queries":`, i+2)).Replace(shown)
		testkit.Contains(t, c.cli("policy", "apply", writeFile(t, "edited."+format, edited)).wantExit(0), "+ CREATE WORKLOAD team", fmt.Sprint("Version ", i+2))
		c.wantLimit(i + 2)
	}
	testkit.Equal(t, "the waiter's state", c.via.get(waiter.ID, "?wait=30s").State, "running")
	bad := c.cli("policy", "apply", writeFile(t, "bad.yaml", "workloads:\n  - name: team\n    parnet: all"))
	bad.wantExit(1)
	testkit.Contains(t, bad.stderr.String(), "bad.yaml: line 3, column 5", `"parent"`)
	testkit.Contains(t, c.cli("sql", "--dry-run", "DROP WORKLOAD team").wantExit(0), "- CREATE WORKLOAD team", "Nothing changed")
	c.via.call(409, "POST", "/v1/sql", "DROP WORKLOAD team", "If-Match", `"3"`)

	var editors errgroup.Group
	for i := range 12 {
		editors.Go(func() error {
			r, err := c.leaders[i%3].try("POST", "/v1/sql", fmt.Sprintf("CREATE WORKLOAD w%d IN all", i))
			return errors.Join(err, testkit.Same("the status of "+r.body, r.code, 200))
		})
	}
	testkit.OK(t, editors.Wait())
	testkit.Equal(t, "the edits kept", strings.Count(c.cli("workloads").wantExit(0), "CREATE WORKLOAD w"), 12)
	c.cli("policy", "rollback", "2").wantExit(0)
	c.wantLimit(2)
	testkit.Contains(t, c.cli("policy", "history").wantExit(0), "ana", "17 ", "roll back to 2")

	etcd, err := clientv3.New(clientv3.Config{Endpoints: []string{c.etcd.Listen}, Logger: zap.NewNop()})
	testkit.OK(t, err)
	defer etcd.Close()
	for _, key := range c.keys("/slotd/default/policy/") {
		_, err := etcd.Put(t.Context(), key, `{"format_version":1,"version":99,"policy":{"workloads":[{"name":"all","max_concurent_queries":1}]}}`)
		testkit.OK(t, err)
	}
	testkit.Eventually(t, func() error {
		shown, kept := c.via.call(200, "GET", "/v1/status", "").body, c.via.call(200, "GET", "/v1/policy/history", "").body
		return testkit.Same("told and mended: "+shown+kept, strings.Contains(shown, "version 17 stays in force") && strings.Contains(kept, `"version":17`), true)
	})
	c.addLeader()
	c.wantLimit(2)
	testkit.Contains(t, c.via.submit(202, `"workload": "team"`).Reason, "2 of 2")

	c.cli("policy", "reset").wantExit(0)
	testkit.Equal(t, "the policy", c.cli("policy", "show", "--format", "sql").wantExit(0), "CREATE WORKLOAD all SETTINGS max_concurrent_queries = 9;\nLOCK WORKLOAD all;\n")
	testkit.Contains(t, c.via.call(200, "GET", "/v1/status", "").body, `"policy_version":18`)
}
