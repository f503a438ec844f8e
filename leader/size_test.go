package leader

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/metadata"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/leader/internal/uplink"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

// longest is a query with the longest legal fields, of a character that needs escapes.
func longest() Query {
	name := strings.Repeat("\x01", maxNameBytes)
	return Query{Org: name, User: name, Label: strings.Repeat("\x01", maxLabelBytes), Actor: slices.Repeat([]string{name}, maxActorDepth), Lease: time.Hour}
}

// listAll returns the tickets' IDs through a client with gRPC's default limit.
func (c *cluster) listAll(leader int) (ids []string) {
	c.t.Helper()
	for req := (&apiv1.ListTicketsRequest{PageSize: 2000}); ; {
		page, err := c.api(leader).ListTickets(c.t.Context(), req, grpc.MaxCallRecvMsgSize(4<<20))
		testkit.OK(c.t, err)
		testkit.Equal(c.t, "the warnings", strings.Join(page.GetWarnings(), "; "), "")
		for _, ticket := range page.GetTickets() {
			ids = append(ids, ticket.GetId())
		}
		if page.NextPageToken == nil {
			return ids
		}
		req.PageToken = page.GetNextPageToken()
	}
}

func TestTheLongestWaitersOutliveAnElectionAndCanBeListed(t *testing.T) {
	withCluster(t, 0, []string{"SHORT_MAX_CONCURRENCY=1"}, func(t *testing.T, c *cluster) {
		c.addLeader()
		holder := c.admit(1, Query{})
		want := []string{holder.ID()}
		for i := range 1000 {
			// The other leader's small tickets fall between those of a page that is cut short.
			req, leader := longest().Request(), 1
			if i%10 == 0 {
				req, leader = Query{}.Request(), 2
			}
			req.Async = true
			pass(time.Microsecond)
			ticket, err := remote{Leader: c.leaders[leader]}.Admit(t.Context(), req)
			testkit.OK(t, err)
			want = append(want, ticket.GetId())
		}
		c.leaders[0].Close()
		pass(time.Second)
		testkit.OK(t, c.leaders[1].ready())
		testkit.Equal(t, "all are listed, in order", slices.Equal(c.listAll(2), want), true)
		holder.Release()
		pass(time.Second)
		c.wantState(want[1], running)
	})
}

func TestTicketsOnManyNodesOutliveAnElection(t *testing.T) {
	// Long names make 20 nodes as large as 150 ordinary ones.
	withCluster(t, 0, []string{"SHORT_MAX_CONCURRENCY=3000"}, func(t *testing.T, c *cluster) {
		for i := range 20 {
			c.addAgentCalled(strings.Repeat("n", 250) + strconv.Itoa(i))
		}
		var last *Ticket
		for range 1024 {
			last = c.admit(1, Query{Lease: time.Hour})
		}
		c.leaders[0].Close()
		pass(time.Second)
		c.admit(1, Query{Timeout: time.Second})
		testkit.OK(t, last.Context().Err())
		testkit.Equal(t, "the tickets listed", len(c.listAll(1)), 1025)
	})
}

func TestTheTableIsBoundedByBytes(t *testing.T) {
	tb := newTable(&Leader{proc: &process.Process{}})
	defer tb.losePatience()
	q := longest()
	newTicket := func() *Ticket {
		return &Ticket{seat: uplink.Seat{Org: q.Org, User: q.User, Label: q.Label, Actor: q.Actor}}
	}
	each := newTicket().liveBytes(nil)
	const room, roomOnceEnded = 10, 5
	tb.bytes = maxLiveBytes - room*each
	tb.past.bytes = maxHistoryBytes - roomOnceEnded*each
	for range room {
		if _, refusal := tb.add(newTicket()); refusal != nil {
			t.Fatal(refusal)
		}
	}
	_, refusal := tb.add(newTicket())
	testkit.Fails(t, refusal, apiv1.CodeQueueFull, "256 MiB")
	for _, ticket := range tb.list(false) {
		tb.retire(ticket)
	}
	testkit.Equal(t, "the ended tickets kept", len(tb.list(true)), roomOnceEnded)
	testkit.Equal(t, "the room for live ones", maxLiveBytes-tb.bytes, room*each)
}

func TestATicketKeepsNothingThatIsNotCounted(t *testing.T) {
	withCluster(t, 0, nil, func(t *testing.T, c *cluster) {
		unknown := protowire.AppendBytes(protowire.AppendTag(nil, 999, protowire.BytesType), bytes.Repeat([]byte("x"), 10_000))
		req := &apiv1.AdmitRequest{IdempotencyKey: "k", Lease: durationpb.New(time.Minute)}
		progress := &apiv1.Progress{RowsScanned: 1}
		req.ProtoReflect().SetUnknown(unknown)
		req.Lease.ProtoReflect().SetUnknown(unknown)
		progress.ProtoReflect().SetUnknown(unknown)
		call := metadata.NewIncomingContext(t.Context(), metadata.Pairs("padding", "x"))
		api := remote{Leader: c.leaders[0]}
		admitted, err := api.Admit(call, req)
		testkit.OK(t, err)
		_, err = api.RenewTicket(call, &apiv1.RenewTicketRequest{Id: admitted.GetId(), Progress: progress})
		testkit.OK(t, err)

		kept := c.leaders[0].tickets.find(admitted.GetId())
		_, headersKept := metadata.FromIncomingContext(kept.ctx)
		testkit.Equal(t, "its call's headers are kept", headersKept, false)
		testkit.Equal(t, "its progress", kept.progress.String(), (&apiv1.Progress{RowsScanned: 1}).String())
		testkit.Equal(t, "its request", kept.request.String(), (&apiv1.AdmitRequest{IdempotencyKey: "k", Lease: durationpb.New(time.Minute)}).String())
	})
}

func TestReportsOfTheLargestPolicyFitAMessage(t *testing.T) {
	withCluster(t, 1, nil, func(t *testing.T, c *cluster) {
		var sql strings.Builder
		name := func(depth int) string { return strings.Repeat("w", 200) + strconv.Itoa(depth) }
		sql.WriteString("CREATE WORKLOAD " + name(0) + " IN all SETTINGS slots_per_node = 100;")
		for i := range 200 {
			sql.WriteString("CREATE WORKLOAD " + name(i+1) + " IN " + name(i) + "; CREATE WORKLOAD leaf" + strconv.Itoa(i) + " IN " + name(i) + ";")
		}
		for i := range 20 {
			sql.WriteString("CREATE RESOURCE r" + strconv.Itoa(i) + " (READ DISK d" + strconv.Itoa(i) + ");")
		}
		c.sql(sql.String())
		pass(time.Second)
		byDefault := grpc.MaxCallRecvMsgSize(4 << 20)
		tables, err := c.policies(1).GetScheduler(t.Context(), &apiv1.ListEntitiesRequest{}, byDefault)
		testkit.OK(t, err)
		testkit.Contains(t, strings.Join(tables.GetWarnings(), "; "), "rows of node n0 are left out")
		deepest := tables.GetScheduler()[slices.IndexFunc(tables.GetScheduler(), func(r *apiv1.SchedulerRow) bool { return r.GetWorkload() == name(200) })]
		testkit.Equal(t, "the deepest path", deepest.GetPath(), "…/"+strings.Join([]string{name(196), name(197), name(198), name(199), name(200)}, "/"))
		status, err := c.api(1).GetStatus(t.Context(), &apiv1.GetStatusRequest{}, byDefault)
		testkit.OK(t, err)
		testkit.Equal(t, "the workloads named for the node", len(status.GetNodes()[0].GetTooSmallFor()), 10)
	})
}
