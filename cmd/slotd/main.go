// Command slotd is the one binary: the servers, and the commands that talk to
// them. Each command is in the file of its name.
package main

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"os/signal"
	"regexp"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/text"
)

const exitFailed, exitUsage = 1, 2

// exitError ends the program with a status, and says err if there is one.
type exitError struct {
	status int
	err    error
}

func (e *exitError) Error() string { return fmt.Sprint(e.err) }
func (e *exitError) Unwrap() error { return e.err }

// usage marks an error as the caller's mistake.
func usage(err error) error {
	if err == nil {
		return nil
	}
	return &exitError{exitUsage, err}
}

// passwordInAddress finds what errors about a flag or a variable must not quote.
var passwordInAddress = regexp.MustCompile(`([^\s"/:@]*):[^\s"/][^\s"]*@`)

func main() { os.Exit(execute(os.Args[1:])) }

func execute(args []string) int {
	root := newRoot()
	root.SetArgs(args)
	cmd, err := root.ExecuteContextC(context.Background())
	if err == nil {
		return 0
	}
	exit, ok := errors.AsType[*exitError](err)
	if !ok { // The commands' own errors all have a status, so this is cobra's.
		exit = &exitError{exitUsage, fmt.Errorf("%w\nsee `%s --help`", err, cmd.CommandPath())}
	}
	if exit.err != nil {
		for line := range strings.Lines(passwordInAddress.ReplaceAllString(exit.err.Error(), "$1:…@")) {
			if line = strings.TrimSpace(line); line != "" {
				fmt.Fprintln(os.Stderr, "slotd:", text.Printable(line))
			}
		}
	}
	return exit.status
}

func newRoot() *cobra.Command {
	root := &cobra.Command{
		Use:   "slotd",
		Short: "Admission control for distributed query engines",
		Long: `slotd decides when a query may run, and on which nodes.

Try it with "slotd dev --demo". Every flag can also be set by a variable: --etcd
by SLOTD_ETCD, --log-level by SLOTD_LOG_LEVEL, and so on. The work groups are
set by the O2_WORK_GROUP_* variables.`,
		Version: readBuild().String(), SilenceUsage: true, SilenceErrors: true,
	}
	root.SetVersionTemplate("slotd {{.Version}}\n")
	level := define(root.PersistentFlags(), "log-level", "LEVEL", "info", setting.OneOf(flagWords["log-level"]...), "debug, info, warn or error")
	format := define(root.PersistentFlags(), "log-format", "FORMAT", "text", setting.OneOf(flagWords["log-format"]...), "text or json")
	root.PersistentPreRunE = func(cmd *cobra.Command, _ []string) error {
		if err := applyEnvironment(cmd.Flags()); err != nil {
			return usage(err)
		}
		slog.SetDefault(newLogger(*level, *format))
		for _, warning := range setting.Misspelt(os.Environ(), variablesOf(root)) {
			slog.Warn(warning)
		}
		return nil
	}
	root.AddGroup(&cobra.Group{ID: "serve", Title: "Servers:"}, &cobra.Group{ID: "use", Title: "Clients:"}, &cobra.Group{ID: "policy", Title: "Policy:"})
	for group, commands := range map[string][]*cobra.Command{
		"serve":  {devCommand(), etcdCommand(), leaderCommand(), agentCommand(), proxyCommand()},
		"use":    {runCommand(), statusCommand(), ticketsCommand(), explainCommand(), cancelCommand(), drainCommand(), replayCommand()},
		"policy": append(tableCommands(), policyCommand(), sqlCommand()),
		"":       {capacityCommand(), simulateCommand(), credentialsCommand(), versionCommand()},
	} {
		for _, cmd := range commands {
			cmd.GroupID = group
			root.AddCommand(cmd)
		}
	}
	addCompletions(root)
	return root
}

func newLogger(levelName, format string) *slog.Logger {
	var level slog.Level
	_ = level.UnmarshalText([]byte(levelName)) // The flag allows only what this takes.
	if format == "json" {
		return slog.New(slog.NewJSONHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
	}
	return slog.New(slog.NewTextHandler(os.Stderr, &slog.HandlerOptions{Level: level}))
}

// action adapts a command's body: its errors are failures unless it says otherwise.
func action(body func(ctx context.Context, args []string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		err := body(cmd.Context(), args)
		if _, hasStatus := errors.AsType[*exitError](err); err == nil || hasStatus {
			return err
		}
		return &exitError{exitFailed, err}
	}
}

// untilSignal returns a context that ends at the first request to stop. A second
// one kills the process.
func untilSignal(ctx context.Context) (context.Context, context.CancelFunc) {
	ctx, stop := signal.NotifyContext(ctx, os.Interrupt, syscall.SIGTERM)
	context.AfterFunc(ctx, stop)
	return ctx, stop
}

// serve runs a server from its start until a signal.
func serve[S interface{ Close() }](ctx context.Context, start func(context.Context) (S, error)) error {
	ctx, stop := untilSignal(ctx)
	defer stop()
	server, err := start(ctx)
	if err != nil {
		return unlessStopped(ctx, err)
	}
	<-ctx.Done()
	server.Close()
	return nil
}

// unlessStopped drops the error of a start that a signal cut short.
func unlessStopped(ctx context.Context, err error) error {
	if ctx.Err() == nil {
		return err
	}
	return nil
}
