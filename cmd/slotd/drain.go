package main

import (
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/types/known/durationpb"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
	"github.com/slotd/slotd/internal/wake"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

func drainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "drain NODE", Short: "Stop a node from taking new work", Args: needs("the name of a NODE", cobra.ExactArgs(1)),
		Long: `Stop a node from taking new work. What runs there gets the grace time to finish,
and is then lost. With slots off, only its work on this node is stopped: the ticket
goes on. The node stays drained until --undo, or until its agent restarts.`,
	}
	req, flags := &apiv1.DrainNodeRequest{}, cmd.Flags()
	bind(flags, &req.Grace, "grace", "DURATION", "", func(typed string) (*durationpb.Duration, error) {
		grace, err := setting.Duration(typed)
		return durationpb.New(grace), err
	}, "how long running work may go on (default the agent's --grace)")
	undo, wait := defineSwitch(flags, "undo", "let it take work again"), defineSwitch(flags, "wait", "return only when nothing runs there")
	asJSON := defineJSON(flags)
	connect(cmd, func(ctx context.Context, c *client.Client, args []string) error {
		req.Node, req.Undo = args[0], *undo
		call, cancel := oneCall(ctx)
		defer cancel()
		reply, err := c.API().DrainNode(call, req)
		if err != nil {
			return err
		}
		grace := time.Duration(reply.GetGraceMs()) * time.Millisecond
		if *wait && !*undo {
			if err := awaitDrained(ctx, c, args[0], grace); err != nil {
				return err
			}
			reply.Reservations = 0
		}
		switch node := text.Printable(args[0]); {
		case *asJSON:
			return printMessage(reply)
		case *undo:
			fmt.Println(node, "takes work again")
		case reply.GetReservations() == 0:
			fmt.Println(node, "is drained")
		default:
			fmt.Printf("%s is draining, with up to %v for its %s\n", node, grace, count(int(reply.GetReservations()), "ticket"))
		}
		return nil
	})
	return cmd
}

// awaitDrained counts tickets and not slots, of which they may hold none.
func awaitDrained(ctx context.Context, c *client.Client, node string, grace time.Duration) error {
	for deadline := time.Now().Add(grace + time.Second); time.Now().Before(deadline); wake.Sleep(ctx, 200*time.Millisecond) {
		running, err := findTickets(ctx, c, &apiv1.ListTicketsRequest{State: []apiv1.TicketState{apiv1.TicketState_TICKET_STATE_RUNNING}}, nil)
		if err != nil || !slices.ContainsFunc(running.GetTickets(), func(t *apiv1.Ticket) bool {
			return slices.ContainsFunc(t.GetNodes(), func(n *apiv1.TicketNode) bool { return n.GetName() == node })
		}) {
			return err
		}
	}
	return nil // The agent has stopped the rest.
}
