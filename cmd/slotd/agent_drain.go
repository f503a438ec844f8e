package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"net"

	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/transport"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
)

func agentDrainCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "drain", Short: "Drain the agent on this host, without a leader or a token", Args: cobra.NoArgs,
		Long: `Tell the agent on this host to take no new work, and return. It needs the agent's
own --listen, --cluster and credentials, which in its container the variables give.

This is the preStop hook of a sidecar, which gets SIGTERM only after its querier has gone.`,
	}
	var m member
	m.bind(cmd.Flags(), transport.FreeLoopback, "not used")
	cmd.RunE = action(func(ctx context.Context, _ []string) error {
		host, port, _ := net.SplitHostPort(m.listen)
		if port == "0" {
			return usage(errors.New("give the agent's --listen, with its port"))
		}
		if host == "" || net.ParseIP(host).IsUnspecified() {
			host = "127.0.0.1"
		}
		guard, err := auth.NewGuard(m.security, m.cluster, slog.Default())
		if err != nil {
			return err
		}
		conn, err := transport.NewClient(transport.TCP{}.Dial, net.JoinHostPort(host, port), guard.DialOptions()...)
		if err != nil {
			return err
		}
		defer conn.Close()
		ctx, cancel := oneCall(ctx)
		defer cancel()
		reply, err := apiv1.NewAgentClient(conn).Drain(ctx, &apiv1.DrainRequest{})
		if err != nil {
			return apierr.FromCall("the agent at "+m.listen, err)
		}
		_, err = fmt.Println("the agent is draining, with", count(int(reply.GetReservations()), "ticket"))
		return err
	})
	return cmd
}
