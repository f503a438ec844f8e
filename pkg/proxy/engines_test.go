package proxy

import (
	"encoding/base64"
	"fmt"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/pkg/client"
)

func TestQueriesAreReadFromWhereEachEnginesClientsPutThem(t *testing.T) {
	basic := "Basic " + base64.StdEncoding.EncodeToString([]byte("ana:secret"))
	encoded := strings.ReplaceAll(base64.URLEncoding.EncodeToString([]byte(`select * from "k8s" where a > '???'`)), "=", ".")
	for _, c := range []struct {
		dialect
		target, body string
		headers      []string
		want         client.Query
	}{
		{clickHouse{}, "/?query=SELECT+2;", "", nil, client.Query{User: "default"}},
		{clickHouse{}, "/?user=bo&workload=etl&database=logs&query_id=7", "SELECT 2", nil, client.Query{User: "bo", Workload: "etl", Stream: "logs", Label: "7"}},
		{clickHouse{}, "/?workload=etl", "SELECT 2 SETTINGS workload = 'bi'", []string{"Authorization", basic}, client.Query{User: "ana", Workload: "bi"}},
		{clickHouse{}, "/", "KILL QUERY", []string{"X-ClickHouse-User", "cy", "Content-Encoding", "br"}, client.Query{User: "cy"}},
		{loki{}, "/loki/api/v1/query", "", []string{"X-Scope-OrgID", "b|a|b", "X-Loki-Actor-Path", "users||joe"}, client.Query{Org: "a|b", Actor: []string{"users", "joe"}}},
		{
			openObserve{}, "/api/acme/_search?type=traces", `{"query":{"sql":"SELECT extract(day FROM ts) FROM nginx"},"search_type":"alerts"}`,
			[]string{"Authorization", basic}, client.Query{Org: "acme", User: "ana", Stream: "nginx", StreamType: "traces", Kind: "alert"},
		},
		{
			openObserve{}, "/api/acme/_search_stream?search_type=reports", `{"query":{"sql":"` + encoded + `"},"encoding":"base64"}`,
			nil, client.Query{Org: "acme", Stream: "k8s", StreamType: "logs", Kind: "report"},
		},
		{openObserve{}, "/base/api/acme/nginx/_values", "", nil, client.Query{Org: "acme", Stream: "nginx", StreamType: "logs"}},
	} {
		r := httptest.NewRequestWithContext(t.Context(), http.MethodPost, c.target, nil)
		for i := 0; i < len(c.headers); i += 2 {
			r.Header.Set(c.headers[i], c.headers[i+1])
		}
		got, queued := c.read(r, &prefix{[]byte(c.body), true})
		testkit.Equal(t, c.target, fmt.Sprintf("%+v %v", got, queued), fmt.Sprintf("%+v true", c.want))
	}
}

func TestStatementsThatAreNeverQueued(t *testing.T) {
	for sql, want := range map[string]bool{
		"/* why */ -- not\n KILL QUERY WHERE 1":                true,
		"select 1 format JSON;":                                true,
		"INSERT INTO db.t (a, b) VALUES (1, 'SELECT')":         true,
		"INSERT INTO `select` SETTINGS a = 1 FORMAT CSV\nWITH": true,
		"SELECT 1 FROM huge":                                   false,
		"SELECT 'KILL QUERY'":                                  false,
		"/* KILL QUERY */ SELECT 2":                            false,
		"INSERT INTO format SELECT * FROM huge FORMAT CSV":     false,
		"INSERT INTO db.values (SELECT 1) FORMAT CSV":          false,
		"INSERT INTO t":                                        false,
		"":                                                     false,
	} {
		testkit.Equal(t, sql, neverQueued([]byte(sql), true), want)
	}
	testkit.Equal(t, "a SELECT 1 whose rest is unread", neverQueued([]byte("SELECT 1 "), false), false)
}

func TestTheWorkloadIsTakenOutOfAStatement(t *testing.T) {
	for sql, want := range map[string]string{
		"SELECT 2 SETTINGS workload = 'a' FORMAT JSON":               "a: SELECT 2 FORMAT JSON",
		"SELECT 2 settings workload='a', max_threads = 1":            "a: SELECT 2 settings max_threads = 1",
		"SELECT 2 SETTINGS x = 1, `workload` = 'it''s', y = 2":       "it's: SELECT 2 SETTINGS x = 1, y = 2",
		"SELECT 2 SETTINGS workload = 'a', workload = 'b'":           "b: SELECT 2",
		"SELECT x, workload = 'a' FROM t":                            ": SELECT x, workload = 'a' FROM t",
		"SELECT 'SETTINGS workload = \\'a\\''":                       ": SELECT 'SETTINGS workload = \\'a\\''",
		"SELECT * FROM (SELECT 2 SETTINGS workload = 'a')":           ": SELECT * FROM (SELECT 2 SETTINGS workload = 'a')",
		"SELECT settings, workload = 'a' FROM t":                     ": SELECT settings, workload = 'a' FROM t",
		"SELECT a FROM system.settings ORDER BY a, workload='a'":     ": SELECT a FROM system.settings ORDER BY a, workload='a'",
		"CREATE TABLE t (a Int8) ENGINE = X SETTINGS workload = 'a'": ": CREATE TABLE t (a Int8) ENGINE = X SETTINGS workload = 'a'",
	} {
		left := []byte(sql)
		testkit.Equal(t, sql, takeWorkload(left)+": "+strings.Join(strings.Fields(string(left)), " "), want)
	}
}

func FuzzStatements(f *testing.F) {
	f.Add("INSERT INTO t SELECT 'a\\'' /* ) */ FROM \"x\" SETTINGS workload = 'a', b = (1), workload = `c")
	f.Fuzz(func(t *testing.T, sql string) {
		left := []byte(sql)
		neverQueued(left, true)
		firstTable(left)
		takeWorkload(left)
		for i := range left {
			if left[i] != sql[i] && (left[i] != ' ' || !strings.Contains(sql, "workload")) {
				t.Fatalf("%q became %q", sql, left)
			}
		}
	})
}

func TestACallerMayLowerClickHousesSettingsButNotRaiseThem(t *testing.T) {
	f := newFixture(t, 1, `SET limit_cpu = true; CREATE WORKLOAD all SETTINGS resource_share = 0.5; CREATE WORKLOAD bi IN all SETTINGS
		engine.max_execution_time = 30, engine.max_threads = 16, engine.priority = 3, engine.readonly = 2, engine.max_memory_usage = 1000`)
	upstream := f.serve(echo("a"))
	p := f.proxy(Config{Engine: ClickHouse}, upstream)
	const tier = "max_execution_time=30&max_memory_usage=1000&max_threads=2&priority=3&query_id=q&readonly=2"
	for wishes, want := range map[string]string{
		"": tier,
		"max_execution_time=31&max_threads=3&priority=1&readonly=1":            tier,
		"max_execution_time=0&max_threads=auto&priority=0&max_memory_usage=-1": tier,
		"max_threads=9&max_threads=1&max_memory_usage=1G":                      tier,
		"profile=big&other=a+b": "other=a%20b&profile=big&" + tier,
		"max_execution_time=5&max_threads=1&priority=9&max_memory_usage=7": "max_execution_time=5&max_memory_usage=7&max_threads=1&priority=9&query_id=q&readonly=2",
	} {
		got, _, _ := strings.Cut(p.call(200, "/?workload=bi&query_id=q&"+wishes, "SELECT 2").body, "\n")
		testkit.Equal(t, "the parameters for "+wishes, got, want)
	}
	r := f.proxy(Config{Engine: ClickHouse, ForwardWorkload: true, Headers: map[string]string{"workload": "X-Tier"}}, upstream).
		call(200, "/?query=SELECT+2+SETTINGS", "workload='other'", "X-Tier", "bi")
	testkit.Contains(t, r.body, "query=SELECT%202%20%20", "query_id="+r.Header.Get(ticketHeader), "&workload=bi\n                \n")
}
