package main

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"os/exec"
	"os/signal"
	"strconv"
	"strings"
	"syscall"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"
	"golang.org/x/term"

	"github.com/slotd/slotd/internal/apijson"
	"github.com/slotd/slotd/internal/child"
	"github.com/slotd/slotd/internal/setting"
	"github.com/slotd/slotd/internal/tracing"
	apiv1 "github.com/slotd/slotd/pkg/api/v1"
	"github.com/slotd/slotd/pkg/client"
)

// A shell's statuses for a command that cannot be run, or is not found.
const exitCannotRun, exitNotFound = 126, 127

func runCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use: "run [flags] -- COMMAND…", Short: "Hold a ticket for as long as a command runs", Args: needs("a COMMAND to run", cobra.ArbitraryArgs),
		Long: `Wait for a ticket, run a command, and release the ticket when it exits.

Signals are passed on, and the exit status is the command's. If the ticket is
lost or cancelled, the command gets SIGTERM, then SIGKILL, and the status is 1.

The command's environment has:
  SLOTD_TICKET_ID            the ticket's ID
  SLOTD_TICKET_WORKLOAD      its workload
  SLOTD_TICKET_NODES         its nodes' names, separated by commas
  SLOTD_TICKET_ADDRESSES     their agents' addresses, likewise
  SLOTD_TICKET_MEMORY_BYTES  its least memory allowance on any of them, at the start
  SLOTD_TICKET_CPU_CORES     likewise for CPU; 0 when CPU limits are off
  SLOTD_TICKET               the whole ticket as JSON`,
	}
	var q client.Query
	flags := cmd.Flags()
	flags.SetInterspersed(false)
	bindQuery(flags, &q)
	bind(flags, &q.Label, "label", "TEXT", "", setting.String, "free text to show on the ticket")
	bind(flags, &q.Timeout, "timeout", "DURATION", "", parseWait, "how long to wait for the ticket (default the workload's queue timeout, or 10m)")
	bind(flags, &q.Lease, "lease", "DURATION", "10s", parseWait, "how long the slots outlive this process if it is killed")
	grace := define(flags, "grace", "DURATION", "2s", setting.Duration, "the time from SIGTERM to SIGKILL when the ticket is lost")
	connect(cmd, func(ctx context.Context, c *client.Client, args []string) error {
		if _, err := exec.LookPath(args[0]); errors.Is(err, exec.ErrNotFound) || errors.Is(err, fs.ErrNotExist) {
			return &exitError{exitNotFound, err}
		} else if err != nil {
			return &exitError{exitCannotRun, err}
		}
		signals := make(chan os.Signal, 8)
		signal.Notify(signals, child.Signals()...)
		defer signal.Stop(signals)
		ctx, cancel := context.WithCancel(tracing.FromEnvironment(ctx))
		defer cancel()
		ticket, err := admitUnlessSignalled(ctx, cancel, c, q, signals)
		if err == nil {
			err = runHolding(ticket, args, signals, *grace)
		} else if apiv1.AsError(err).GetCode() == apiv1.CodeInvalidArgument {
			return usage(err)
		}
		if exit, ok := errors.AsType[*exitError](err); ok {
			child.PassOnInterrupt(exit.status)
		}
		return err
	})
	return cmd
}

func parseActor(typed string) ([]string, error) { return strings.Split(setting.Clean(typed), "|"), nil }

// admitUnlessSignalled gives up the place in the queue at a signal, through
// cancel, which ends ctx.
func admitUnlessSignalled(ctx context.Context, cancel func(), c *client.Client, q client.Query, signals <-chan os.Signal) (ticket *client.Ticket, err error) {
	answered := make(chan struct{})
	go func() {
		defer close(answered)
		ticket, err = c.Admit(ctx, q)
	}()
	defer time.AfterFunc(time.Second, func() {
		if term.IsTerminal(int(os.Stderr.Fd())) {
			fmt.Fprintln(os.Stderr, "slotd: waiting for a ticket; `slotd tickets` says why")
		}
	}).Stop()
	select {
	case <-answered:
		return ticket, err
	case sig := <-signals:
		cancel()
		if <-answered; ticket != nil {
			_ = ticket.Release() // Its lease would end it too.
		}
		number, _ := sig.(syscall.Signal)
		return nil, &exitError{status: child.StatusOfSignal(number)}
	}
}

func runHolding(ticket *client.Ticket, args []string, signals <-chan os.Signal, grace time.Duration) error {
	status, err := child.Run(ticket.Context(), args, ticketEnvironment(ticket), signals, grace)
	if lost := context.Cause(ticket.Context()); lost != nil {
		_ = ticket.Release() // Its lease would end it too.
		return fmt.Errorf("stopped the command: %w", lost)
	}
	var released error
	switch {
	case err != nil:
		status, released = exitCannotRun, ticket.Fail(err)
	case status != 0:
		released = ticket.Fail(fmt.Errorf("exit status %d", status))
	default:
		released = ticket.Release()
	}
	if released != nil {
		warn([]string{"the ticket's slots come back only when its lease passes: " + released.Error()})
	}
	return &exitError{status, err}
}

// maxVariableBytes is under what Linux allows for one variable.
const maxVariableBytes = 120 << 10

func ticketEnvironment(ticket *client.Ticket) []string {
	var names, addresses []string
	info := ticket.Info()
	for _, n := range info.GetNodes() {
		names, addresses = append(names, n.GetName()), append(addresses, n.GetAddress())
	}
	memory, cores := ticket.Allowance()
	whole := apijson.Marshal(info)
	if len(whole) > maxVariableBytes {
		whole = nil
	}
	return []string{
		"SLOTD_TICKET_ID=" + ticket.ID(),
		"SLOTD_TICKET_WORKLOAD=" + ticket.Workload(),
		"SLOTD_TICKET_NODES=" + strings.Join(names, ","),
		"SLOTD_TICKET_ADDRESSES=" + strings.Join(addresses, ","),
		"SLOTD_TICKET_MEMORY_BYTES=" + strconv.FormatInt(memory, 10),
		"SLOTD_TICKET_CPU_CORES=" + strconv.FormatFloat(cores, 'f', -1, 64),
		"SLOTD_TICKET=" + string(whole),
	}
}

// bindQuery adds the flags that decide what becomes of a query.
func bindQuery(flags *pflag.FlagSet, q *client.Query) {
	bind(flags, &q.Workload, "workload", "NAME", "", setting.String, "the workload to run in (default by --kind and --scan-bytes)")
	bind(flags, &q.Kind, "kind", "KIND", "", setting.String, "alert, report and derived_stream are background work")
	bind(flags, &q.Org, "org", "NAME", "", setting.String, "the organization")
	bind(flags, &q.User, "user", "NAME", "", setting.String, "the user")
	bind(flags, &q.Actor, "actor", "A|B|…", "", parseActor, "who asks within the organization, for fair queues")
	bind(flags, &q.StreamType, "stream-type", "NAME", "", setting.String, "the stream's type")
	bind(flags, &q.Stream, "stream", "NAME", "", setting.String, "the stream")
	bind(flags, &q.ScanBytes, "scan-bytes", "SIZE", "", setting.Bytes, "how much it scans, such as 100GiB")
}
