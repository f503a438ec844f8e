package leader_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"
	"time"

	"github.com/slotd/slotd/leader"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/policy"
	"github.com/slotd/slotd/querier"
)

// Admit, use, release. In a cluster, leader.Start takes the place of StartLocal,
// and each querier has its own agent.
func Example() {
	ctx := context.Background()
	l, agent, err := leader.StartLocal(ctx, leader.Config{Logger: slog.New(slog.DiscardHandler)},
		querier.Config{Name: "querier-0", Sizing: querier.Sizing{CPUCores: 16, MemoryBytes: 10 << 30}})
	if err != nil {
		log.Panic(err)
	}
	defer l.Close()

	ticket, err := l.Admit(ctx, leader.Query{Org: "acme", User: "ana", Stream: "nginx", ScanBytes: 2 << 40})
	if err != nil {
		log.Panic(err)
	}
	defer ticket.Release()
	for _, node := range ticket.Nodes() {
		// Send the query and ticket.ID() to the node, under ticket.Context().
		fmt.Println("a", ticket.Workload(), "query runs on", node.GetName())
	}

	// There, the engine looks the ticket up.
	if reservation, ok := agent.Lookup(ticket.ID()); ok {
		fmt.Println("it may use", reservation.Allowance().MemoryBytes>>20, "MiB")
	}
	// Output:
	// a long query runs on querier-0
	// it may use 2048 MiB
}

// A policy of one's own, and a query that it holds back.
func ExampleLeader_Admit() {
	ctx := context.Background()
	rules := &policy.Policy{Workloads: []policy.Workload{
		{Name: "all", MaxConcurrentQueries: 20},
		{Name: "exports", Parent: "all", MaxConcurrentQueriesPerUser: 1},
	}}
	l, _, err := leader.StartLocal(ctx, leader.Config{Policy: rules, Logger: slog.New(slog.DiscardHandler)}, querier.Config{})
	if err != nil {
		log.Panic(err)
	}
	defer l.Close()

	export := leader.Query{Workload: "exports", User: "ana"}
	first, err := l.Admit(ctx, export)
	if err != nil {
		log.Panic(err)
	}
	defer first.Release()

	export.Timeout = 500 * time.Millisecond
	if _, err := l.Admit(ctx, export); apiv1.AsError(err).GetCode() == apiv1.CodeQueueTimeout {
		fmt.Println(err)
	}
	// Output:
	// queue_timeout: the query waited for its timeout of 500ms: user "ana" is at its limit in exports: 1 of 1 queries running
}
