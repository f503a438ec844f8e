package e2e

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/transport"
)

type explanation struct {
	State    string
	Workload string
	Nodes    []string
	Position int
	Limit    struct {
		Kind        string
		Used, Limit float64
	}
	Holders []struct {
		User    string
		Queries int
	}
	Remedy struct{ SQL string }
}

func TestExplainAndItsRemedyLetsTheQueryIn(t *testing.T) {
	t.Parallel()
	c := newCluster(t, 2, 3, testkit.SlotsOn...)
	const ana = `"org": "acme", "user": "ana"`
	preview := func(fields string) explanation {
		return parse[explanation](t, c.via.call(200, "POST", "/v1/explain", "{"+fields+"}").body)
	}
	idle := preview(ana + `, "scan_bytes": 9000000000000`)
	testkit.Equal(t, "a query for an idle cluster", fmt.Sprint(idle.State, " ", idle.Workload, len(idle.Nodes)), "running long3")
	c.via.call(400, "POST", "/v1/explain", `{"scan_bytes": -1}`)
	c.via.call(404, "GET", "/v1/tickets/nothing-1/explain", "")
	c.awaitIdle()

	for range 4 {
		c.leaders[0].submit(201, ana)
	}
	testkit.Contains(t, c.cli("explain", "--org", "acme", "--user", "ana").wantExit(0), "would wait", "4 of 4")
	c.awaitCounts("short", 4, 0)
	c.via.submit(202, ana)
	sixth := c.via.submit(202, ana).ID
	testkit.Contains(t, c.cli("explain", sixth).wantExit(0), "is queued", "short, because it gives no scan size", "4 of 4", "max_concurrent_queries_per_user of short to 6")
	e := parse[explanation](t, c.cli("explain", sixth, "--json").wantExit(0))
	testkit.Equal(t, "the hold", fmt.Sprint(e.Position, e.Limit, e.Holders, len(e.Nodes)), "2 {user_limit 4 4} [{ana 4}] 3")

	c.cli("sql", e.Remedy.SQL).wantExit(0)
	testkit.Equal(t, "its state after the remedy", c.via.get(sixth, "?wait=30s").State, "running")
	testkit.Contains(t, c.cli("explain", sixth).wantExit(0), "is running")

	c.cli("sql", "CREATE WORKLOAD huge IN all SETTINGS slots_per_node = 17").wantExit(0)
	testkit.Contains(t, c.cli("explain", "--workload", "huge").wantExit(0), "would be refused", "never_fits")
}

func TestABoundTokenIsNotToldOfOtherTenants(t *testing.T) {
	t.Parallel()
	creds, c := newCredentials(t), newCluster(t, 0, 0, "SHORT_MAX_CONCURRENCY=2")
	const acme = "token-of-acme-0123456789"
	creds.write("tokens.yaml", creds.read("tokens.yaml")+"\n- {name: acme, role: client, org: acme, token: "+acme+"}")
	c.env = append(c.env, creds.access()...)
	c.populate(1, 0)
	plain := bearer(creds.read("client.token"))
	rival := parse[ticket](t, c.via.call(201, "POST", "/v1/tickets", `{"org": "rival", "lease": "10m"}`, plain...).body).ID
	c.via.call(201, "POST", "/v1/tickets", `{"user": "ana", "lease": "10m"}`, bearer(acme)...)

	testkit.Contains(t, c.via.call(200, "POST", "/v1/explain", "", plain...).body, `"rival"`, `"sql":""`)
	testkit.Contains(t, c.via.call(200, "POST", "/v1/explain", "", bearer(creds.read("read.token"))...).body, "CREATE OR REPLACE")
	seen := c.via.call(200, "POST", "/v1/explain", "", bearer(acme)...).body
	testkit.Contains(t, seen, `"ana"`, `"other_holders":1`, `"sql":""`)
	testkit.Equal(t, "it names the rival", strings.Contains(seen, "rival") || strings.Contains(seen, rival), false)
	c.via.call(403, "POST", "/v1/explain", `{"org": "rival"}`, bearer(acme)...)
	c.via.call(404, "GET", "/v1/tickets/"+rival+"/explain", "", bearer(acme)...)
}

func TestARecordedTraceCanBeSimulated(t *testing.T) {
	t.Parallel()
	dir := t.TempDir()
	file, page, tighter := filepath.Join(dir, "trace.csv"), filepath.Join(dir, "report.html"), filepath.Join(dir, "tighter.sql")
	dev := slotd(t, nil, "dev", "--http", transport.FreeLoopback, "--etcd-listen", transport.FreeLoopback, "--record", file).ready("cluster")
	var ids []string
	for _, fields := range []string{`"org": "=cmd()", "user": "a,\"b\""`, `"scan_bytes": 9000000000000`, `"kind": "alert"`, `"kind": "report"`} {
		ids = append(ids, dev.submit(201, fields).ID)
	}
	for _, id := range ids {
		dev.release(id)
	}
	dev.signal(syscall.SIGTERM)
	dev.wantExit(0)
	recorded, err := os.ReadFile(file)
	testkit.OK(t, err)
	testkit.Contains(t, string(recorded), `'=cmd(),"a,""b"""`)

	testkit.OK(t, os.WriteFile(tighter, []byte("CREATE OR REPLACE WORKLOAD background IN all SETTINGS max_concurrent_queries = 1"), 0o600))
	type report struct {
		Workloads map[string]struct{ Admitted, Queued int }
		Compared  *report
	}
	r := parse[report](t, slotd(t, nil, "simulate", file, "--json", "--compare", tighter, "--html", page).wantExit(0))
	testkit.Equal(t, "the first policy", fmt.Sprint(r.Workloads), "map[background:{2 0} long:{1 0} short:{1 0}]")
	testkit.Equal(t, "those queued under the second", r.Compared.Workloads["background"].Queued, 1)
	html, err := os.ReadFile(page)
	testkit.OK(t, err)
	testkit.Contains(t, string(html), "tighter.sql", "<svg")
	slotd(t, nil, "simulate", file, "--fit-workload", "long").wantExit(2)
	slotd(t, nil, "simulate", file, "--html", file).wantExit(2)
}

func TestSimulationOfADayAtFacebook(t *testing.T) {
	t.Parallel()
	out := slotd(t, nil, "simulate", testkit.Shared(t, "traces/facebook-2010.csv"), "--nodes", "10", "--json").wantExit(0)
	testkit.Contains(t, out, `"total":25428,"admitted":25428,"rejected":0`, `"long":{"total":165,"admitted":165`)
}
