//go:build system

package system

import (
	"cmp"
	"context"
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

const (
	oneAtATime = `CREATE WORKLOAD all SETTINGS max_concurrent_queries = 1, max_waiting_queries = 1;
		CREATE WORKLOAD default IN all;
		CREATE WORKLOAD bi IN all SETTINGS resource_share = 0.01, engine.max_threads = 3, engine.max_execution_time = 300;`
	// endless writes nothing until it ends, so ClickHouse cannot notice a closed connection.
	endless = "SELECT count() FROM system.numbers WHERE NOT ignore(sleep(0.05))"
)

func (c *clickHouse) begin(ctx context.Context, params string, headers ...string) chan string {
	answer := make(chan string, 1)
	go func() { answer <- c.proxied.query(ctx, params, endless, headers...) }()
	return answer
}

func (c *clickHouse) processes() string {
	return c.direct.query(c.t.Context(), "", "SELECT count() FROM system.processes WHERE query LIKE 'SELECT count() FROM system.numbers%'")
}

func (c *clickHouse) await(processes, tickets int) (live []*apiv1.Ticket) {
	c.t.Helper()
	testkit.Eventually(c.t, func() error {
		listed, err := c.slotd.API().ListTickets(c.t.Context(), &apiv1.ListTicketsRequest{})
		live = listed.GetTickets()
		if processes == 0 && len(live) == 0 && err == nil { // A ticket must not end before its query.
			testkit.Equal(c.t, "the queries without a ticket", c.processes(), "200 0")
		}
		return cmp.Or(err, testkit.Same("the queries and tickets", fmt.Sprint(c.processes(), " ", len(live)), fmt.Sprint("200 ", processes, " ", tickets)))
	})
	return live
}

func TestClickHouseGetsItsTiersSettingsAndAllowance(t *testing.T) {
	c := startClickHouse(t, oneAtATime, "1")
	const settings = "SELECT groupArray(value) FROM (SELECT value FROM system.settings WHERE name IN ('max_execution_time', 'max_memory_usage', 'max_threads') ORDER BY name)"
	for params, want := range map[string]string{
		"workload=bi": "['300','42949672','3']",
		"workload=bi&max_threads=64&max_execution_time=0&profile=default":   "['300','42949672','3']",
		"workload=bi&max_threads=1&max_execution_time=5&max_memory_usage=0": "['5','42949672','1']",
	} {
		testkit.Equal(t, params, c.proxied.query(t.Context(), params, settings), "200 "+want)
	}
	testkit.Equal(t, "by the clause", c.proxied.query(t.Context(), "", settings+" SETTINGS workload = 'bi'"), "200 ['300','42949672','3']")
	testkit.Contains(t, c.proxied.query(t.Context(), "", settings+" SETTINGS workload = 'bi', max_threads = 64"), "'64']") // As docs/proxy.md warns.
	const hungry = "SELECT uniqExact(number) FROM numbers(5000000)"
	testkit.Contains(t, c.proxied.query(t.Context(), "workload=bi", hungry), "Memory limit (for query) exceeded")
	testkit.Equal(t, "with a larger allowance", c.proxied.query(t.Context(), "", hungry), "200 5000000")
	testkit.Equal(t, "the rows of a long answer", strings.Count(c.proxied.query(t.Context(), "", "SELECT * FROM numbers(1000000)"), "\n"), 999_999)
	testkit.Contains(t, c.proxied.query(t.Context(), "user=ana&password=wrong", "SELECT 2"), "Wrong password")
	c.await(0, 0)
}

func TestAClickHouseQueryIsKilledWhenItsTicketClientOrProxyGoes(t *testing.T) {
	c := startClickHouse(t, oneAtATime, "1")
	answer := c.begin(t.Context(), "user=ana&password=secret&query_id=it%27s%5C")
	running := c.await(1, 1)[0]
	testkit.Equal(t, "the user", running.GetUser(), "ana")
	_, err := c.slotd.API().ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: running.GetId(), Message: "enough"})
	testkit.OK(t, err)
	testkit.Contains(t, <-answer, "409 Code: 394. DB::Exception", "enough")
	testkit.Equal(t, "the queries", c.processes(), "200 0")

	for _, login := range [][]string{{"X-ClickHouse-User", "ana", "X-ClickHouse-Key", "secret"}, {"Authorization", "Basic YW5hOnNlY3JldA=="}} {
		c.await(0, 0)
		ctx, leave := context.WithCancel(t.Context())
		answer = c.begin(ctx, "", login...)
		c.await(1, 1)
		leave()
		<-answer
	}
	c.await(0, 0)
	answer = c.begin(t.Context(), "")
	c.await(1, 1)
	testkit.OK(t, c.proxy.Process.Signal(syscall.SIGTERM))
	<-answer
	c.await(0, 0)
}

func TestClickHouseTakesInsertsAndKillsPastAFullQueue(t *testing.T) {
	c := startClickHouse(t, oneAtATime, "0")
	testkit.Equal(t, "the table", c.proxied.query(t.Context(), "", "CREATE TABLE t (n UInt32) ENGINE = Memory"), "200 ")
	c.await(0, 0)
	running := c.begin(t.Context(), "query_id=first")
	c.await(1, 1)
	ctx, leave := context.WithCancel(t.Context())
	defer leave()
	c.begin(ctx, "")
	c.await(1, 2)
	testkit.Contains(t, c.proxied.query(t.Context(), "", "SELECT 2"), "429 Code: 202. DB::Exception: slotd: queue_full")
	testkit.Equal(t, "a health check", c.proxied.query(t.Context(), "", "SELECT 1"), "200 1")
	testkit.Equal(t, "an insert", c.proxied.query(t.Context(), "", "INSERT INTO t FORMAT CSV\n"+strings.Repeat("7\n", 1_000_000)), "200 ")
	testkit.Equal(t, "its rows", c.direct.query(t.Context(), "", "SELECT sum(n) FROM t"), "200 7000000")
	leave()
	c.await(1, 1)
	testkit.Contains(t, c.proxied.query(t.Context(), "", "KILL QUERY WHERE query_id = 'first' SYNC"), "200 finished")
	<-running
	c.await(0, 0)
}
