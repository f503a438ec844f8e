package main

import (
	"context"
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

func cancelCommand() *cobra.Command {
	cmd := &cobra.Command{Use: "cancel ID…", Short: "Stop a running or queued ticket", Args: needs("the ID of a ticket", cobra.ArbitraryArgs)}
	reason := define(cmd.Flags(), "reason", "TEXT", "", setting.String, "what to tell its holder")
	asJSON := defineJSON(cmd.Flags())
	connect(cmd, func(ctx context.Context, c *client.Client, ids []string) (errs error) {
		for _, id := range ids {
			if id == "" {
				return usage(errors.New("the ticket ID is empty: take one from `slotd tickets`"))
			}
			call, cancel := oneCall(ctx)
			t, err := c.API().ReleaseTicket(call, &apiv1.ReleaseTicketRequest{Id: id, Outcome: apiv1.Outcome_OUTCOME_CANCELLED, Message: *reason})
			switch cancel(); {
			case err != nil:
			case *asJSON:
				err = printMessage(t)
			case t.GetState() == apiv1.TicketState_TICKET_STATE_CANCELLED:
				fmt.Println(text.Printable(t.GetId()), "is cancelled")
			default:
				fmt.Println(text.Printable(t.GetId()), "had already ended:", apijson.Word(t.GetState()))
			}
			errs = errors.Join(errs, err)
		}
		return errs
	})
	return cmd
}
