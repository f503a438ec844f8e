package leader

import (
	"context"
	"slices"
	"testing"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/internal/process"
	"github.com/slotd/slotd/internal/testkit"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func (c *cluster) post(leader int, req *apiv1.AdmitRequest) *apiv1.Ticket {
	c.t.Helper()
	ticket, err := c.api(leader).Admit(c.t.Context(), req)
	testkit.OK(c.t, err)
	return ticket
}

func (c *cluster) wantState(id string, want apiv1.TicketState) *apiv1.Ticket {
	c.t.Helper()
	ticket, err := c.api(1).GetTicket(c.t.Context(), &apiv1.GetTicketRequest{Id: id})
	testkit.OK(c.t, err)
	testkit.Equal(c.t, "the state", ticket.GetState(), want)
	return ticket
}

func TestARemoteTicketLastsALeaseFromItsLastRenewal(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		id := c.post(0, &apiv1.AdmitRequest{}).GetId()
		pass(9 * time.Second)
		_, err := c.api(1).RenewTicket(t.Context(), &apiv1.RenewTicketRequest{Id: id, Progress: &apiv1.Progress{RowsScanned: 5}})
		testkit.OK(t, err)
		pass(10*time.Second - time.Millisecond)
		testkit.Equal(t, "the progress", c.wantState(id, running).GetProgress().GetRowsScanned(), 5)
		pass(time.Millisecond)
		c.wantState(id, lost)
		c.wantSlots(0)
		_, err = c.api(1).RenewTicket(t.Context(), &apiv1.RenewTicketRequest{Id: id})
		testkit.Fails(t, err, apiv1.CodeLost, "without a renewal")

		pass(historyAge)
		c.wantState(id, lost)
		pass(time.Second)
		_, err = c.api(1).GetTicket(t.Context(), &apiv1.GetTicketRequest{Id: id})
		testkit.Fails(t, err, apiv1.CodeNotFound)
	})
}

func TestAsyncTicketsQueueAndCanBeAwaitedOrCancelled(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		holder := c.post(0, &apiv1.AdmitRequest{Async: true})
		testkit.Equal(t, "the first state", holder.GetState(), running)
		dropped, kept := c.post(1, &apiv1.AdmitRequest{Async: true}), c.post(0, &apiv1.AdmitRequest{Async: true})
		testkit.Equal(t, "the position", kept.GetPosition(), 2)
		testkit.Contains(t, kept.GetReason(), "concurrency limit")

		for range 2 {
			ended, err := c.api(0).ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: dropped.GetId()})
			testkit.OK(t, err)
			testkit.Equal(t, "the state", ended.GetState(), cancelled)
		}
		testkit.Equal(t, "the position", c.wantState(kept.GetId(), queued).GetPosition(), 1)

		began := time.Now()
		awaited, err := c.api(1).GetTicket(t.Context(), &apiv1.GetTicketRequest{Id: kept.GetId(), Wait: durationpb.New(time.Minute)})
		testkit.OK(t, err)
		testkit.Equal(t, "the state", awaited.GetState(), running)
		testkit.Equal(t, "the wait, which the holder's lease ends", time.Since(began), apiv1.DefaultLease)
	})
}

func TestACancelledHolderKeepsItsSlotsUntilItConfirms(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		confirms, silent := c.post(0, &apiv1.AdmitRequest{ConfirmEnd: true}), c.post(0, &apiv1.AdmitRequest{ConfirmEnd: true})
		work, _ := c.agents[0].Lookup(silent.GetId())
		for _, ticket := range []*apiv1.Ticket{confirms, silent} {
			_, err := c.api(1).ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: ticket.GetId()})
			testkit.OK(t, err)
			c.wantState(ticket.GetId(), cancelled)
		}
		testkit.Equal(t, "the work on the node goes on", work.Context().Err() == nil, false)
		c.wantSlots(6)
		_, err := c.api(1).ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: confirms.GetId(), Holder: true})
		testkit.OK(t, err)
		c.wantSlots(3)
		pass(apiv1.DefaultLease)
		c.wantSlots(0)
	})
}

func TestCancellingAnEmbeddedTicketEndsItsContext(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		ticket := c.admit(0, Query{})
		_, err := c.api(1).ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: ticket.ID(), Outcome: apiv1.Outcome_OUTCOME_CANCELLED, Message: "runaway"})
		testkit.OK(t, err)
		testkit.Fails(t, context.Cause(ticket.Context()), apiv1.CodeCancelled, "runaway")
		c.wantSlots(0)
	})
}

func TestAnIdempotencyKeyGivesOneTicketOnAnyLeader(t *testing.T) {
	withCluster(t, 3, testkit.SlotsOn, func(t *testing.T, c *cluster) {
		req := &apiv1.AdmitRequest{Org: "acme", IdempotencyKey: "k"}
		first := c.post(0, req)
		pass(9 * time.Second)
		testkit.Equal(t, "the repeat's ID", c.post(1, req).GetId(), first.GetId())
		pass(9 * time.Second)
		c.wantSlots(3)
		c.post(0, &apiv1.AdmitRequest{Org: "globex", IdempotencyKey: "k"})
		c.wantSlots(6)
		_, err := c.api(0).Admit(t.Context(), &apiv1.AdmitRequest{Org: "acme", IdempotencyKey: "k", Stream: "other"})
		testkit.Fails(t, err, apiv1.CodeInvalidArgument, "another query")
	})
}

func TestListsMergeAllLeadersPageByPage(t *testing.T) {
	withCluster(t, 3, oneAtATime, func(t *testing.T, c *cluster) {
		var all []string
		for i := range 7 {
			all = append(all, c.post(i%2, &apiv1.AdmitRequest{Async: true, User: []string{"ana", "bo", "cy"}[i%3]}).GetId())
			pass(time.Millisecond)
		}
		list := func(req *apiv1.ListTicketsRequest) (ids []string) {
			for req.PageSize = 2; ; {
				page, err := c.api(1).ListTickets(t.Context(), req)
				testkit.OK(t, err)
				for _, ticket := range page.GetTickets() {
					ids = append(ids, ticket.GetId())
				}
				if req.PageToken = page.GetNextPageToken(); req.GetPageToken() == "" {
					return ids
				}
			}
		}
		_, err := c.api(0).ReleaseTicket(t.Context(), &apiv1.ReleaseTicketRequest{Id: all[6]})
		testkit.OK(t, err)
		for _, want := range []struct {
			*apiv1.ListTicketsRequest
			ids []string
		}{
			{&apiv1.ListTicketsRequest{}, all[:6]},
			{&apiv1.ListTicketsRequest{State: []apiv1.TicketState{queued}, Workload: "short"}, all[1:6]},
			{&apiv1.ListTicketsRequest{State: []apiv1.TicketState{running, cancelled}, User: "ana"}, []string{all[0], all[6]}},
			{&apiv1.ListTicketsRequest{Org: "acme"}, nil},
		} {
			if got := list(want.ListTicketsRequest); !slices.Equal(got, want.ids) {
				t.Errorf("%v: got %v, want %v", want.ListTicketsRequest, got, want.ids)
			}
		}
	})
}

func TestTheTableIsBounded(t *testing.T) {
	tb := newTable(&Leader{proc: &process.Process{}})
	defer tb.losePatience()
	for range maxLiveTickets {
		if _, refusal := tb.add(&Ticket{}); refusal != nil {
			t.Fatal(refusal)
		}
	}
	_, refusal := tb.add(&Ticket{})
	testkit.Fails(t, refusal, apiv1.CodeQueueFull)
	for _, ticket := range tb.list(false) {
		tb.retire(ticket)
	}
	testkit.Equal(t, "the tickets kept", len(tb.list(true)), maxHistory)
}
