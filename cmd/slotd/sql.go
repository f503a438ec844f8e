package main

import (
	"context"
	"errors"
	"os"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

func sqlCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "sql ['STATEMENTS']", Short: "Change the policy with SQL: all statements apply, or none", Args: cobra.MaximumNArgs(1),
		Example: `  slotd sql 'CREATE WORKLOAD etl IN all SETTINGS max_concurrent_queries = 2, priority = 1'
  slotd sql 'SELECT * FROM system.scheduler'
  slotd sql < changes.sql`,
	}
	f := defineChange(cmd.Flags()).withDryRun(cmd.Flags())
	connect(cmd, func(ctx context.Context, c *client.Client, args []string) (err error) {
		req := &apiv1.ExecuteSqlRequest{IfVersion: f.ifVersion, Author: f.author, Note: f.note, DryRun: f.dryRun}
		switch {
		case len(args) > 0 && args[0] != "-":
			req.Text = []byte(args[0])
		case len(args) == 0 && term.IsTerminal(int(os.Stdin.Fd())):
			return usage(errors.New("sql needs STATEMENTS, as one argument or on standard input"))
		default:
			if req.Text, err = readText("-"); err != nil {
				return err
			}
		}
		ctx, cancel := oneCall(ctx)
		defer cancel()
		return f.report(c.Policies().ExecuteSql(ctx, req))
	})
	return cmd
}
