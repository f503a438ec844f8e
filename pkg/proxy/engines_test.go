package proxy

import (
	"bytes"
	"compress/gzip"
	"compress/zlib"
	"encoding/base64"
	"errors"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"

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
		got, refusal := c.read(r, &prefix{[]byte(c.body), true})
		testkit.Equal(t, c.target, fmt.Sprintf("%+v %v", got, refusal == nil), fmt.Sprintf("%+v true", &c.want))
	}
}

func TestStatementsThatAreNeverQueued(t *testing.T) {
	for sql, want := range map[string]bool{
		"/* why */ -- not\n KILL QUERY WHERE 1":                true,
		"select 1 format JSON;":                                true,
		"INSERT INTO db.t (a, b) VALUES (1, 'SELECT')":         true,
		"INSERT INTO `select` SETTINGS a = 1 FORMAT CSV\nWITH": true,
		"INSERT INTO TABLE format FORMAT CSV\nSELECT $":        true,
		"KILL QUERY WHERE (SELECT count() FROM huge) = 0":      false,
		"INSERT INTO t VALUES ((SELECT count() FROM huge))":    false,
		"/* /* */ KILL */ SHOW TABLES":                         false,
		"INSERT INTO t // VALUES\nSELECT 2":                    false,
		"INSERT INTO db.table SELECT 2 FORMAT CSV":             false,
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
		"SELECT 2 SETTINGS workload = 'a' FORMAT JSON":                                     "a: SELECT 2 FORMAT JSON",
		"SELECT 2 settings workload='a', max_threads = 1":                                  "a: SELECT 2 settings max_threads = 1",
		"SELECT 2 SETTINGS x = 1, `workload` = 'it''s', y = 2":                             "it's: SELECT 2 SETTINGS x = 1, y = 2",
		"SELECT 2 SETTINGS workload = 'a', workload = 'b'":                                 "b: SELECT 2",
		"SELECT 2 SETTINGS a = -1.5, m = {'a': 1, 'b': 2}, workload = 'a'":                 "a: SELECT 2 SETTINGS a = -1.5, m = {'a': 1, 'b': 2}",
		"INSERT INTO t SELECT * FROM input('s String') FORMAT TSV SETTINGS workload = 'a'": ": INSERT INTO t SELECT * FROM input('s String') FORMAT TSV SETTINGS workload = 'a'",
		"SELECT x, workload = 'a' FROM t":                                                  ": SELECT x, workload = 'a' FROM t",
		"SELECT 'SETTINGS workload = \\'a\\''":                                             ": SELECT 'SETTINGS workload = \\'a\\''",
		"SELECT * FROM (SELECT 2 SETTINGS workload = 'a')":                                 ": SELECT * FROM (SELECT 2 SETTINGS workload = 'a')",
		"SELECT settings, workload = 'a' FROM t":                                           ": SELECT settings, workload = 'a' FROM t",
		"SELECT a FROM system.settings ORDER BY a, workload='a'":                           ": SELECT a FROM system.settings ORDER BY a, workload='a'",
		"CREATE TABLE t (a Int8) ENGINE = X SETTINGS workload = 'a'":                       ": CREATE TABLE t (a Int8) ENGINE = X SETTINGS workload = 'a'",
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
		engine.max_execution_time = 30, engine.max_threads = 16, engine.priority = 3, engine.readonly = 2, engine.max_memory_usage = '1K'`)
	upstream := f.serve(echo("a"))
	p := f.proxy(Config{Engine: ClickHouse}, upstream)
	const tier = "max_execution_time=30&max_memory_usage=1000&max_threads=2&priority=3&query_id=q&readonly=2"
	for wishes, want := range map[string]string{
		"": tier,
		"max_execution_time=31&max_threads=3&priority=1&readonly=1":            tier,
		"max_execution_time=0&max_threads=auto&priority=0&max_memory_usage=-1": tier,
		"max_threads=9&max_threads=1&max_memory_usage=1G":                      tier,
		"profile=big&other=a+b": "other=a%20b&profile=big&" + tier,
		"max_execution_time=4.5&max_threads=1&priority=9&max_memory_usage=7": "max_execution_time=5&max_memory_usage=7&max_threads=1&priority=9&query_id=q&readonly=2",
	} {
		got, _, _ := strings.Cut(p.call(200, "/?workload=bi&query_id=q&"+wishes, "SELECT 2").body, "\n")
		testkit.Equal(t, "the parameters for "+wishes, got, want)
	}
	testkit.Contains(t, p.call(400, "/?query=SELECT+2&a=%zz", "").body, "escape")
	p.call(400, "/?query=SELECT+2"+strings.Repeat("&", 10_000), "")
	for settings, want := range map[Settings]string{NoSettings: "\nquery_id=q\n", WorkloadSettings: "max_threads=16"} {
		testkit.Contains(t, "\n"+f.proxy(Config{Engine: ClickHouse, Settings: settings}, upstream).call(200, "/?workload=bi&query_id=q", "SELECT 2").body, want)
	}
	r := f.proxy(Config{Engine: ClickHouse, ForwardWorkload: true, Headers: map[string]string{"workload": "X-Tier"}}, upstream).
		call(200, "/?query=SELECT+2+SETTINGS", "workload='other'", "X-Tier", "bi")
	testkit.Contains(t, r.body, "query=SELECT%202%20%20", "query_id="+r.Header.Get(ticketHeader), "&workload=bi\n                \n")
}

func TestCompressedInsertsAreNotQueued(t *testing.T) {
	for encoding, compress := range map[string]func(io.Writer) io.WriteCloser{
		"gzip":    func(w io.Writer) io.WriteCloser { return gzip.NewWriter(w) },
		"deflate": func(w io.Writer) io.WriteCloser { return zlib.NewWriter(w) },
		"lz4":     func(w io.Writer) io.WriteCloser { return lz4.NewWriter(w) },
		"zstd":    func(w io.Writer) io.WriteCloser { z, _ := zstd.NewWriter(w); return z },
	} {
		for sql, queued := range map[string]bool{"INSERT INTO t FORMAT CSV\n" + strings.Repeat("1\n", 50_000): false, "SELECT 1": true} {
			var body bytes.Buffer
			w := compress(&body)
			_, err := io.WriteString(w, sql)
			testkit.OK(t, errors.Join(err, w.Close()))
			r := httptest.NewRequestWithContext(t.Context(), http.MethodPost, "/", nil)
			r.Header.Set("Content-Encoding", encoding)
			q, _ := clickHouse{}.read(r, &prefix{body.Bytes(), true})
			testkit.Equal(t, encoding+" "+sql[:6]+" is queued", q != nil, queued)
		}
	}
}

func TestAKillGoesToEveryServerAndASessionToOne(t *testing.T) {
	f := newFixture(t, 0, oneAtATime)
	silent := func(http.ResponseWriter, *http.Request) {}
	p := f.proxy(Config{Engine: ClickHouse}, f.serve(silent), f.serve(echo("has it")), f.serve(silent))
	sessions := f.proxy(Config{Engine: ClickHouse}, f.serve(echo("a")), f.serve(echo("b")), f.serve(echo("c")))
	first := sessions.call(200, "/?session_id=s", "SET a = 1").Header.Get("Upstream")
	for range 4 {
		testkit.Contains(t, p.call(200, "/", "KILL QUERY WHERE 1").body, "KILL QUERY WHERE 1")
		testkit.Equal(t, "the session's server", sessions.call(200, "/?session_id=s", "SELECT 2").Header.Get("Upstream"), first)
	}
}

func TestAHeaderThatTheEngineWouldNotSeeIsNotBelieved(t *testing.T) {
	f := newFixture(t, 1, oneAtATime)
	r := f.proxy(Config{Engine: ClickHouse}, f.serve(echo("a"))).
		call(200, "/?user=ana", "SELECT 2", "X-ClickHouse-User", "admin", "Connection", "X-ClickHouse-User, "+memoryHeader)
	testkit.Equal(t, "the user", f.ticket(r.Header.Get(ticketHeader)).GetUser(), "ana")
	testkit.Contains(t, r.body, memoryHeader)
}
