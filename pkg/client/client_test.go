package client_test

import (
	"context"
	"errors"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/slotd/slotd/internal/testkit"
	"github.com/slotd/slotd/internal/testkit/etcdtest"
	"github.com/slotd/slotd/internal/transport"
	"github.com/slotd/slotd/leader"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/querier"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

type fixture struct {
	*client.Client
	leader *leader.Leader
	agent  *querier.Agent
}

// overBoth runs a test over HTTP and over gRPC, against one node of 10 GiB.
func overBoth(t *testing.T, test func(*testing.T, fixture)) {
	t.Helper()
	etcd := etcdtest.Start(t)
	for _, scheme := range []string{"http", "grpc"} {
		t.Run(scheme, func(t *testing.T) {
			t.Parallel()
			agent, err := querier.Start(t.Context(), querier.Config{
				Etcd: etcd, Cluster: scheme, Sizing: querier.Sizing{Slots: 16, MemoryBytes: 10 << 30}, Logger: testkit.Quiet,
			})
			testkit.OK(t, err)
			defer agent.Close()
			l, err := leader.Start(t.Context(), leader.Config{
				Etcd: etcd, Cluster: scheme, HTTP: transport.FreeLoopback, Policy: testkit.WorkGroups(t, testkit.SlotsOn...), Logger: testkit.Quiet,
			})
			testkit.OK(t, err)
			defer l.Close()
			c, err := client.New(scheme + "://" + map[string]string{"http": l.HTTPAddress(), "grpc": l.Address()}[scheme])
			testkit.OK(t, err)
			defer c.Close()
			test(t, fixture{c, l, agent})
		})
	}
}

func (f fixture) admit(t *testing.T, q client.Query) *client.Ticket {
	t.Helper()
	ticket, err := f.Admit(t.Context(), q)
	testkit.OK(t, err)
	t.Cleanup(func() { _ = ticket.Release() })
	return ticket
}

func (f fixture) get(t *testing.T, id string) *apiv1.Ticket {
	t.Helper()
	ticket, err := f.API().GetTicket(t.Context(), &apiv1.GetTicketRequest{Id: id})
	testkit.OK(t, err)
	return ticket
}

func TestATicketOutlivesItsLeaseAndAWaitLongerThanThat(t *testing.T) {
	overBoth(t, func(t *testing.T, f fixture) {
		long := client.Query{Workload: "long", User: "ana", Lease: 2 * time.Second}
		first := f.admit(t, long)
		// Nobody renews this one, so the next waits for a whole lease.
		_, err := f.API().Admit(t.Context(), long.Request())
		testkit.OK(t, err)
		next := f.admit(t, long)
		testkit.OK(t, errors.Join(first.Context().Err(), next.Context().Err()))

		testkit.OK(t, errors.Join(first.Release(), first.Release(), next.Fail(errors.New("out of memory"))))
		testkit.Equal(t, "the state", f.get(t, first.ID()).GetState(), apiv1.TicketState_TICKET_STATE_COMPLETED)
		testkit.Equal(t, "the message", f.get(t, next.ID()).GetMessage(), "out of memory")
	})
}

func TestTheHolderSeesItsAllowanceAndItsEnd(t *testing.T) {
	overBoth(t, func(t *testing.T, f fixture) {
		long := client.Query{Workload: "long", Lease: time.Hour}
		ticket := f.admit(t, long)
		changed := ticket.Changed()
		other := f.admit(t, long)
		<-changed
		testkit.Equal(t, "the allowance", ticket.Nodes()[0].GetMemoryBytes(), 1<<30)

		_, err := f.API().ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: other.ID(), Message: "runaway"})
		testkit.OK(t, err)
		status, err := f.API().GetStatus(t.Context(), &apiv1.GetStatusRequest{})
		testkit.OK(t, err)
		testkit.Equal(t, "the slots used before its holder has stopped", status.GetSlotsUsed(), 4)
		<-other.Context().Done()
		testkit.Fails(t, context.Cause(other.Context()), apiv1.CodeCancelled, "runaway")

		<-other.Changed()
		testkit.OK(t, other.Release())

		f.agent.Close()
		<-ticket.Context().Done()
		testkit.Fails(t, context.Cause(ticket.Context()), apiv1.CodeLost, f.agent.Name())
		testkit.OK(t, ticket.Release())
		testkit.Eventually(t, func() error {
			status, err := f.API().GetStatus(t.Context(), &apiv1.GetStatusRequest{})
			return errors.Join(err, testkit.Same("the slots used", status.GetSlotsUsed(), 0))
		})
	})
}

func TestErrorsAreTheSameOverBoth(t *testing.T) {
	overBoth(t, func(t *testing.T, f fixture) {
		_, err := f.Admit(t.Context(), client.Query{Workload: "all"})
		testkit.Fails(t, err, apiv1.CodeUnknownWorkload)
		_, err = f.Admit(t.Context(), client.Query{User: "\xff"})
		testkit.Fails(t, err, apiv1.CodeInvalidArgument, "UTF-8")
		for _, id := range []string{"nope", "../status", "..", "a b?c#d", "aaaaaaaaaa-1"} {
			_, err = f.API().GetTicket(t.Context(), &apiv1.GetTicketRequest{Id: id})
			testkit.Fails(t, err, apiv1.CodeNotFound, "no ticket")
		}
		gone, cancel := context.WithCancel(t.Context())
		cancel()
		if _, err = f.Admit(gone, client.Query{}); !errors.Is(err, context.Canceled) {
			t.Errorf("got %v", err)
		}
		f.leader.Close()
		_, err = f.Admit(t.Context(), client.Query{})
		testkit.Fails(t, err, apiv1.CodeUnavailable, "cannot reach the leader")
	})
}

func TestAWrongServerIsSaidPlainly(t *testing.T) {
	if _, err := client.New("ftp://host"); err == nil {
		t.Error("an FTP server was accepted")
	}
	other := httptest.NewServer(http.NotFoundHandler())
	defer other.Close()
	c, err := client.New(other.Listener.Addr().String())
	testkit.OK(t, err)
	defer c.Close()
	_, err = c.Admit(t.Context(), client.Query{})
	testkit.Fails(t, err, apiv1.CodeUnavailable, "not as a slotd leader")
}
