package client_test

import (
	"context"
	"fmt"
	"log"
	"log/slog"

	"github.com/slotd/slotd/leader"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/querier"
)

func Example() {
	// A leader to talk to. Yours is `slotd leader` or `slotd dev`.
	ctx := context.Background()
	server, _, err := leader.StartLocal(ctx,
		leader.Config{HTTP: "127.0.0.1:0", Logger: slog.New(slog.DiscardHandler)}, querier.Config{Name: "querier-0"})
	if err != nil {
		log.Panic(err)
	}
	defer server.Close()

	c, err := client.New("http://" + server.HTTPAddress())
	if err != nil {
		log.Panic(err)
	}
	defer c.Close()
	ticket, err := c.Admit(ctx, client.Query{Org: "acme", Kind: "alert"})
	if err != nil {
		log.Panic(err)
	}
	defer ticket.Release() //nolint:errcheck // If it fails, the lease gives the slots back.
	// Run the query on ticket.Nodes(), under ticket.Context().
	fmt.Println(ticket.Workload(), ticket.Nodes()[0].GetName())
	// Output: background querier-0
}
