//go:build system

package e2e

import (
	"cmp"
	"encoding/json"
	"fmt"
	"strings"
	"testing"

	"github.com/chromedp/chromedp"
	"github.com/chromedp/chromedp/kb"
	"golang.org/x/sync/errgroup"

	"github.com/slotd/slotd/internal/testkit"
)

const queuedCard, runningCard, finishedCard = "[data-key=Queued]", "[data-key=Running]", "[data-key=Finished]"

func TestSystemConsoleFromEmptyToDisconnected(t *testing.T) {
	c := newCluster(t, 2, 0, testkit.SlotsOn...)
	b := openConsole(t, c.via, "")
	b.sees("#overview", "There are no nodes", "the arbiter is l0", "background")
	b.shoot("empty")
	b.do(chromedp.KeyEvent(kb.Tab + kb.Tab + kb.Enter))
	b.sees("#searches", "None.", "None in the last 5 minutes")

	c.addAgents(2, "--cpu", "16", "--memory", "64GiB")
	c.addAgents(1, "--workloops", "short:4 long>*:12", "--memory", "64GiB")
	var ids []string
	for i := range 4 {
		ids = append(ids, c.leaders[0].submit(201, fmt.Sprintf(`"org": "acme", "user": "ana", "label": "search %d"`, i)).ID)
	}
	c.via.submit(202, `"org": "acme", "user": "ana", "label": "fifth"`)
	sixth := c.leaders[0].submit(202, `"org": "acme", "user": "ana", "label": "sixth"`).ID
	c.via.call(200, "POST", "/v1/tickets/"+ids[0]+"/renew", `{"progress": {"fraction": 0.4, "rows_scanned": 1200000}}`)
	b.sees(queuedCard, "fifth", "sixth", "4 of 4 queries running", "not known yet")
	b.sees(runningCard, "40%, 1,200,000 rows", "not reported")
	b.press("Overview")
	b.sees("#overview", "12 of 38", "lane long > *", "4 of 4 slots", "waiting up to 2", "4 started")
	b.shoot("overview")

	b.press("Searches")
	b.press("Why does fifth wait?")
	b.sees("dialog", "max_concurrent_queries_per_user of short to 5", "CREATE OR REPLACE", "Held by")
	b.shoot("why")
	b.do(chromedp.KeyEvent(kb.Escape))
	c.via.call(200, "POST", "/v1/tickets/"+ids[0]+"/renew", `{"progress": {"fraction": 0.7}}`)
	b.sees(runningCard, "70%")
	b.await(`document.activeElement.ariaLabel`, "Why does fifth wait?") // A refresh has not taken the focus.

	b.press("Cancel sixth")
	b.fill("Reason", "a mistake"+kb.Enter)
	b.sees(finishedCard, "sixth", "cancelled", "a mistake")
	testkit.Equal(t, "its state", c.via.get(sixth, "").State, "cancelled")

	b.press("Settings") // Notifications come on any page.
	c.via.call(200, "DELETE", "/v1/tickets/"+ids[1], `{"result_count": 1234, "result_url": "https://search.example/r/1"}`)
	c.via.call(200, "DELETE", "/v1/tickets/"+ids[2], `{"outcome": "failed", "message": "out of memory"}`)
	b.await(`document.title`, "(3) slotd")
	b.press("Notifications")
	b.sees("dialog", "search 1 completed: 1,234 results", "search 2 failed: out of memory")
	testkit.Equal(t, "the link", b.eval(`document.querySelector('dialog a').href`), "https://search.example/r/1")
	b.press("Close")
	b.press("Searches")
	b.sees(finishedCard+" tbody tr", "search 2") // The latest is first.
	b.shoot("searches")

	light := b.eval(`getComputedStyle(document.body).backgroundColor`)
	b.press("Theme")
	b.press("Theme")
	testkit.Equal(t, "dark differs", b.eval(`getComputedStyle(document.body).backgroundColor`) != light, true)

	c.via.kill()
	b.sees("#trouble", "Disconnected", "What you see is", "Open l0")
	b.shoot("disconnected")
	c.start("leader", "l2", "--http", c.via.HTTP).ready("leader")
	b.await(`document.querySelector('#trouble').innerText + document.querySelector('main').className`, "")
}

func TestSystemConsoleSettings(t *testing.T) {
	c := newCluster(t, 0, 0)
	c.env = append(c.env, "SLOTD_PRESET=nano")
	c.populate(1, 0)
	stored := func() string { return c.cli("policy", "show", "--format", "sql").wantExit(0) }
	original, b := stored(), openConsole(t, c.via, "#settings")
	b.sees("#settings", "has not been changed", "max_memory_usage")

	b.fill("max_concurrent_queries of adhoc", "45")
	b.fill("max_threads of analytics", "12")
	b.fill("New setting", "readonly")
	b.press("Add")
	b.fill("readonly of interactive", "1")
	b.shoot("settings")
	b.press("Review changes")
	b.sees("dialog", "- CREATE WORKLOAD adhoc", "max_concurrent_queries = 45", "engine.max_threads = 12")
	b.shoot("diff")
	testkit.Equal(t, "the policy before it is applied", stored(), original)
	b.fill("Note", "more room"+kb.Enter)
	b.sees("#history", "more room", "in force")
	want := strings.NewReplacer("max_concurrent_queries = 30", "max_concurrent_queries = 45", "max_threads = 32", "max_threads = 12",
		"queue_max_wait_ms = 60000", "queue_max_wait_ms = 60000, engine.readonly = 1").Replace(original)
	testkit.Equal(t, "the policy", stored(), want)

	b.fill("The policy as text", "CREATE WORKLOAD all;\rCREATE WORKLOAD etl IN all SETTINGS wieght = 2")
	b.press("Review text")
	b.sees("dialog", "line 2", `did you mean "weight"`)
	b.press("Close")

	b.fill("The policy as text", "CREATE WORKLOAD all; CREATE WORKLOAD etl IN all")
	c.cli("sql", "CREATE WORKLOAD theirs IN all").wantExit(0)
	b.sees("#version", "has made version 2 since")
	b.press("Review text")
	b.sees("dialog", "at version 2, not 1")
	b.press("Close")
	b.press("Discard my edits")
	b.sees("#tables", "theirs")

	b.fill("The policy as text", "CREATE WORKLOAD all; CREATE WORKLOAD etl IN all")
	b.press("Review text")
	b.sees("dialog", "drops 6 workloads")
	b.press("Apply")
	b.sees("#version", "Version 3")
	b.press("Roll back to 1")
	b.sees("dialog", "- CREATE WORKLOAD etl")
	b.press("Apply")
	b.sees("#version", "Version 4")
	testkit.Equal(t, "the policy after the rollback", stored(), want)
}

func TestSystemConsoleKeepsToTheRoles(t *testing.T) {
	creds, c := newCredentials(t), newCluster(t, 0, 0)
	const ana = "token-of-ana-0123456789"
	creds.write("tokens.yaml", creds.read("tokens.yaml")+"\n- {name: ana, role: client, org: acme, user: ana, token: "+ana+"}")
	c.env = append(c.env, creds.access()...)
	c.populate(1, 0)
	c.via.call(201, "POST", "/v1/tickets", `{"label": "hers", "lease": "10m"}`, bearer(ana)...)
	c.via.call(201, "POST", "/v1/tickets", `{"label": "another's", "lease": "10m"}`, bearer(creds.read("client.token"))...)

	b := openConsole(t, c.via, "#searches")
	b.fill("Token", "not-a-token-é"+kb.Enter)
	b.sees("#trouble", "the token is not known")
	b.shoot("sign-in")
	b.fill("Token", creds.read("read.token")+kb.Enter)
	b.sees(runningCard, "hers", "another's")
	b.press("Cancel hers")
	b.press("Cancel the search")
	b.sees("dialog", "has the role read")
	b.press("Close")

	b.press("Sign out")
	b.sees("#sign-in", "needs a token")
	b.fill("Token", ana+kb.Enter)
	b.sees(runningCard, "hers")
	testkit.Equal(t, "her rows", b.eval(`document.querySelectorAll('#tickets tbody tr').length`), "1")
	b.press("Settings")
	b.sees("#trouble", "has the role client")
}

func TestSystemConsoleWithHostileNamesAndTenThousandTickets(t *testing.T) {
	c := newCluster(t, 2, 1)
	const markup = `<img src=x onerror="faults.push('ran')">`
	quoted := func(s string) string {
		encoded, err := json.Marshal(s)
		testkit.OK(t, err)
		return string(encoded)
	}
	c.cli("sql", "--note", markup, "CREATE WORKLOAD __proto__ IN all SETTINGS max_concurrent_queries = 1, engine.constructor = '<b>x</b>'").wantExit(0)
	hostile := fmt.Sprintf(`"workload": "__proto__", "org": %s, "user": %s, "label": %s`,
		quoted(markup), quoted("\u202egpj\x1b[2J&user=x#"), quoted("</td>"+strings.Repeat("W", 1000)))
	failed := c.via.submit(201, hostile).ID
	c.via.call(200, "DELETE", "/v1/tickets/"+failed, `{"outcome": "failed", "message": `+quoted(markup)+`}`)
	c.via.submit(201, hostile)
	c.via.submit(202, hostile)
	var sending errgroup.Group
	sending.SetLimit(2) // As many connections as the default client keeps.
	for i := range 9_998 {
		sending.Go(func() error {
			_, err := c.leaders[i%2].try("POST", "/v1/tickets", `{"async": true, "workload": "__proto__", "user": "crowd"}`)
			return err
		})
	}
	testkit.OK(t, sending.Wait())

	b := openConsole(t, c.via, "#searches")
	b.sees(queuedCard, markup, `\u202egpj\u001b[2J`, "Page 1; 9,984 more follow")
	b.sees(finishedCard, "failed: "+markup)
	testkit.Equal(t, "the page is small and fits", b.eval(`document.querySelectorAll('*').length < 1000 && document.body.scrollWidth <= innerWidth`), "true")
	b.shoot("hostile")
	b.press("Why does </td>")
	b.sees("dialog", markup)
	b.press("Close")
	b.press("Next page of Queued")
	b.sees(queuedCard, "Page 2; 9,969 more follow")
	b.fill("Organization", markup+kb.Enter)
	b.await(`document.querySelectorAll('#tickets tbody tr').length`, "3")

	b.press("Overview")
	b.sees("#overview", "9,999", "__proto__")
	b.press("Settings")
	b.sees("#settings", markup, "constructor")
	testkit.Equal(t, "elements made of names", b.eval(`document.querySelectorAll('main img, main b').length`), "0")
}

func TestSystemConsoleEditsTheLimitThatIsInForce(t *testing.T) {
	c := newCluster(t, 1, 0)
	c.cli("sql", "CREATE RESOURCE q (QUERY); CREATE WORKLOAD w IN all SETTINGS max_concurrent_queries = 3, max_concurrent_queries = 10 FOR q").wantExit(0)
	b := openConsole(t, c.via, "#settings")
	b.focus("max_concurrent_queries of w")
	testkit.Equal(t, "what is shown", b.eval(`document.activeElement.value`), "10")
	for version, typed := range []string{"50", ""} {
		b.fill("max_concurrent_queries of w", typed)
		b.press("Review changes")
		b.press("Apply")
		b.sees("#version", fmt.Sprint("Version ", version+2))
		testkit.Contains(t, c.via.call(200, "GET", "/v1/status", "").body, `"name":"w","parent":"all","running":0,"queued":0,"slots_used":0,"slot_limit":0,"concurrency_limit":`+cmp.Or(typed, "0"))
	}
}
