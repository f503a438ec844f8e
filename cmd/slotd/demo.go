package main

import (
	"context"
	"fmt"
	"os"
	"time"

	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/internal/apijson"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// runDemo sends a few queries through the API, and prints what it answers.
func runDemo(ctx context.Context, server string) error {
	c, err := client.New(server, client.WithToken(os.Getenv(tokenVariable)))
	if err != nil {
		return err
	}
	defer c.Close()
	ctx, cancel := context.WithTimeout(ctx, callWait)
	defer cancel()

	queries := []client.Query{
		{Org: "acme", User: "bo", Stream: "audit", ScanBytes: 2 << 40},
		{Org: "acme", Kind: "alert", Stream: "billing", ScanBytes: 1 << 30},
	}
	for _, stream := range []string{"nginx", "nginx", "checkout", "traces", "nginx"} {
		queries = append(queries, client.Query{Org: "acme", User: "ana", Stream: stream, ScanBytes: 100 << 30})
	}
	var tickets []*apiv1.Ticket
	release := func(t *apiv1.Ticket) error {
		_, err := c.API().ReleaseTicket(ctx, &apiv1.ReleaseTicketRequest{Id: t.GetId()})
		return err
	}
	defer func() {
		for _, t := range tickets {
			_ = release(t) // Its lease would end it too.
		}
	}()

	fmt.Printf("\nSending %d queries:\n\n", len(queries))
	var t table
	t.row("  FROM", "STREAM", "SCANS", "WORKLOAD", "STATE", "WHERE OR WHY")
	for _, q := range queries {
		req := q.Request()
		req.Async = true
		ticket, err := c.API().Admit(ctx, req)
		if err != nil {
			return err
		}
		tickets = append(tickets, ticket)
		t.row("  "+q.User+q.Kind, q.Stream, size(q.ScanBytes), ticket.GetWorkload(), apijson.Word(ticket.GetState()), detail(ticket))
	}
	if err := t.print(); err != nil {
		return err
	}
	const anasFirst = 2
	if last := tickets[len(tickets)-1]; last.GetState() == apiv1.TicketState_TICKET_STATE_QUEUED {
		if err := release(tickets[anasFirst]); err != nil {
			return err
		}
		if last, err = c.API().GetTicket(ctx, &apiv1.GetTicketRequest{Id: last.GetId(), Wait: durationpb.New(time.Second)}); err != nil {
			return err
		}
		fmt.Printf("\nana's first query ends, and the last is %s: %s\n", apijson.Word(last.GetState()), detail(last))
	}
	return nil
}

func printNextSteps(server, etcd string) {
	flag := ""
	if server != client.DefaultServer {
		flag = " --server " + server
	}
	fmt.Printf(`
Try next, in another terminal:

  %[1]s run%[2]s --org acme --user ana --stream nginx -- sleep 60 &
  %[1]s status%[2]s
  %[1]s tickets%[2]s
  curl -d '{"org": "acme", "scan_bytes": 2000000000000}' %[3]s/v1/tickets
  etcdctl --endpoints %[4]s get --prefix /slotd/

Ctrl-C stops the cluster.
`, os.Args[0], flag, server, etcd)
}
