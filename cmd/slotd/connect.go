package main

import (
	"context"
	"fmt"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/apierr"
	"github.com/slotd/slotd/internal/auth"
	"github.com/slotd/slotd/internal/setting"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
	"github.com/slotd/slotd/pkg/security"
)

// callWait bounds a call that does not wait in the queue.
const callWait = 15 * time.Second

// openers make each command's client from its flags, for the command and its completions.
var openers = map[*cobra.Command]func() (*client.Client, error){}

// connect makes cmd a client of the leader at --server.
func connect(cmd *cobra.Command, body func(ctx context.Context, c *client.Client, args []string) error) {
	server := define(cmd.Flags(), "server", "URL", client.DefaultServer, setting.String, "one or more leaders, as http://HOST:PORT,… or with https, grpc or grpcs")
	tokenFile := define(cmd.Flags(), "token-file", "FILE", "", setting.String, "the token to send (or "+tokenVariable+")")
	var files security.TLS
	bindTLS(cmd.Flags(), &files, "tls", "on the link to the leader")
	bindServerName(cmd.Flags(), &files, "tls")
	openers[cmd] = func() (*client.Client, error) {
		token := os.Getenv(tokenVariable)
		if *tokenFile != "" {
			token = "" // As with other settings, the flag wins.
		}
		token, err := auth.ReadSecret("the token", token, *tokenFile)
		if err != nil {
			return nil, err
		}
		return client.New(*server, client.WithToken(token), client.WithTLS(files))
	}
	cmd.RunE = action(func(ctx context.Context, args []string) error {
		c, err := openers[cmd]()
		if err != nil {
			return usage(err)
		}
		defer c.Close()
		err = body(ctx, c, args)
		if strings.HasPrefix(apiv1.AsError(err).GetMessage(), "cannot reach the leader at") && strings.Contains(err.Error(), "refused") {
			return fmt.Errorf("%w\nstart one with `slotd dev`, or name another with --server", err)
		}
		if strings.Contains(apiv1.AsError(err).GetMessage(), "failed to verify certificate") {
			return fmt.Errorf("%w\ngive its authority with --tls-ca, and a name that it has with --tls-server-name", err)
		}
		return err
	})
}

// call is connect for a command that makes one call.
func call(cmd *cobra.Command, body func(ctx context.Context, c *client.Client, args []string) error) {
	connect(cmd, func(ctx context.Context, c *client.Client, args []string) error {
		ctx, cancel := oneCall(ctx)
		defer cancel()
		return body(ctx, c, args)
	})
}

func oneCall(ctx context.Context) (context.Context, context.CancelFunc) {
	return context.WithTimeoutCause(ctx, callWait, apierr.Unavailable("the leader has not answered in %v", callWait))
}
