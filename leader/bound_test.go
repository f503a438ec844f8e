package leader

import (
	"context"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"testing"
	"testing/synctest"

	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/security"
	"github.com/slotd/slotd/querier"
)

// Each token is its name and a suffix.
const boundTokens = `
- {name: acme, role: client, org: acme, token: acme-0123456789abcdef}
- {name: ana, role: client, user: ana, token: ana-0123456789abcdef}
- {name: pager, role: client, user: pager, token: pager-0123456789abcdef}
- {name: acme-pager, role: client, org: acme, user: pager, token: acme-pager-0123456789abcdef}
- {name: unbound, role: client, token: unbound-0123456789abcdef}
`

func withToken(ctx context.Context, name string) context.Context {
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+name+"-0123456789abcdef")
}

// withTokens has two leaders that know boundTokens, and no nodes.
func withTokens(t *testing.T, sql string, test func(*testing.T, *cluster)) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "tokens.yaml")
	testkit.OK(t, os.WriteFile(file, []byte(boundTokens), 0o600))
	testkit.Bubble(t, func(t *testing.T) {
		c := &cluster{t: t, policy: testkit.FromSQL(t, sql)}
		for i := range 2 {
			l, err := Start(c.local.Context(t.Context()), Config{
				Name: "l" + strconv.Itoa(i), Policy: c.policy, Logger: testkit.Quiet, Security: security.Config{TokensFile: file, ClusterSecret: rightSecret},
			})
			testkit.OK(t, err)
			t.Cleanup(l.Close)
			c.leaders = append(c.leaders, l)
		}
		synctest.Wait()
		test(t, c)
	})
}

const rightSecret = "the-secret-of-the-cluster"

// outcome returns the workload that a query gets, or the code of its refusal. It also
// checks that Explain foretells it.
func (c *cluster) outcome(token string, req *apiv1.AdmitRequest) string {
	c.t.Helper()
	ctx, api := withToken(c.t.Context(), token), c.api(1)
	explained, explainErr := api.Explain(ctx, proto.CloneOf(req))
	ticket, err := api.Admit(ctx, req)
	got := ticket.GetWorkload() + apiv1.AsError(err).GetCode()
	testkit.Equal(c.t, "what Explain foretells", explained.GetWorkload()+apiv1.AsError(explainErr).GetCode(), got)
	if err == nil {
		_, err = api.ReleaseTicket(ctx, &apiv1.ReleaseTicketRequest{Id: ticket.GetId()})
		testkit.OK(c.t, err)
	}
	return got
}

func TestABoundTokenGetsOnlyWhatIsMeantForItsTenant(t *testing.T) {
	const sql = `CREATE WORKLOAD all; CREATE WORKLOAD default IN all SETTINGS max_concurrent_queries = 2;
		CREATE WORKLOAD alerts IN all SETTINGS bypass = true; CREATE WORKLOAD vip IN all; CREATE WORKLOAD ours IN all; CREATE WORKLOAD open IN all;
		CREATE WORKLOAD slow IN all SETTINGS max_concurrent_queries = 1;
		PIN USER pager TO WORKLOAD alerts; PIN USER cron IN ORG 'acme' TO WORKLOAD alerts; PIN USER ana IN ORG 'ops' TO WORKLOAD alerts;
		PIN USER ceo TO WORKLOAD vip; PIN USER cfo IN ORG 'acme' TO WORKLOAD ours;
		PIN USER bo TO WORKLOAD slow;
		SET background_workload = 'alerts'; SET long_workload = 'alerts'`
	const forbidden = apiv1.CodeForbidden
	withTokens(t, sql, func(t *testing.T, c *cluster) {
		for _, tc := range []struct {
			token string
			req   *apiv1.AdmitRequest
			want  string
		}{
			{"acme", &apiv1.AdmitRequest{User: "pager"}, forbidden},
			{"acme", &apiv1.AdmitRequest{User: "pager", IdempotencyKey: "k"}, forbidden},
			{"acme", &apiv1.AdmitRequest{Workload: "alerts"}, forbidden},
			{"acme", &apiv1.AdmitRequest{Kind: "alert"}, forbidden},
			{"acme", &apiv1.AdmitRequest{ScanBytes: 1 << 50}, forbidden},
			{"ana", &apiv1.AdmitRequest{Org: "ops"}, forbidden},

			{"acme", &apiv1.AdmitRequest{User: "cron"}, "alerts"},
			{"pager", &apiv1.AdmitRequest{Org: "anywhere"}, "alerts"},
			{"acme-pager", &apiv1.AdmitRequest{}, "alerts"},
			{"unbound", &apiv1.AdmitRequest{User: "pager"}, "alerts"},
			{"acme", &apiv1.AdmitRequest{Workload: "ours"}, "ours"},
			{"acme", &apiv1.AdmitRequest{Workload: "vip"}, "vip"},
			{"acme", &apiv1.AdmitRequest{User: "ceo"}, "vip"},
			{"acme", &apiv1.AdmitRequest{User: "bo", Workload: "open"}, "slow"},
			{"ana", &apiv1.AdmitRequest{Org: "acme"}, "default"},
		} {
			testkit.Equal(t, fmt.Sprintf("the outcome for %s of {%v}", tc.token, tc.req), c.outcome(tc.token, tc.req), tc.want)
		}
	})
}

func TestABoundTokenBypassesWhereEveryoneDoes(t *testing.T) {
	const sql = `CREATE WORKLOAD all; CREATE WORKLOAD default IN all SETTINGS bypass = true;
		CREATE WORKLOAD alerts IN all SETTINGS bypass = true; PIN USER pager TO WORKLOAD alerts`
	withTokens(t, sql, func(t *testing.T, c *cluster) {
		testkit.Equal(t, "the workload", c.outcome("acme", &apiv1.AdmitRequest{}), "default")
		testkit.Equal(t, "that of a pinned user", c.outcome("acme", &apiv1.AdmitRequest{User: "pager"}), "alerts")
	})
}

// The key picks the leader that classifies the query, and leaders can count different nodes.
func TestAnIdempotencyKeyCannotPickALeaderThatClassifiesOtherwise(t *testing.T) {
	const sql = `CREATE WORKLOAD all; CREATE WORKLOAD default IN all; CREATE WORKLOAD big IN all SETTINGS bypass = true; SET long_workload = 'big'`
	withTokens(t, sql, func(t *testing.T, c *cluster) {
		c.leaders[0].view.Close() // It never learns of the node, so it takes a smaller scan for long.
		agent, err := querier.Start(c.local.Context(t.Context()), querier.Config{
			Name: "n", Sizing: querier.Sizing{CPUCores: 4, MemoryBytes: 10 * gib}, Logger: testkit.Quiet, Security: security.Config{ClusterSecret: rightSecret},
		})
		testkit.OK(t, err)
		defer agent.Close()
		synctest.Wait()
		outcomes, api := map[string]int{}, c.api(1)
		for i := range 40 {
			ticket, err := api.Admit(withToken(t.Context(), "acme"), &apiv1.AdmitRequest{ScanBytes: 20 * gib, IdempotencyKey: strconv.Itoa(i)})
			outcomes[ticket.GetWorkload()+apiv1.AsError(err).GetCode()]++
		}
		testkit.Equal(t, fmt.Sprint("some of ", outcomes, " are refused"), outcomes[apiv1.CodeForbidden] > 0, true)
		testkit.Equal(t, "those that run as default or are refused", outcomes["default"]+outcomes[apiv1.CodeForbidden], 40)
		synctest.Wait()
		testkit.Equal(t, "the tickets left on the other leader", metric(t, c.leaders[0], "slotd_leader_tickets"), 0)
	})
}
