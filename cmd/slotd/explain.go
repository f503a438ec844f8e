package main

import (
	"context"
	"errors"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"google.golang.org/protobuf/proto"

	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/text"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

func explainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "explain [ID]", Short: "Say why a ticket waits, or what would become of a query", Args: cobra.MaximumNArgs(1),
		Example: "  slotd explain 3gdlvgjnzw-7\n  slotd explain --org acme --user ana --scan-bytes 2TiB",
	}
	var q client.Query
	bindQuery(cmd.Flags(), &q)
	asJSON := defineJSON(cmd.Flags())
	call(cmd, func(ctx context.Context, c *client.Client, ids []string) (err error) {
		var e *apiv1.Explanation
		if len(ids) == 1 && !proto.Equal(q.Request(), client.Query{}.Request()) {
			warn([]string{"the flags that describe a query are ignored for a ticket"})
		}
		if len(ids) == 0 {
			e, err = c.API().Explain(ctx, q.Request())
		} else {
			e, err = c.API().ExplainTicket(ctx, &apiv1.ExplainTicketRequest{Id: ids[0]})
		}
		switch {
		case err != nil:
			return err
		case *asJSON:
			return printMessage(e)
		}
		return errors.Join(printExplanation(e), printHolders(e), printRemedy(e.GetRemedy()))
	})
	return cmd
}

func headline(e *apiv1.Explanation) string {
	if t := e.GetTicket(); t != nil {
		return fmt.Sprintf("Ticket %s is %s, %v after it came.", t.GetId(), apijson.Word(e.GetState()), time.Since(t.GetCreatedAt().AsTime()).Round(time.Second))
	}
	return "Sent now, the query would " + map[apiv1.TicketState]string{
		apiv1.TicketState_TICKET_STATE_RUNNING: "run.", apiv1.TicketState_TICKET_STATE_QUEUED: "wait.", apiv1.TicketState_TICKET_STATE_REJECTED: "be refused.",
	}[e.GetState()]
}

func printExplanation(e *apiv1.Explanation) error {
	fmt.Printf("%s\n\n", text.Printable(headline(e)))
	var t table
	add := func(name, value string) {
		if value != "" {
			t.row(name, value)
		}
	}
	add("Workload", strings.TrimSuffix(e.GetWorkload()+", because "+e.GetClassification(), ", because "))
	add("Nodes", someOf(e.GetNodes()))
	if e.GetError() != nil {
		add("Error", e.GetError().Error())
	}
	add("Reason", e.GetReason())
	if e.Position != nil {
		add("Place", number(e.GetPosition()))
		if wait := e.GetEstimatedWait().AsDuration(); wait > 0 {
			add("Wait", fmt.Sprint("about ", max(wait.Round(time.Second), time.Second)))
		} else {
			add("Wait", "not known: there is no recent query to go by")
		}
	}
	return t.print()
}

func printHolders(e *apiv1.Explanation) error {
	if len(e.GetHolders()) == 0 && e.GetOtherHolders() == 0 {
		return nil
	}
	fmt.Print("\nWhat it waits for is held by:\n")
	var t table
	t.row("WORKLOAD", "ORG", "USER", "QUERIES", "SLOTS", "OLDEST", "FOR")
	for _, h := range e.GetHolders() {
		t.row(h.GetWorkload(), h.GetOrg(), h.GetUser(), number(h.GetQueries()), number(h.GetSlots()), h.GetOldestTicket(),
			time.Since(h.GetSince().AsTime()).Round(time.Second).String())
	}
	err := t.print()
	if others := int(e.GetOtherHolders()); others > 0 {
		fmt.Println("and", count(others, "other"))
	}
	return err
}

func printRemedy(r *apiv1.Remedy) (err error) {
	if r.GetAdvice() != "" {
		_, err = fmt.Printf("\nTo let it in, %s.\n", text.Printable(r.GetAdvice()))
	}
	if r.GetSql() != "" {
		_, err = fmt.Println("  slotd sql", text.Printable(forShell(r.GetSql())))
	}
	return err
}

// forShell prefers double quotes, since most statements have single ones.
func forShell(statement string) string {
	if strings.ContainsAny(statement, "\"$`\\!") {
		return "'" + strings.ReplaceAll(statement, "'", `'\''`) + "'"
	}
	return `"` + statement + `"`
}
